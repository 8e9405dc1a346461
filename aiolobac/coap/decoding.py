"""Reads messages, in a form that is quick to copy.

A `Site` copies every request, and the token waits meanwhile. aiocoap's generic deep copy of the
options takes longer than all the rest of the rendering.
"""

from typing import Any

from aiocoap import Message
from aiocoap.options import Options

from aiolobac.coap.remote import Remote


def decode(data: bytes, remote: Remote) -> Message:
    message = Message.decode(data, remote)
    message.opt.__class__ = _Options
    return message


class _Options(Options):  # type: ignore[misc]
    __slots__ = ()

    def __deepcopy__(self, memo: object) -> "_Options":
        copied = _Options()
        for number, options in self._options.items():
            copied._options[number] = [_twin(option) for option in options]
        return copied


def _twin(option: Any) -> Any:
    """An option holds only its number and a value, and neither can be changed in place."""
    twin = object.__new__(type(option))
    twin.__dict__.update(option.__dict__)
    return twin
