"""All that `ipv6` and `lowpan` know of a link.

A link address is opaque octets: one on MS/TP, two or eight on IEEE 802.15.4.
"""

from dataclasses import dataclass
from typing import Protocol

SHORT_IID_PREFIX = bytes.fromhex("000000fffe00")
"""What precedes a 16-bit address in an interface identifier (RFC 6282 section 3.2.2)."""


class LinkProfile(Protocol):
    """Our place on a link, and how that link's addresses relate to IPv6."""

    @property
    def address(self) -> bytes:
        """Our own link address."""

    @property
    def mtu(self) -> int: ...

    @property
    def eui64(self) -> bytes:
        """What names us as the owner of a registration (RFC 6775 section 4.1)."""

    def iid(self, address: bytes) -> bytes:
        """The eight-octet interface identifier that a link address stands for."""

    def address_of(self, iid: bytes) -> bytes | None:
        """The link address behind a link-local identifier, if it can be read straight off."""

    def multicast(self, group: bytes) -> bytes:
        """The link address to which packets for an IPv6 multicast group go."""

    def is_multicast(self, address: bytes) -> bool:
        """Whether frames to this link address reach more than one station."""

    def encode_option(self, address: bytes) -> bytes:
        """A link-layer address option after its type and length octets, padding included."""

    def decode_option(self, body: bytes) -> bytes | None:
        """The inverse of `encode_option`, or None if `body` holds no unicast address."""


@dataclass(frozen=True, slots=True)
class OutgoingPacket:
    """A whole IPv6 packet, no longer than the MTU, on its way to the link."""

    packet: bytes
    next_hop: bytes
    use_contexts: bool = True
    """False where the receiver may not have our contexts yet (RFC 6775 section 7.2)."""
    use_ghc: bool = False
    """True if the next hop has announced generic header compression (RFC 7400 section 3.3)."""
