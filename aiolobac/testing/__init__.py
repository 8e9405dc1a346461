"""Test programs and transports without hardware: a loopback bus and radio, and virtual time.

It is the top folder: it may import any other, and no other imports it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aiolobac.testing.bus import LoopbackBus as LoopbackBus
    from aiolobac.testing.conformance import check_transport as check_transport
    from aiolobac.testing.keys import make_keys as make_keys
    from aiolobac.testing.program import Program as Program
    from aiolobac.testing.radio import LoopbackRadio as LoopbackRadio
    from aiolobac.testing.virtual_clock import virtual_time as virtual_time

_MODULES = {
    "LoopbackBus": "bus",
    "LoopbackRadio": "radio",
    "Program": "program",
    "check_transport": "conformance",
    "make_keys": "keys",
    "virtual_time": "virtual_clock",
}
if not TYPE_CHECKING:
    __all__ = list(_MODULES)


def __getattr__(name: str) -> object:
    # pytest imports this package for the plug-in, even in projects that never use it.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
