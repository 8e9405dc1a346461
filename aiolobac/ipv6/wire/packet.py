"""The IPv6 header (RFC 8200 section 3)."""

from dataclasses import dataclass
from struct import Struct
from typing import Self

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE

DEFAULT_HOP_LIMIT = 64
MAX_PAYLOAD = 0xFFFF
PAYLOAD_LENGTH_OFFSET = 4
NEXT_HEADER_OFFSET = 6

_HEADER = Struct("!IHBB16s16s")


@dataclass(frozen=True, slots=True)
class Packet:
    source: bytes
    destination: bytes
    next_header: int
    payload: bytes
    hop_limit: int = DEFAULT_HOP_LIMIT
    traffic_class: int = 0
    flow_label: int = 0

    @classmethod
    def parse(cls, data: bytes, *, quoted: bool = False) -> Self:
        """Read a packet. One that an ICMPv6 error has `quoted` may be cut short."""
        if len(data) < IPV6_HEADER_SIZE:
            raise Dropped("ipv6_truncated")
        first, length, next_header, hop_limit, source, destination = _HEADER.unpack_from(data)
        if first >> 28 != 6:
            raise Dropped("ipv6_version")
        payload = data[IPV6_HEADER_SIZE : IPV6_HEADER_SIZE + length]
        if len(payload) < length and not quoted:
            raise Dropped("ipv6_truncated")
        return cls(
            source,
            destination,
            next_header,
            payload,
            hop_limit,
            first >> 20 & 0xFF,
            first & 0xFFFFF,
        )

    def encode(self) -> bytes:
        header = _HEADER.pack(
            6 << 28 | self.traffic_class << 20 | self.flow_label,
            len(self.payload),
            self.next_header,
            self.hop_limit,
            self.source,
            self.destination,
        )
        return header + self.payload

    @property
    def size(self) -> int:
        return IPV6_HEADER_SIZE + len(self.payload)
