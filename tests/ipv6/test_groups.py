"""Multicast across a router's uplink."""

import asyncio
from dataclasses import replace
from types import SimpleNamespace

import pytest

pytest.importorskip("pyroute2")

from aiolobac.base.inet import NextHeader
from aiolobac.border.lan.groups import restore_packet
from aiolobac.border.lan.sockets import RawPacket
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.node.access import RouterAccess
from tests.support.segment import BROADCAST, packed, udp_packet

GROUP, FAR, NEAR = "ff05::fd", "2001:db8::1", "fd00:b::4"


def open_border(router):
    left = []
    RouterAccess(router).forward_groups([packed(GROUP)])
    return router.open_uplink(lambda packet: left.append(Packet.parse(packet))), left


@pytest.fixture
async def site(segment):
    router, peer = await segment.router(), segment.peer(4)
    await peer.register(NEAR)
    uplink, left = open_border(router)
    return SimpleNamespace(router=router, peer=peer, uplink=uplink, left=left)


async def test_a_listed_group_crosses_both_ways_and_reaches_the_router_too(segment, site):
    sock = site.router.udp(7)
    sock.join(GROUP)
    site.uplink.send(udp_packet(FAR, GROUP, hop_limit=2).encode())
    site.peer.send(udp_packet(NEAR, GROUP))
    await sock.sendto(b"own", (GROUP, 7))
    await asyncio.sleep(1)
    down = {sent.packet.source: sent for sent in segment.sent(UdpMessage, by=1)}
    assert down.keys() == {packed(FAR), site.router.addresses[1].packed}
    assert (down[packed(FAR)].receiver, down[packed(FAR)].packet.hop_limit) == (BROADCAST, 1)
    assert site.left[0] == replace(udp_packet(NEAR, GROUP), hop_limit=63)
    assert [packet.payload[8:] for packet in site.left] == [b"data", b"own"]
    assert [(await sock.receive()).source[0] for _ in range(2)] == [FAR, NEAR]


@pytest.mark.parametrize(
    ("packet", "from_link", "reason"),
    [
        (udp_packet(FAR, "ff05::fb"), False, "forward_scope"),
        (udp_packet(FAR, "ff02::fd"), False, "forward_scope"),
        (udp_packet("fe80::1", GROUP), False, "forward_scope"),
        (udp_packet(FAR, GROUP, hop_limit=1), False, "forward_hop_limit"),
        (udp_packet(FAR, GROUP, bytes(1500)), False, "forward_too_big"),
        (udp_packet(NEAR, GROUP), False, "forward_spoofed_source"),  # come round by another way
        (udp_packet(NEAR, "ff05::fb"), True, "ipv6_group_not_joined"),
        (udp_packet("fe80::ff:fe00:4", GROUP), True, "forward_scope"),
        (udp_packet(NEAR, GROUP, hop_limit=1), True, "forward_hop_limit"),
        (udp_packet(FAR, GROUP), True, "forward_unregistered_source"),  # let in by another router
    ],
)
async def test_nothing_else_crosses_and_no_error_answers_it(
    segment, site, packet, from_link, reason
):
    site.peer.send(packet) if from_link else site.uplink.send(packet.encode())
    await asyncio.sleep(1)
    assert (site.left, segment.sent(UdpMessage, by=1)) == ([], [])
    statistics = site.router.statistics()
    assert (statistics.drops, statistics.icmp_errors_sent) == ({reason: 1}, 0)


@pytest.mark.parametrize(
    ("port", "data", "hop_limit"),
    [(5683, "51010001aa", 2), (5683, "51030001aa", 1), (5683, "41010001aa", 1), (7, "51010001", 1)],
)
def test_only_a_coap_get_travels_one_hop_further(port, data, hop_limit):
    sent = udp_packet(FAR, GROUP, bytes.fromhex(data), (1234, port), hop_limit)
    unfinished = sent.payload[:6] + b"??" + sent.payload[8:]  # as checksum offloading leaves it
    received = RawPacket(unfinished, sent.source, sent.destination, 1, False)
    assert restore_packet(NextHeader.UDP, received) == sent


@pytest.mark.parametrize(("size", "sources"), [(20, 1), (20, 200), (1400, 200)])
async def test_a_flood_gets_a_small_share_of_the_link(segment, site, size, sources):
    for number in range(3000):
        source = f"2001:db8::f:{number % sources}"
        site.uplink.send(udp_packet(source, GROUP, bytes(size)).encode())
        if number % 500 == 499:
            site.uplink.send(udp_packet(FAR, GROUP, b"discovery").encode())
        await asyncio.sleep(0.02)
    crossed = segment.sent(UdpMessage, by=1)
    assert 0.02 < sum(sent.packet.size for sent in crossed) / (60 * 11520) < 0.055
    assert site.router.statistics().drops == {"forward_multicast_limit": 3006 - len(crossed)}
    assert sources > 1 or sum(sent.message.data == b"discovery" for sent in crossed) == 6
