"""UDP (RFC 768, and RFC 8200 section 8.1)."""

from dataclasses import dataclass
from struct import Struct
from typing import Self

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import UDP_HEADER_SIZE, NextHeader, checksum
from aiolobac.ipv6.wire.packet import MAX_PAYLOAD

MAX_DATAGRAM = MAX_PAYLOAD - UDP_HEADER_SIZE

_HEADER = Struct("!HHHH")


@dataclass(frozen=True, slots=True)
class UdpMessage:
    source_port: int
    destination_port: int
    data: bytes

    @classmethod
    def parse(cls, message: bytes, source: bytes, destination: bytes) -> Self:
        """Read a whole message, and verify its length and checksum."""
        if len(message) < UDP_HEADER_SIZE:
            raise Dropped("udp_truncated")
        source_port, destination_port, length, check = _HEADER.unpack_from(message)
        if not UDP_HEADER_SIZE <= length <= len(message):
            raise Dropped("udp_length")
        if not check or checksum(source, destination, NextHeader.UDP, message[:length]):
            raise Dropped("udp_checksum")
        return cls(source_port, destination_port, message[UDP_HEADER_SIZE:length])

    @classmethod
    def parse_start(cls, message: bytes) -> Self:
        """Read what a first fragment or an ICMPv6 error holds of a message, verifying nothing."""
        if len(message) < UDP_HEADER_SIZE:
            raise Dropped("udp_truncated")
        source_port, destination_port, _, _ = _HEADER.unpack_from(message)
        return cls(source_port, destination_port, message[UDP_HEADER_SIZE:])

    def encode(self, source: bytes, destination: bytes) -> bytes:
        fields = self.source_port, self.destination_port, UDP_HEADER_SIZE + len(self.data)
        check = checksum(source, destination, NextHeader.UDP, _HEADER.pack(*fields, 0) + self.data)
        return _HEADER.pack(*fields, check or 0xFFFF) + self.data
