"""Whole IPv6 packets to LOWPAN_IPHC and back: the walk along the chain of headers.

RFC 6282 defines the encodings, and RFC 7400 adds those with generic header compression.
"""

from collections.abc import Mapping

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE, NextHeader
from aiolobac.lowpan import ghc, nhc
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.head import Head, is_whole_packet
from aiolobac.lowpan.header import compress_header, expand_header
from aiolobac.lowpan.reader import Reader

MAX_NESTED_HEADERS = 16
"""Compressed headers after the first. We send any more in line, and drop a packet with more."""

_Compressed = tuple[bytes, bytes]
"""Compressed headers, and the rest of the packet, which follows them unchanged."""


def compress(
    packet: bytes,
    source_iid: bytes,
    destination_iid: bytes,
    contexts: Mapping[int, Context],
    *,
    ghc: bool = False,
) -> bytes:
    """The shortest form of `packet`, between the link addresses with these identifiers.

    What follows the IPv6 header may be malformed; it comes back exactly. With `ghc`, generic
    header compression is used wherever it is shorter.
    """
    headers, rest = _Compressor(contexts, ghc).start(packet, source_iid, destination_iid)
    return headers + rest


def compress_to_fit(
    packet: bytes,
    source_iid: bytes,
    destination_iid: bytes,
    contexts: Mapping[int, Context],
    room: int,
) -> _Compressed:
    """As many compressed headers as fit in a first link fragment, and the rest of `packet`."""
    compressor = _Compressor(contexts, use_ghc=False)
    for depth in range(MAX_NESTED_HEADERS, -1, -1):
        headers, rest = compressor.start(packet, source_iid, destination_iid, depth)
        if len(headers) <= room:
            break
    return headers, rest


def decompress(
    data: bytes,
    source_iid: bytes,
    destination_iid: bytes,
    contexts: Mapping[int, Context],
    *,
    limit: int = 1500,
) -> bytes:
    """The packet that `data` stands for, of at most `limit` octets, or raise `Dropped`."""
    return expand(data, source_iid, destination_iid, contexts, limit).complete()


def expand(
    data: bytes,
    source_iid: bytes,
    destination_iid: bytes,
    contexts: Mapping[int, Context],
    limit: int,
) -> Head:
    """Like `decompress`, for `data` that may be only the first link fragment."""
    return _Expander(data, contexts, limit).run(source_iid, destination_iid)


class _Compressor:
    """Each method takes the packet from one header on, and gives None if that must stay in line.

    `addresses` are those of the enclosing IPv6 header, and `depth` is how many more headers
    may be compressed.
    """

    def __init__(self, contexts: Mapping[int, Context], use_ghc: bool) -> None:
        self._contexts = contexts
        self._use_ghc = use_ghc

    def start(
        self,
        packet: bytes,
        source_iid: bytes,
        destination_iid: bytes,
        depth: int = MAX_NESTED_HEADERS,
    ) -> _Compressed:
        if not is_whole_packet(packet):
            raise ValueError("not an IPv6 packet: its version or payload length is wrong")
        payload = packet[IPV6_HEADER_SIZE:]
        headers, rest = self._next(packet[6], payload, packet[8:40], depth) or (b"", payload)
        first = compress_header(packet, source_iid, destination_iid, self._contexts, bool(headers))
        return first + headers, rest

    def _next(self, protocol: int, data: bytes, addresses: bytes, depth: int) -> _Compressed | None:
        if depth == 0:
            return None
        if protocol == NextHeader.UDP:
            return self._udp(data, addresses)
        if protocol == NextHeader.ICMPV6:
            code = self._shorter_code(data, addresses)
            return (bytes([nhc.GHC_ICMPV6]) + code, b"") if code else None
        if protocol == NextHeader.IPV6 and is_whole_packet(data):
            headers, rest = self.start(data, addresses[8:16], addresses[24:], depth - 1)
            return bytes([nhc.IPV6]) + headers, rest
        if protocol in nhc.EXTENSION_HEADERS:
            return self._extension(protocol, data, addresses, depth)
        return None

    def _udp(self, data: bytes, addresses: bytes) -> _Compressed | None:
        if len(data) < UDP_HEADER_SIZE or int.from_bytes(data[4:6]) != len(data):
            return None
        # The checksum stays: no upper layer has authorised eliding it (RFC 6282 section 4.3.2).
        mode, ports = nhc.compress_ports(data[:4])
        payload = data[UDP_HEADER_SIZE:]
        if code := self._shorter_code(payload, addresses):
            return bytes([nhc.GHC_UDP | mode]) + ports + data[6:8] + code, b""
        return bytes([nhc.UDP | mode]) + ports + data[6:8], payload

    def _extension(
        self, protocol: int, data: bytes, addresses: bytes, depth: int
    ) -> _Compressed | None:
        if len(data) < 8 or len(data) < (size := 8 + 8 * data[1]):
            return None
        is_fragment = protocol == NextHeader.FRAGMENT
        if is_fragment and int.from_bytes(data[1:4]) >> 3:
            return None  # Its Reserved octet would be lost, or what follows is no header.
        bits = nhc.EXTENSION_HEADERS.index(protocol) << 1
        body = nhc.strip_padding(protocol, data[2:size])
        code = protocol != NextHeader.MOBILITY and self._shorter_code(data[2:size], addresses)
        if code and (len(code) < len(body) or len(body) > nhc.MAX_EXTENSION_BODY):
            first, encoded = nhc.GHC_EXTENSION | bits, code + ghc.STOP
        elif len(body) <= nhc.MAX_EXTENSION_BODY:
            first, encoded = nhc.EXTENSION | bits, bytes([len(body)]) + body
        else:
            return None
        if following := self._next(data[0], data[size:], addresses, depth - 1):
            return bytes([first | nhc.NHC_FOLLOWS]) + encoded + following[0], following[1]
        if is_fragment:
            return None  # Nothing is gained, and stacks disagree on the encoding.
        return bytes((first, data[0])) + encoded, data[size:]

    def _shorter_code(self, data: bytes, addresses: bytes) -> bytes | None:
        if self._use_ghc and len(code := ghc.compress(data, addresses)) < len(data):
            return code
        return None


