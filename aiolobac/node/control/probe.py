"""One request of `aiolobac ping`, whether the node is the command's own or a running one."""

from ipaddress import IPv6Address
from typing import NamedTuple

from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node
from aiolobac.node.ping import EchoReply

UNICAST_MARGIN, MULTICAST_MARGIN = 5, 1
"""Seconds to wait beyond what the wire needs. A group's replies are given when they are up."""
HEADERS = 64
"""Octets around the data of a reply, at most: MS/TP, IPv6 and ICMPv6."""


class Probe(NamedTuple):
    replies: list[EchoReply]
    timeout: float


async def probe(node: Node, destination: IPv6Address, size: int, timeout: float | None) -> Probe:
    """Raises `NotSent` if the request never left, or the network's `OSError`."""
    if timeout is None:
        timeout = _time_for_replies(node, destination.is_multicast, size)
    return Probe(await NodeAccess(node).ping_all(destination, size, timeout), timeout)


def _time_for_replies(node: Node, multicast: bool, size: int) -> float:
    """Counted from the request's departure, so time in our own queue is not included."""
    ring = node.statistics().ring
    turn = ring.rotation if ring and ring.rotation else node.round_trip / 3
    repliers = max(len(ring.stations), 1) if ring and multicast else 1
    frames = 1 + size // node.mtu
    wire = repliers * (size + frames * HEADERS) / node.octets_per_second
    # Twice, since the replier may have other flows that take turns with the reply.
    return 2 * frames * turn + wire + (MULTICAST_MARGIN if multicast else UNICAST_MARGIN)
