"""IPv6 packets to the payloads of small frames and back (RFC 4944 and RFC 6282 section 2)."""

from collections.abc import Callable, Mapping

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.lowpan import hc1, iphc
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.dispatch import (
    FIRST_FRAGMENT_HEADER_SIZE,
    LATER_FRAGMENT_HEADER_SIZE,
    Compression,
    Dispatch,
    FragmentHeader,
    HeaderStack,
    compression_of,
)
from aiolobac.lowpan.head import Head, uncompressed
from aiolobac.lowpan.link import OutgoingPacket
from aiolobac.lowpan.reassembly import Reassembler


class Packer:
    """Compresses packets, and fragments those that still do not fit."""

    def __init__(
        self, compression: Compression, contexts: Mapping[int, Context], first_tag: int
    ) -> None:
        self._compression = compression
        self._contexts = contexts
        self._tag = first_tag

    def pack(
        self, outgoing: OutgoingPacket, source_iid: bytes, destination_iid: bytes, room: int
    ) -> list[HeaderStack]:
        """Payloads of at most `room` octets each, as yet without mesh headers."""
        packet = outgoing.packet
        if self._compression == "iphc":
            link = source_iid, destination_iid, self._contexts if outgoing.use_contexts else {}
            # Only a first fragment may be compressed, so GHC is for packets that go whole.
            whole = iphc.compress(packet, *link, ghc=outgoing.use_ghc)
            if len(whole) <= room:
                return [HeaderStack(whole)]
            headers, rest = iphc.compress_to_fit(packet, *link, room - FIRST_FRAGMENT_HEADER_SIZE)
        elif self._compression == "hc1":
            headers, rest = hc1.compress(packet, source_iid, destination_iid)
            headers = bytes([Dispatch.HC1]) + headers
        else:
            headers, rest = bytes([Dispatch.IPV6]), packet
        if len(headers) + len(rest) <= room:
            return [HeaderStack(headers + rest)]
        return self._fragment(packet, headers, len(packet) - len(rest), room)

    def _fragment(self, packet: bytes, headers: bytes, start: int, room: int) -> list[HeaderStack]:
        """`headers` stand for the octets of `packet` before `start`."""
        tag, self._tag = self._tag, (self._tag + 1) % 0x10000
        end = (start + room - FIRST_FRAGMENT_HEADER_SIZE - len(headers)) // 8 * 8
        pieces = {0: headers + packet[start:end]}
        later_room = room - LATER_FRAGMENT_HEADER_SIZE
        while end < len(packet):
            start = end
            end += later_room if len(packet) - start <= later_room else later_room // 8 * 8
            pieces[start] = packet[start:end]
        return [
            HeaderStack(piece, fragment=FragmentHeader(len(packet), tag, offset))
            for offset, piece in pieces.items()
        ]


class Unpacker:
    """Decompresses and reassembles packets of at most `limit` octets."""

    def __init__(
        self,
        iid_of: Callable[[bytes], bytes],
        contexts: Mapping[int, Context],
        drops: DropCounter,
        *,
        limit: int,
        restore_checksums: bool,
    ) -> None:
        self._iid_of = iid_of
        self._contexts = contexts
        self._limit = limit
        self._restore_checksums = restore_checksums
        self._reassembler = Reassembler(drops)

    def unpack(
        self, stack: HeaderStack, source: bytes, destination: bytes, now: float
    ) -> bytes | None:
        """The packet that `stack` holds or completes, if any, or raise `Dropped`.

        In a mesh, `source` and `destination` are the originator and the final destination.
        """
        fragment = stack.fragment
        if fragment is None:
            return self._expand(stack.body, source, destination).complete()
        if fragment.datagram_size > self._limit:
            raise Dropped("lowpan_too_long")
        content = stack.body if fragment.offset else self._expand(stack.body, source, destination)
        return self._reassembler.add(source, destination, fragment, content, now)

    def expire(self, now: float) -> None:
        self._reassembler.expire(now)

    def _expand(self, body: bytes, source: bytes, destination: bytes) -> Head:
        iids = self._iid_of(source), self._iid_of(destination)
        compression = compression_of(body[0])
        if compression == "none":
            return uncompressed(body[1:], self._limit)
        if compression == "hc1":
            return hc1.expand(body[1:], *iids)
        head = iphc.expand(body, *iids, self._contexts, self._limit)
        if head.checksum_elided and not self._restore_checksums:
            raise Dropped("nhc_checksum_elided")
        return head
