"""Router discovery as it is on a LAN: the validity checks, and RFC 4191's option."""

from dataclasses import dataclass
from ipaddress import IPv6Network
from struct import Struct
from typing import ClassVar, Self

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import UNSPECIFIED, is_link_local, is_multicast
from aiolobac.ipv6.wire.icmp import IcmpMessage
from aiolobac.ipv6.wire.nd import (
    ND_HOP_LIMIT,
    ND_MESSAGES,
    RouterAdvertisement,
    RouterSolicitation,
    parse_nd,
)
from aiolobac.ipv6.wire.options import OpaqueOption, SourceLinkAddress

# Of an advertisement's flags
MANAGED_AND_OTHER, PREFERENCE, STUB_ROUTER = 0xC0, 0x18, 0x02

_LOW_PREFERENCE, _RESERVED_PREFERENCE = 0x18, 0x10
_ROUTE = Struct("!BBI")


@dataclass(frozen=True, slots=True)
class RouteInformation:
    """RFC 4191 section 2.3. The trunk's own stack has no use for it."""

    type: ClassVar[int] = 24

    prefix: IPv6Network
    lifetime: int

    @classmethod
    def parse(cls, option: OpaqueOption) -> Self:
        length, flags, lifetime = _ROUTE.unpack_from(option.body)
        prefix = option.body[_ROUTE.size :]
        if not length <= 8 * len(prefix) <= 128 or flags & PREFERENCE == _RESERVED_PREFERENCE:
            raise Dropped("lan_nd_option_malformed")
        return cls(IPv6Network((prefix.ljust(16, b"\0"), length), strict=False), lifetime)

    def to_option(self) -> OpaqueOption:
        length = self.prefix.prefixlen
        prefix = self.prefix.network_address.packed[: 16 if length > 64 else 8]
        return OpaqueOption(self.type, _ROUTE.pack(length, _LOW_PREFERENCE, self.lifetime) + prefix)


def parse_discovery(
    data: bytes, source: bytes, hop_limit: int
) -> RouterSolicitation | RouterAdvertisement:
    """Check an ICMPv6 message by RFC 4861 section 6.1. The kernel has checked its checksum."""
    if hop_limit != ND_HOP_LIMIT:
        raise Dropped("lan_nd_hop_limit")
    try:
        icmp = IcmpMessage.parse_start(data)
        message = parse_nd(icmp) if icmp.type in ND_MESSAGES else None
    except Dropped:
        raise Dropped("lan_nd_malformed") from None
    match message:
        case RouterAdvertisement():
            valid = is_link_local(source)
        case RouterSolicitation() if source == UNSPECIFIED:
            valid = message.find(SourceLinkAddress) is None
        case RouterSolicitation():
            valid = not is_multicast(source)
        case _:
            raise Dropped("lan_nd_malformed")
    if not valid:
        raise Dropped("lan_nd_source")
    return message
