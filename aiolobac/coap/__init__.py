"""CoAP on a node: `open_coap`, and under it a transport for aiocoap that opens no kernel socket.

It reaches a node through `NodeAccess`. aiocoap declares its transport interfaces unstable, so
every use of them is in this folder, and the `coap` extra pins the release.
"""

try:
    import aiocoap  # noqa: F401
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "CoAP needs aiocoap: pip install 'aiolobac[coap]'", name=missing.name
    ) from None

from aiolobac.coap.context import create_context
from aiolobac.coap.endpoint import CoapEndpoint, open_coap
from aiolobac.coap.errors import KeyFolderError, NoAnswer, NotTrusted, ResponseError, UnknownDevice
from aiolobac.coap.groups import discover, multicast
from aiolobac.coap.guard import caller
from aiolobac.coap.updates import Update, Updates

__all__ = [
    "CoapEndpoint",
    "KeyFolderError",
    "NoAnswer",
    "NotTrusted",
    "ResponseError",
    "UnknownDevice",
    "Update",
    "Updates",
    "caller",
    "create_context",
    "discover",
    "multicast",
    "open_coap",
]