class _Expander:
    """Each method appends one header, and says whether a compressed one follows it."""

    def __init__(self, data: bytes, contexts: Mapping[int, Context], limit: int) -> None:
        self._reader = Reader(data, "iphc_truncated")
        self._contexts = contexts
        self._limit = limit
        self._head = Head()
        self._addresses = b""
        self._next_header_at = 0
        self._can_restore_checksum = True

    def run(self, source_iid: bytes, destination_iid: bytes) -> Head:
        nhc_follows = self._ipv6(source_iid, destination_iid)
        depth = 0
        while nhc_follows:
            if (depth := depth + 1) > MAX_NESTED_HEADERS:
                raise Dropped("nhc_nested_too_deep")
            nhc_follows = self._next(self._reader.octet())
        self._head.octets += self._reader.rest()
        if len(self._head.octets) > self._limit:
            raise Dropped("lowpan_too_long")
        return self._head

    def _next(self, first: int) -> bool:
        protocol = nhc.PROTOCOLS.get(first)
        if protocol is None:
            raise Dropped("nhc_unknown")
        self._head.octets[self._next_header_at] = protocol
        if protocol == NextHeader.UDP:
            return self._udp(first)
        if protocol == NextHeader.ICMPV6:
            self._head.octets += self._ghc()
            return False
        if protocol == NextHeader.IPV6:
            return self._ipv6(self._addresses[8:16], self._addresses[24:])
        return self._extension(first, protocol)

    def _ipv6(self, source_iid: bytes, destination_iid: bytes) -> bool:
        head = self._head
        header, nhc_follows = expand_header(
            self._reader, source_iid, destination_iid, self._contexts
        )
        self._addresses = header[8:]
        self._next_header_at = len(head.octets) + 6
        self._can_restore_checksum = True
        head.ipv6_headers.append(len(head.octets))
        head.octets += header
        return nhc_follows

    def _udp(self, first: int) -> bool:
        head = self._head
        head.udp_header = len(head.octets)
        head.checksum_elided = bool(first & nhc.CHECKSUM_ELIDED)
        if head.checksum_elided and not self._can_restore_checksum:
            raise Dropped("nhc_checksum_elided")
        head.octets += nhc.expand_ports(self._reader, first & 3) + b"\0\0"
        head.octets += b"\0\0" if head.checksum_elided else self._reader.take(2)
        if first & 0xF8 == nhc.GHC_UDP:
            head.octets += self._ghc()
        return False

    def _extension(self, first: int, protocol: int) -> bool:
        nhc_follows = bool(first & nhc.NHC_FOLLOWS)
        next_header = 0 if nhc_follows else self._reader.octet()
        if first & 0xF8 == nhc.GHC_EXTENSION:
            body = self._ghc(until_stop=True)
        elif protocol == NextHeader.FRAGMENT:
            # This header has no Length. Some senders put one in its Reserved octet, some do not.
            body = self._reader.take(1 + nhc.FRAGMENT_BODY_SIZE)[1:]
        else:
            body = self._reader.take(self._reader.octet())
        header = nhc.restore(protocol, next_header, body)
        # A UDP checksum covers the final destination and every fragment, which are not here.
        if (protocol == NextHeader.ROUTING and header[3]) or (
            protocol == NextHeader.FRAGMENT and any(header[2:4])
        ):
            self._can_restore_checksum = False
        self._next_header_at = len(self._head.octets)
        self._head.octets += header
        return nhc_follows

    def _ghc(self, *, until_stop: bool = False) -> bytes:
        room = self._limit - len(self._head.octets)
        return ghc.decompress(self._reader, self._addresses, room, until_stop=until_stop)
