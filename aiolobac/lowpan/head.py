"""The decompressed start of a packet, before its length is known."""

from dataclasses import dataclass, field

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, NextHeader, checksum


@dataclass(slots=True)
class Head:
    """All of a packet, or what its first link fragment carries, less the elided fields.

    Lengths and checksums depend on the whole packet, so `complete` fills them in.
    """

    octets: bytearray = field(default_factory=bytearray)
    ipv6_headers: list[int] = field(default_factory=list)
    """The offset of each IPv6 header whose Payload Length was elided."""
    udp_header: int | None = None
    """The offset of a UDP header whose Length was elided."""
    checksum_elided: bool = False

    def complete(self, tail: bytes = b"") -> bytes:
        """The packet, given the octets that the later link fragments carry."""
        packet = self.octets + tail
        for start in self.ipv6_headers:
            packet[start + 4 : start + 6] = (len(packet) - start - IPV6_HEADER_SIZE).to_bytes(2)
        if self.udp_header is not None:
            start = self.udp_header
            packet[start + 4 : start + 6] = (len(packet) - start).to_bytes(2)
            if self.checksum_elided:
                addresses = bytes(packet[self.ipv6_headers[-1] + 8 :][:32])
                value = checksum(addresses, b"", NextHeader.UDP, bytes(packet[start:]))
                packet[start + 6 : start + 8] = (value or 0xFFFF).to_bytes(2)
        return bytes(packet)


def is_whole_packet(octets: bytes) -> bool:
    """Whether `octets` start with an IPv6 header whose version and length are right."""
    payload_length = len(octets) - IPV6_HEADER_SIZE
    return int.from_bytes(octets[4:6]) == payload_length and octets[0] >> 4 == 6


def uncompressed(octets: bytes, limit: int) -> Head:
    """What follows the IPv6 dispatch. Its Payload Length is for the IPv6 layer to judge."""
    if len(octets) < IPV6_HEADER_SIZE or octets[0] >> 4 != 6:
        raise Dropped("lowpan_bad_ipv6_header")
    if len(octets) > limit:
        raise Dropped("lowpan_too_long")
    return Head(bytearray(octets))
