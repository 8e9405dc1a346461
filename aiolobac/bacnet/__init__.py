"""BACnet on a node: links for bacpypes3 over MS/TP and IPv6, and a router to BACnet/IP.

bacpypes3 has the encodings, objects and services. Below them, from the top down:

- `transaction_layer` and `transactions` fit its transactions to a queue that may take seconds.
- `network` is the network layer, a pure machine. `network_access` runs it.
- `mstp_link`, `ip_link` and `ipv6_link` are the links. `bvll` and `bvll6` are their pure parts,
  and `dispatch` gives each message its place in the node's queue.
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
