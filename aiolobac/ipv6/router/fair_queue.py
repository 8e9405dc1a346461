"""Where packets from a fast uplink wait for the slow link.

Turns go round the protocols, within each round the sources, then their destinations, then the
port pairs. So a sender gains nothing over another by opening more flows. The unit is the packet,
since that is what a turn of the token carries.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import TypeAlias

from aiolobac.base.drops import DropCounter
from aiolobac.base.inet import IPV6_HEADER_SIZE, NextHeader

CAPACITY = 1.0
"""Seconds of the link's time that the queue holds."""
MIN_CAPACITY = 4 * 1500
"""Octets that it holds on the slowest link, so that a datagram in a few fragments fits."""
MAX_REFUSED = 1024

_TCP = 6
_FLOW = slice(6, IPV6_HEADER_SIZE + 4)  # from Next Header to the ports

_Path: TypeAlias = tuple[bytes, ...]


@dataclass(slots=True)
class _Share:
    """A flow with its packets and their arrival times, or a group of smaller shares."""

    octets: int = 0
    parts: "dict[bytes, _Share]" = field(default_factory=dict)  # in the order of their turns
    served: bytes | None = None
    """The part that had the last turn."""
    packets: deque[tuple[bytes, float]] = field(default_factory=deque)


class FairQueue:
    def __init__(self, octets_per_second: float, drops: DropCounter) -> None:
        self._capacity = max(CAPACITY * octets_per_second, MIN_CAPACITY)
        # A busy ring gives us only some of the link's time.
        self._max_age = 2 * self._capacity / octets_per_second
        self._drops = drops
        self._root = _Share()
        self._refused: set[bytes] = set()
        """Flows that have overflowed since the queue last moved. A flood is shed at a glance."""

    def __bool__(self) -> bool:
        return bool(self._root.parts)

    def put(self, packet: bytes, now: float) -> None:
        """Queue a packet. When that overfills the queue, the largest share loses its newest."""
        if packet[_FLOW] in self._refused:
            self._drops["uplink_queue_full"] += 1
            return
        if len(packet) < IPV6_HEADER_SIZE or packet[0] >> 4 != 6:
            self._drops["uplink_not_ipv6"] += 1
            return
        share = self._root
        share.octets += len(packet)
        for key in _path(packet):
            share = share.parts.get(key) or share.parts.setdefault(key, _Share())
            share.octets += len(packet)
        share.packets.append((packet, now))
        while self._root.octets > self._capacity:
            self._drops["uplink_queue_full"] += 1
            lost = _take_from_largest(self._root)
            if len(self._refused) < MAX_REFUSED:
                self._refused.add(lost[_FLOW])

    def take(self, now: float) -> bytes | None:
        """The packet whose turn it is. Those that have waited too long are dropped."""
        self._refused.clear()
        while self:
            packet, arrival = _take_in_turn(self._root)
            if now - arrival <= self._max_age:
                return packet
            self._drops["uplink_expired"] += 1
        return None


def _path(packet: bytes) -> _Path:
    protocol, ports = packet[6:7], b""
    following = packet[IPV6_HEADER_SIZE : IPV6_HEADER_SIZE + 4]
    if packet[6] == NextHeader.FRAGMENT:
        protocol = following[:1]  # only the first fragment has ports, and all must stay in order
    elif packet[6] in (NextHeader.UDP, _TCP):
        ports = following
    return protocol, packet[8:24], packet[24:40], ports


def _take_in_turn(share: _Share) -> tuple[bytes, float]:
    if share.parts:
        if share.served is not None and share.served in share.parts:
            # To the back only now, so that it also goes behind those that have just come.
            share.parts[share.served] = share.parts.pop(share.served)
        share.served, part = next(iter(share.parts.items()))
        entry = _take_in_turn(part)
        if not part.octets:
            del share.parts[share.served]
    else:
        entry = share.packets.popleft()
    share.octets -= len(entry[0])
    return entry


def _take_from_largest(share: _Share) -> bytes:
    if share.parts:
        key, part = max(reversed(share.parts.items()), key=lambda item: item[1].octets)
        packet = _take_from_largest(part)
        if not part.octets:
            del share.parts[key]
    else:
        packet, _ = share.packets.pop()
    share.octets -= len(packet)
    return packet
