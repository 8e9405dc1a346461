"""LOWPAN_HC1 and HC_UDP, the header compression that IPHC replaced (RFC 4944 section 10)."""

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE, NextHeader
from aiolobac.lowpan.addresses import LINK_LOCAL_PREFIX
from aiolobac.lowpan.head import Head
from aiolobac.lowpan.reader import Reader

# The four high bits of the HC1 encoding each elide one half of an address.
_HALVES = (0x80, 0x40, 0x20, 0x10)
_NO_TRAFFIC_FIELDS = 0b1000
_HC2_FOLLOWS = 0b0001
_TCP = 6
_NEXT_HEADERS = (None, NextHeader.UDP, NextHeader.ICMPV6, _TCP)

# The HC_UDP encoding.
_SHORT_PORTS = (0x80, 0x40)
_NO_LENGTH = 0x20
_PORT_BASE = 0xF0B0


def compress(packet: bytes, source_iid: bytes, destination_iid: bytes) -> tuple[bytes, bytes]:
    """The compressed headers, without a dispatch, and the rest of `packet`."""
    encoding = 0
    inline = _BitWriter()
    inline.put(packet[7], 8)
    implied = LINK_LOCAL_PREFIX, source_iid, LINK_LOCAL_PREFIX, destination_iid
    for bit, start, half in zip(_HALVES, range(8, 40, 8), implied, strict=True):
        if packet[start : start + 8] == half:
            encoding |= bit
        else:
            inline.put(int.from_bytes(packet[start : start + 8]), 64)
    if traffic := int.from_bytes(packet[:4]) & 0x0FFF_FFFF:
        inline.put(traffic, 28)
    else:
        encoding |= _NO_TRAFFIC_FIELDS
    if packet[6] in _NEXT_HEADERS:
        encoding |= _NEXT_HEADERS.index(packet[6]) << 1
    else:
        inline.put(packet[6], 8)

    rest = packet[IPV6_HEADER_SIZE:]
    if packet[6] != NextHeader.UDP or len(rest) < UDP_HEADER_SIZE:
        return bytes([encoding]) + inline.padded(), rest
    udp_encoding = _compress_udp(rest, inline)
    return bytes((encoding | _HC2_FOLLOWS, udp_encoding)) + inline.padded(), rest[UDP_HEADER_SIZE:]


def expand(data: bytes, source_iid: bytes, destination_iid: bytes) -> Head:
    """Decompress what follows the dispatch, or raise `Dropped`."""
    reader = Reader(data, "hc1_truncated")
    encoding = reader.octet()
    next_header = _NEXT_HEADERS[encoding >> 1 & 3]
    if encoding & _HC2_FOLLOWS and next_header != NextHeader.UDP:
        raise Dropped("hc1_unknown_hc2")
    udp_encoding = reader.octet() if encoding & _HC2_FOLLOWS else None
    hop_limit = reader.octet()
    implied = LINK_LOCAL_PREFIX, source_iid, LINK_LOCAL_PREFIX, destination_iid
    addresses = b"".join(
        half if encoding & bit else reader.take(8)
        for bit, half in zip(_HALVES, implied, strict=True)
    )
    inline = _BitReader(reader)
    traffic = 0 if encoding & _NO_TRAFFIC_FIELDS else inline.take(28)
    next_header = next_header or inline.take(8)

    head = Head(ipv6_headers=[0])
    head.octets += (6 << 28 | traffic).to_bytes(4) + bytes((0, 0, next_header, hop_limit))
    head.octets += addresses
    if udp_encoding is not None:
        _expand_udp(udp_encoding, inline, head)
    head.octets += reader.rest()
    return head


class _BitWriter:
    def __init__(self) -> None:
        self._bits = self._count = 0

    def put(self, value: int, width: int) -> None:
        self._bits = self._bits << width | value
        self._count += width

    def padded(self) -> bytes:
        self.put(0, -self._count % 8)
        return self._bits.to_bytes(self._count // 8)


class _BitReader:
    """Takes whole octets from `reader` as it needs them, so padding is left behind."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._bits = self._count = 0

    def take(self, width: int) -> int:
        while self._count < width:
            self._bits = self._bits << 8 | self._reader.octet()
            self._count += 8
        self._count -= width
        value, self._bits = divmod(self._bits, 1 << self._count)
        return value


def _compress_udp(message: bytes, inline: _BitWriter) -> int:
    *ports, length, checksum = (int.from_bytes(message[at : at + 2]) for at in (0, 2, 4, 6))
    encoding = 0
    for bit, port in zip(_SHORT_PORTS, ports, strict=True):
        if port & 0xFFF0 == _PORT_BASE:
            encoding |= bit
            inline.put(port - _PORT_BASE, 4)
        else:
            inline.put(port, 16)
    if length == len(message):
        encoding |= _NO_LENGTH
    else:
        inline.put(length, 16)
    inline.put(checksum, 16)
    return encoding


def _expand_udp(encoding: int, inline: _BitReader, head: Head) -> None:
    ports = [_PORT_BASE + inline.take(4) if encoding & b else inline.take(16) for b in _SHORT_PORTS]
    if encoding & _NO_LENGTH:
        head.udp_header = IPV6_HEADER_SIZE
    length = 0 if encoding & _NO_LENGTH else inline.take(16)
    head.octets += b"".join(value.to_bytes(2) for value in (*ports, length, inline.take(16)))
