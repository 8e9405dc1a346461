"""One line of plain ASCII for an IPv6 packet, down to UDP, ICMPv6 and neighbour discovery."""

from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv6Address

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader, checksum
from aiolobac.ipv6.wire import nd, options
from aiolobac.ipv6.wire.extension import HeaderChain
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage, IcmpMessage, IcmpType, Unreachable, is_error
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage

PREVIEW = 32
MAX_TUNNELS = 2


def describe_packet(
    packet: Packet, describe_udp: Callable[[UdpMessage], str | None], is_mstp: bool, depth: int = 0
) -> str:
    """The packet in words. Raises `Dropped` if it is malformed or a checksum is wrong.

    `describe_udp` words a datagram's data, if it knows the protocol.
    """
    chain = HeaderChain.parse(packet)
    if chain.fragment:
        piece = chain.fragment
        text = (
            f"fragment {piece.identification:#x} of {name_of(NextHeader, chain.protocol)}, "
            f"octets {piece.offset}-{piece.offset + len(chain.payload)}"
        ) + ("" if piece.more else ", the last")
    elif chain.protocol == NextHeader.IPV6 and depth < MAX_TUNNELS:
        inner = Packet.parse(chain.payload)
        text = "tunnel: " + describe_packet(inner, describe_udp, is_mstp, depth + 1)
    elif chain.protocol == NextHeader.UDP:
        udp = UdpMessage.parse(chain.payload, packet.source, packet.destination)
        data = describe_udp(udp) or describe_data(udp.data)
        text = f"UDP {udp.source_port} > {udp.destination_port}, {data}"
    elif chain.protocol == NextHeader.ICMPV6:
        text = _icmp(chain.payload, packet, is_mstp)
    else:
        text = f"next header {chain.protocol}, {len(chain.payload)} octets"
    return f"{describe_addresses(packet)}  {text}"


def describe_addresses(packet: Packet) -> str:
    return f"{_address(packet.source)} > {_address(packet.destination)}"


def describe_data(data: bytes, limit: int = PREVIEW) -> str:
    """The size and the start of application data: quoted if it is mostly text, else in hex."""
    size, start = f"{len(data)} octet{'' if len(data) == 1 else 's'}", data[:limit]
    if not data:
        return size
    if 4 * sum(0x20 <= octet < 0x7F for octet in start) >= 3 * len(start):
        shown = repr(start).removeprefix("b")
    else:
        start = start[: limit // 2]
        shown = start.hex()
    return f"{size}: {shown}{'...' if len(data) > len(start) else ''}"


def name_of(names: type[IntEnum], value: int) -> str:
    try:
        return names(value).name.lower().replace("_", " ")
    except ValueError:
        return str(value)


@lru_cache(maxsize=1024)
def _address(packed: bytes) -> str:
    return str(IPv6Address(packed))


def _icmp(octets: bytes, packet: Packet, is_mstp: bool) -> str:
    if len(octets) >= 4 and octets[0] > IcmpType.REDIRECT:
        # Unlike those that we use, these may be shorter than eight octets, as RPL's are.
        if checksum(packet.source, packet.destination, NextHeader.ICMPV6, octets):
            raise Dropped("icmp_checksum")
        return f"ICMPv6 type {octets[0]}, code {octets[1]}"
    message = IcmpMessage.parse(octets, packet.source, packet.destination)
    name = name_of(IcmpType, message.type)
    if message.type in (IcmpType.ECHO_REQUEST, IcmpType.ECHO_REPLY):
        echo = Echo.parse(message)
        return f"ICMPv6 {name}, id {echo.identifier}, seq {echo.sequence}, {len(echo.data)} octets"
    if message.type in nd.ND_MESSAGES:
        parsed = nd.parse_nd(message)
        shown = (_option(option, is_mstp) for option in parsed.options)
        return ", ".join([f"ND {name}{_nd_fields(parsed)}", *shown])
    if is_error(message.type):
        return f"ICMPv6 error: {name}, {_error(ErrorMessage.parse(message))}"
    return f"ICMPv6 type {message.type}, code {message.code}"


def _error(error: ErrorMessage) -> str:
    if error.type == IcmpType.DESTINATION_UNREACHABLE:
        text = name_of(Unreachable, error.code)
    elif error.type == IcmpType.PACKET_TOO_BIG:
        text = f"MTU {error.parameter}"
    else:
        text = f"code {error.code}"
    try:
        return f"{text}, for {describe_addresses(Packet.parse(error.quoted, quoted=True))}"
    except Dropped:
        return text


def _nd_fields(message: nd.NdMessage) -> str:
    match message:
        case nd.RouterAdvertisement():
            return f", lifetime {message.router_lifetime} s"
        case nd.NeighborSolicitation() | nd.NeighborAdvertisement():
            return f" for {_address(message.target)}"
        case nd.Redirect():
            return f" of {_address(message.destination)} to {_address(message.target)}"
    return ""


def _link_address(body: bytes, is_mstp: bool) -> str:
    """Two octets and padding on both links, or IEEE 802.15.4's eight."""
    if len(body) != 6:
        return body[:8].hex(":")
    if is_mstp and body[0] and not body[1]:  # RFC 8163 section 8 has the zero first
        return f"{body[0]} (in RIOT's layout)"
    return str(int.from_bytes(body[:2]))


def _option(option: options.Option, is_mstp: bool) -> str:
    match option:
        case options.SourceLinkAddress() | options.TargetLinkAddress():
            return f"link address {_link_address(option.body, is_mstp)}"
        case options.PrefixInformation():
            return f"prefix {option.prefix}" + ("" if option.preferred_lifetime else " deprecated")
        case options.Mtu():
            return f"MTU {option.mtu}"
        case options.AddressRegistration():
            status = name_of(options.RegistrationStatus, option.status)
            return f"registration for {option.lifetime} s" + (f": {status}" * bool(option.status))
        case options.ContextInformation():
            use = "" if option.compress else " to decompress only"
            return f"context {option.identifier}={option.prefix}" + (
                use if option.lifetime else " withdrawn"
            )
        case options.BorderRouter():
            return f"border router {_address(option.address)}"
        case options.Capabilities():
            return "GHC" if option.ghc else "no GHC"
    return f"{'malformed ' if option.malformed else ''}option {option.type}"
