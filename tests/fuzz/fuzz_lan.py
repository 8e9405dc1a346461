"""Whatever a LAN sends, the stub router keeps its bounds and never becomes a default router."""

from collections import Counter
from contextlib import suppress
from ipaddress import IPv6Address
from random import Random

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.border.lan.groups import restore_packet
from aiolobac.border.lan.other_routers import MAX_ROUTES
from aiolobac.border.lan.router_discovery import RouteInformation
from aiolobac.border.lan.sockets import RawPacket
from aiolobac.border.lan.stub_router import LanAddresses, StubRouter
from aiolobac.ipv6.addressing import UNSPECIFIED
from aiolobac.ipv6.wire.nd import RouterAdvertisement
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.border.test_stub import SOLICITATION, link_local, ordinary, spare, trunk, wire

GROUP = IPv6Address("ff05::fd").packed
SOURCES = link_local(2), link_local(3), UNSPECIFIED, IPv6Address("2001:db8::1").packed


def check(data: bytes) -> None:
    """Records of a length, an octet that picks the source and the pause, and a message."""
    now = 0.0
    stub = StubRouter(
        LanAddresses(link_local(1), bytes(6)), [trunk(1)], spare(1), Counter(), Random(0), now
    )
    while len(data) >= 2:
        control, message, data = data[1], data[2 : 2 + data[0]], data[2 + data[0] :]
        now += (control >> 2) ** 2 / 4
        source = SOURCES[control & 3]
        stub.receive(message, source, 255, now)
        stub.advance(now)
        assert stub.deadline > now
        assert len(stub.routes) <= MAX_ROUTES + 1
        assert not any(p.prefixlen < 48 or p.subnet_of(trunk(1)) for p in stub.routes)
        with suppress(Dropped):
            packet = restore_packet(NextHeader.UDP, RawPacket(message, source, GROUP, 1, False))
            assert UdpMessage.parse(packet.payload, source, GROUP).data == message[8:]
    stub.leave(now)
    for sent, _ in stub.outgoing:
        assert len(wire(sent)) <= 72
        assert getattr(sent, "router_lifetime", 0) == 0


def seeds() -> list[bytes]:
    route = RouteInformation(trunk(2), 1800).to_option()
    messages = [
        ordinary(),
        SOLICITATION,
        wire(RouterAdvertisement(0, flags=0x02, options=(route,))),
        UdpMessage(5683, 5683, b"\x50\x01\x00\x01").encode(SOURCES[3], GROUP),
    ]
    records = [bytes([len(message), 0x20]) + message for message in messages]
    return [*records, b"".join(records)]
