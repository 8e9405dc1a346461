"""Turns the frames that a tap sees into IPv6 packets and UDP datagrams.

Frames that carry something else, or that cannot be decoded, are left out.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from weakref import ref

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.ipv6.wire.extension import HeaderChain
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.context import Context, ContextTable
from aiolobac.lowpan.lobac import decode_msdu
from aiolobac.mstp.frames import Frame, FrameType
from aiolobac.node.endpoint import Datagram
from aiolobac.node.sockaddr import unpack_address

MAX_UNFINISHED = 256


class PacketTap:
    def __init__(
        self, tables: Sequence[ref[ContextTable]], callback: Callable[[float, bytes], None]
    ) -> None:
        """`tables` are the nodes' compression contexts. Where they differ, the last one counts."""
        self._tables, self._callback = tables, callback

    def __call__(self, time: float, frame: Frame) -> None:
        if frame.frame_type not in (FrameType.IPV6, FrameType.DRAFT_IPV6):
            return
        contexts: dict[int, Context] = {}
        for table in self._tables:
            contexts.update(table() or {})
        draft = frame.frame_type == FrameType.DRAFT_IPV6
        try:
            packet = decode_msdu(frame.data, frame.source, frame.destination, contexts, draft=draft)
        except Dropped:
            return
        self._callback(time, packet)


class DatagramTap:
    """Takes packets. It joins fragments that come in order, as a node's own do."""

    def __init__(self, callback: Callable[[float, Datagram], None]) -> None:
        self._callback = callback
        self._unfinished: dict[tuple[bytes, bytes, int], bytes] = {}

    def __call__(self, time: float, octets: bytes) -> None:
        datagram = None
        with suppress(Dropped):
            packet = Packet.parse(octets)
            chain = HeaderChain.parse(packet)
            if chain.protocol == NextHeader.UDP and (message := self._join(packet, chain)):
                udp = UdpMessage.parse(message, packet.source, packet.destination)
                source = unpack_address(packet.source, udp.source_port)
                destination = unpack_address(packet.destination, udp.destination_port)
                datagram = Datagram(udp.data, source, destination, packet.hop_limit)
        if datagram:
            self._callback(time, datagram)

    def _join(self, packet: Packet, chain: HeaderChain) -> bytes | None:
        if (fragment := chain.fragment) is None:
            return chain.payload
        key = packet.source, packet.destination, fragment.identification
        start = self._unfinished.pop(key, b"")
        if len(start) != fragment.offset:
            return None
        if not fragment.more:
            return start + chain.payload
        self._unfinished[key] = start + chain.payload
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None
