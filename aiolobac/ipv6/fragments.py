"""Fragmentation and reassembly (RFC 8200 section 4.5)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE, NextHeader
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.failures import Rejected
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.wire.extension import (
    FRAGMENT_HEADER_SIZE,
    FragmentHeader,
    HeaderChain,
    upper_layer,
)
from aiolobac.ipv6.wire.icmp import ErrorMessage, IcmpType, ParameterProblem, TimeExceeded
from aiolobac.ipv6.wire.packet import MAX_PAYLOAD, PAYLOAD_LENGTH_OFFSET, Packet

MAX_REASSEMBLIES = 128
MAX_REASSEMBLIES_PER_SOURCE = 16
MAX_FRAGMENTS = 128
REASSEMBLY_TIMEOUT = 60.0

_Key = tuple[bytes, bytes, int]


def fragment(packet: Packet, mtu: int, identification: int) -> list[Packet]:
    """Split a packet of our own, which has no extension headers."""
    step = (mtu - IPV6_HEADER_SIZE - FRAGMENT_HEADER_SIZE) & ~7
    fragments = []
    for offset in range(0, len(packet.payload), step):
        more = offset + step < len(packet.payload)
        header = FragmentHeader(packet.next_header, offset, more, identification)
        payload = header.encode() + packet.payload[offset : offset + step]
        fragments.append(replace(packet, next_header=NextHeader.FRAGMENT, payload=payload))
    return fragments


@dataclass(slots=True)
class _Reassembly:
    timer: Timer
    pieces: dict[int, bytes] = field(default_factory=dict)
    first: tuple[Packet, HeaderChain] | None = None
    size: int | None = None
    abandoned: bool = False
    """After an overlap, the fragments still to come are discarded too (RFC 5722)."""

    @property
    def complete(self) -> bool:
        return self.size == sum(map(len, self.pieces.values()))

    def add(self, header: FragmentHeader, data: bytes) -> None:
        if self.abandoned:
            raise Dropped("fragment_abandoned")
        if self.pieces.get(header.offset) == data:
            raise Dropped("fragment_duplicate")
        if reason := self._fault(header, header.offset + len(data)):
            self.abandoned, self.first, self.pieces = True, None, {}
            raise Dropped(reason)
        self.pieces[header.offset] = data
        if not header.more:
            self.size = header.offset + len(data)

    def _fault(self, header: FragmentHeader, end: int) -> str | None:
        spans = [(offset, offset + len(piece)) for offset, piece in self.pieces.items()]
        if any(start < end and header.offset < stop for start, stop in spans):
            return "fragment_overlap"
        if self.size is not None and (end > self.size or not header.more):
            return "fragment_length"
        if not header.more and any(stop > end for _, stop in spans):
            return "fragment_length"
        return "fragment_too_many" if len(spans) >= MAX_FRAGMENTS else None


class Reassembler:
    def __init__(
        self, interface: Interface, send_error: Callable[[ErrorMessage, Packet], None]
    ) -> None:
        self._interface, self._send_error = interface, send_error
        self._reassemblies: dict[_Key, _Reassembly] = {}

    def add(self, packet: Packet, chain: HeaderChain, header: FragmentHeader) -> Packet | None:
        """Take a fragment, and give the whole packet if this was the last one missing."""
        _validate(packet, chain, header)
        if header.offset == 0 and not header.more:
            return _join(packet, chain, chain.payload)  # atomic, so kept apart (RFC 6946)
        key = packet.source, packet.destination, header.identification
        reassembly = self._reassemblies.get(key) or self._begin(key)
        reassembly.add(header, chain.payload)
        if header.offset == 0:
            reassembly.first = packet, chain
        if not (reassembly.first and reassembly.complete):
            return None
        self._reassemblies.pop(key).timer.stop()
        self._interface.counters.packets_reassembled += 1
        data = b"".join(piece for _, piece in sorted(reassembly.pieces.items()))
        return _join(*reassembly.first, data)

    def _begin(self, key: _Key) -> _Reassembly:
        # A source that loses many fragments, or floods us, pushes out its own first.
        same_source = [other for other in self._reassemblies if other[0] == key[0]]
        if len(same_source) >= MAX_REASSEMBLIES_PER_SOURCE:
            self._evict(same_source[0])
        elif len(self._reassemblies) >= MAX_REASSEMBLIES:
            self._evict(next(iter(self._reassemblies)))
        timer = Timer(self._interface.clock, partial(self._expire, key))
        timer.start(REASSEMBLY_TIMEOUT)
        self._reassemblies[key] = _Reassembly(timer)
        return self._reassemblies[key]

    def _evict(self, key: _Key) -> None:
        self._reassemblies.pop(key).timer.stop()
        self._interface.drops["fragment_evicted"] += 1

    def _expire(self, key: _Key) -> None:
        reassembly = self._reassemblies.pop(key)
        if not reassembly.abandoned:
            self._interface.drops["fragment_timeout"] += 1
        if reassembly.first:
            error = ErrorMessage(IcmpType.TIME_EXCEEDED, TimeExceeded.REASSEMBLY)
            self._send_error(error, reassembly.first[0])


def _validate(packet: Packet, chain: HeaderChain, header: FragmentHeader) -> None:
    problem, bad_field = IcmpType.PARAMETER_PROBLEM, ParameterProblem.HEADER_FIELD
    if not chain.payload or (header.more and len(chain.payload) % 8):
        raise Rejected("fragment_length", problem, bad_field, PAYLOAD_LENGTH_OFFSET)
    if len(packet.payload) - FRAGMENT_HEADER_SIZE + header.offset > MAX_PAYLOAD:
        raise Rejected("fragment_too_long", problem, bad_field, chain.headers[-1].offset + 2)
    if header.offset == 0 and header.more:
        upper = upper_layer(packet)
        if upper is None or len(upper[1]) < UDP_HEADER_SIZE:
            raise Rejected("fragment_incomplete_chain", problem, ParameterProblem.INCOMPLETE_CHAIN)


def _join(first: Packet, chain: HeaderChain, data: bytes) -> Packet:
    """The packet with `data` in place of the first fragment's Fragment header and piece."""
    start = bytearray(first.encode()[: chain.headers[-1].offset])
    start[chain.pointer_to_kind(len(chain.headers) - 1)] = chain.protocol
    whole = replace(
        Packet.parse(bytes(start), quoted=True), payload=bytes(start[IPV6_HEADER_SIZE:]) + data
    )
    if len(whole.payload) > MAX_PAYLOAD:
        raise Dropped("fragment_too_long")
    return whole
