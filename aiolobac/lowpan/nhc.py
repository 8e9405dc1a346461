"""UDP and extension headers in LOWPAN_NHC (RFC 6282 section 4, RFC 7400 section 3)."""

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.lowpan.reader import Reader

# The first octet of each encoding, with its variable bits clear.
EXTENSION = 0b1110_0000  # 1110 EEEN
IPV6 = 0b1110_1110
UDP = 0b1111_0000  # 11110 CPP
GHC_EXTENSION = 0b1011_0000  # 10110 EEN
GHC_UDP = 0b1101_0000  # 11010 CPP
GHC_ICMPV6 = 0b1101_1111

NHC_FOLLOWS = 0b001
CHECKSUM_ELIDED = 0b100

EXTENSION_HEADERS = (
    NextHeader.HOP_BY_HOP,
    NextHeader.ROUTING,
    NextHeader.FRAGMENT,
    NextHeader.DESTINATION_OPTIONS,
    NextHeader.MOBILITY,
)
"""In the order of their extension header identifiers (EID)."""

MAX_EXTENSION_BODY = 255
FRAGMENT_BODY_SIZE = 6

PROTOCOLS: dict[int, int] = {
    IPV6: NextHeader.IPV6,
    IPV6 | NHC_FOLLOWS: NextHeader.IPV6,  # Senders must clear the bit, and it means nothing.
    GHC_ICMPV6: NextHeader.ICMPV6,
    **{base | bits: NextHeader.UDP for base in (UDP, GHC_UDP) for bits in range(8)},
    **{EXTENSION | bits: EXTENSION_HEADERS[bits >> 1] for bits in range(10)},
    **{GHC_EXTENSION | bits: EXTENSION_HEADERS[bits >> 1] for bits in range(8)},
}
"""The Next Header value that each assigned first octet stands for."""

_OPTIONS_HEADERS = (NextHeader.HOP_BY_HOP, NextHeader.DESTINATION_OPTIONS)
_PAD1, _PADN = 0, 1

_PORTS_16_16, _PORTS_16_8, _PORTS_8_16, _PORTS_4_4 = range(4)


def compress_ports(ports: bytes) -> tuple[int, bytes]:
    """The P bits and the in-line octets for the first four octets of a UDP header."""
    if ports[0] == 0xF0:
        if ports[2] == 0xF0 and ports[1] >> 4 == ports[3] >> 4 == 0xB:
            return _PORTS_4_4, bytes([ports[1] << 4 & 0xF0 | ports[3] & 0x0F])
        return _PORTS_8_16, ports[1:]
    if ports[2] == 0xF0:
        return _PORTS_16_8, ports[:2] + ports[3:]
    return _PORTS_16_16, ports


def expand_ports(reader: Reader, mode: int) -> bytes:
    if mode == _PORTS_16_16:
        return reader.take(4)
    if mode == _PORTS_16_8:
        return reader.take(2) + b"\xf0" + reader.take(1)
    if mode == _PORTS_8_16:
        return b"\xf0" + reader.take(3)
    source, destination = divmod(reader.octet(), 16)
    return bytes((0xF0, 0xB0 | source, 0xF0, 0xB0 | destination))


def strip_padding(protocol: int, body: bytes) -> bytes:
    """What follows an extension header's Length, less a last option that `restore` puts back."""
    if protocol not in _OPTIONS_HEADERS:
        return body
    last = position = 0
    while position < len(body):
        last = position
        is_pad1 = body[position] == _PAD1
        position += 1 if is_pad1 else 2 + int.from_bytes(body[position + 1 : position + 2])
    return body[:last] if body[last:] == _padding(last) else body


def restore(protocol: int, next_header: int, body: bytes) -> bytes:
    """A whole extension header."""
    if protocol in _OPTIONS_HEADERS:
        body += _padding(len(body))
    length, excess = divmod(len(body) - 6, 8)
    if excess or length > (0 if protocol == NextHeader.FRAGMENT else 255):
        raise Dropped("nhc_bad_extension_length")
    return bytes((next_header, length)) + body


def _padding(body_size: int) -> bytes:
    size = -(2 + body_size) % 8
    return bytes(size) if size < 2 else bytes((_PADN, size - 2)) + bytes(size - 2)
