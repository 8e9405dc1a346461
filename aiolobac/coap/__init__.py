"""CoAP on a node: a transport for aiocoap that opens no kernel socket.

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
from aiolobac.coap.groups import discover, multicast

__all__ = ["create_context", "discover", "multicast"]
