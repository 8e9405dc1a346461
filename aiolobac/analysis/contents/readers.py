"""Loads the extras when a frame first needs them, and does without those that are missing."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from types import ModuleType

from aiolobac.analysis.contents.decoded import BacnetMessage, CoapMessage
from aiolobac.mstp.frames import FrameType

BACNET_TYPES = frozenset(kind for kind in FrameType if kind.name.startswith("BACNET_"))
"""Those of the frames that carry an NPDU."""

_EXTRAS = {"bacnet": ("bacpypes3", "BACnet"), "coap": ("aiocoap", "CoAP")}


class Readers:
    """Each method gives None for what it cannot read, and never raises.

    `hint` is told, once for each missing extra, how to get it. Loading happens inside `loading`.
    """

    def __init__(
        self,
        hint: Callable[[str], None] = lambda _: None,
        loading: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self._hint = hint
        self._loading = loading
        self._modules: dict[str, ModuleType | None] = {}
        self.missed: set[str] = set()
        """The extras that a frame needed, and that are not installed."""

    def preload(self, *extras: str) -> None:
        """Call this before listening to a port: loading takes a second, and delays the frames."""
        for extra in extras:
            with self._loading():
                try:
                    import_module(_EXTRAS[extra][0])
                    self._modules[extra] = import_module(f"{__package__}.{extra}")
                except ImportError:
                    self._modules[extra] = None

    def bacnet(self, npdu: bytes) -> BacnetMessage | None:
        module = self._module("bacnet")
        return module.read(npdu) if module else None

    def coap(self, datagram: bytes) -> CoapMessage | None:
        module = self._module("coap")
        return module.read(datagram) if module else None

    def _module(self, extra: str) -> ModuleType | None:
        if extra not in self._modules:
            self.preload(extra)
        module = self._modules[extra]
        if module is None and extra not in self.missed:
            self.missed.add(extra)
            self._hint(f"To read what {_EXTRAS[extra][1]} says: pip install 'aiolobac[{extra}]'")
        return module


class NoReaders(Readers):
    """Reads nothing. It saves loading the extras when the contents will not be shown."""

    def preload(self, *extras: str) -> None:
        pass

    def _module(self, extra: str) -> None:
        return None
