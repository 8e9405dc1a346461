"""Extension headers (RFC 8200 section 4)."""

from collections.abc import Iterator
from dataclasses import dataclass
from struct import Struct
from typing import Self

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, NextHeader
from aiolobac.ipv6.wire.packet import NEXT_HEADER_OFFSET, Packet

MAX_EXTENSION_HEADERS = 8
FRAGMENT_HEADER_SIZE = 8
PAD1, PADN = 0, 1

_EXTENSIONS = frozenset(
    {NextHeader.HOP_BY_HOP, NextHeader.ROUTING, NextHeader.FRAGMENT, NextHeader.DESTINATION_OPTIONS}
)
_FRAGMENT = Struct("!BxHI")


@dataclass(frozen=True, slots=True)
class ExtensionHeader:
    kind: int
    offset: int
    """Where it starts, counted from the start of the packet."""
    data: bytes
    """The whole header."""

    def options(self) -> Iterator[tuple[int, int]]:
        """The type and packet offset of each hop-by-hop or destination option but padding."""
        at = 2
        while at < len(self.data):
            kind = self.data[at]
            if kind == PAD1:
                at += 1
                continue
            if at + 2 > len(self.data) or (end := at + 2 + self.data[at + 1]) > len(self.data):
                raise Dropped("ipv6_option_truncated")
            if kind != PADN:
                yield kind, self.offset + at
            at = end


@dataclass(frozen=True, slots=True)
class FragmentHeader:
    next_header: int
    offset: int
    """In octets."""
    more: bool
    identification: int

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if len(data) < FRAGMENT_HEADER_SIZE:
            raise Dropped("ipv6_extension_truncated")
        next_header, position, identification = _FRAGMENT.unpack_from(data)
        return cls(next_header, position & ~7, bool(position & 1), identification)

    def encode(self) -> bytes:
        return _FRAGMENT.pack(self.next_header, self.offset | self.more, self.identification)


@dataclass(frozen=True, slots=True)
class HeaderChain:
    """A packet's extension headers, and what follows them."""

    headers: tuple[ExtensionHeader, ...]
    protocol: int
    payload: bytes
    fragment: FragmentHeader | None = None
    """Set if the chain ends in a Fragment header, so that `payload` is only a piece."""

    @classmethod
    def parse(cls, packet: Packet) -> Self:
        headers: list[ExtensionHeader] = []
        kind, data, offset, fragment = packet.next_header, packet.payload, IPV6_HEADER_SIZE, None
        while kind in _EXTENSIONS and fragment is None:
            if len(headers) == MAX_EXTENSION_HEADERS:
                raise Dropped("ipv6_too_many_headers")
            if kind == NextHeader.FRAGMENT:
                fragment, size = FragmentHeader.parse(data), FRAGMENT_HEADER_SIZE
            elif len(data) < 2 or len(data) < (size := 8 + 8 * data[1]):
                raise Dropped("ipv6_extension_truncated")
            headers.append(ExtensionHeader(kind, offset, data[:size]))
            kind, data, offset = data[0], data[size:], offset + size
        return cls(tuple(headers), kind, data, fragment)

    def pointer_to_kind(self, index: int) -> int:
        """The offset of the Next Header field that names header `index`, or the upper layer."""
        return self.headers[index - 1].offset if index else NEXT_HEADER_OFFSET


def upper_layer(packet: Packet) -> tuple[int, bytes] | None:
    """The upper-layer protocol and the start of its message, if this packet or fragment has it."""
    try:
        chain = HeaderChain.parse(packet)
        if chain.fragment is not None and chain.fragment.offset == 0:
            inner = Packet(packet.source, packet.destination, chain.protocol, chain.payload)
            chain = HeaderChain.parse(inner)
    except Dropped:
        return None
    return None if chain.fragment else (chain.protocol, chain.payload)
