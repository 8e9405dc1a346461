"""BACnet on a node: links for bacpypes3 over MS/TP and IPv6, and a router to BACnet/IP.

bacpypes3 has the protocol. What is here fits it to a queue that may take seconds, and mends it
where it would harm a trunk. It reaches into a node only through `NodeAccess`.
"""

try:
    import bacpypes3  # noqa: F401
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "BACnet needs bacpypes3: pip install 'aiolobac[bacnet]'", name=missing.name
    ) from None

from aiolobac.bacnet.binding import bind, bind_ipv6
from aiolobac.bacnet.router import open_router

__all__ = ["bind", "bind_ipv6", "open_router"]
