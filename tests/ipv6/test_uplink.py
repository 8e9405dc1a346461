"""The forwarding rules, seen from an uplink."""

import asyncio
import errno
from dataclasses import replace

import pytest

from aiolobac import ClosedError, SettingsError
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage, IcmpMessage
from aiolobac.ipv6.wire.nd import RouterSolicitation
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import icmp_packet, link_local, packed, udp_packet

FAR, NEAR, HOST = "2001:db8::1", "fd00:b::1", "fd00:b::9"


@pytest.fixture
async def border(segment):
    """A router with an uplink, a registered scripted host, and the packets that went up."""
    router, peer, went_up = await segment.router(), segment.peer(9), []
    await asyncio.sleep(10)
    await peer.register(HOST)
    peer.heard.clear()
    uplink = router.open_uplink(lambda data: went_up.append(Packet.parse(data)), addresses=[NEAR])
    return router, uplink, peer, went_up


def error_in(packet):
    return ErrorMessage.parse(IcmpMessage.parse(packet.payload, packet.source, packet.destination))


@pytest.mark.parametrize("outside", [FAR, NEAR])
async def test_packets_cross_both_ways_with_one_hop_less(border, outside):
    _, uplink, peer, went_up = border
    down, up = udp_packet(outside, HOST), udp_packet(HOST, outside)
    uplink.send(down.encode() + b"trailer")
    peer.send(up, to=1)
    await asyncio.sleep(0.1)
    assert [sent.packet for sent in peer.heard] == [replace(down, hop_limit=63)]
    assert went_up == [replace(up, hop_limit=63)]


@pytest.mark.parametrize(
    ("packet", "error", "reason"),
    [
        (udp_packet(FAR, HOST, hop_limit=1), (3, 0, 0), "forward_hop_limit"),
        (udp_packet(FAR, HOST, bytes(1453)), (2, 0, 1500), "forward_too_big"),
        (udp_packet(FAR, "fd00:b::dead"), (1, 3, 0), "forward_unregistered"),
        (udp_packet(FAR, "2001:db8::2"), (1, 0, 0), "forward_no_route"),
        (udp_packet("fd00:b::77", HOST), None, "forward_spoofed_source"),
        (udp_packet("fe80::1", HOST), None, "forward_scope"),
        (udp_packet("::", HOST), None, "forward_scope"),
        (udp_packet(FAR, link_local(9)), None, "forward_scope"),
        (udp_packet(FAR, link_local(1)), None, "forward_scope"),
        (udp_packet(FAR, "ff02::1"), None, "forward_scope"),
        (udp_packet("::1", HOST), None, "ipv6_source"),
    ],
)
async def test_what_may_not_come_down(border, packet, error, reason):
    router, uplink, peer, went_up = border
    uplink.send(packet.encode())
    await asyncio.sleep(0.1)
    assert not peer.heard
    assert router.statistics().drops == {reason: 1}
    expected = [ErrorMessage(*error, packet.encode()[:1232])] if error else []
    assert list(map(error_in, went_up)) == expected


@pytest.mark.parametrize(
    ("packet", "mac", "reason"),
    [
        (udp_packet(link_local(9), FAR), 9, "forward_scope"),
        (udp_packet(HOST, "fe80::1"), 9, "forward_scope"),
        (udp_packet(HOST, "ff0e::1"), 9, "ipv6_group_not_joined"),
        (udp_packet("2001:db8::bad", FAR), 9, "forward_unregistered_source"),
        (udp_packet(NEAR, FAR), 9, "forward_unregistered_source"),
        (udp_packet(HOST, FAR), 8, "forward_spoofed_source"),
        (udp_packet(HOST, FAR, hop_limit=1), 9, "forward_hop_limit"),
    ],
)
async def test_what_may_not_go_up(segment, border, packet, mac, reason):
    router, _, _, went_up = border
    segment.peer(mac).send(packet, to=1)
    await asyncio.sleep(0.1)
    assert not went_up
    assert router.statistics().drops == {reason: 1}


async def test_a_station_cannot_aim_the_routers_replies_at_the_uplink(border):
    router, _, peer, went_up = border
    for destination in router.addresses[1], "ff02::1":
        peer.send(icmp_packet(FAR, destination, Echo(1, 1, b"")), to=1)
    await asyncio.sleep(0.1)
    assert not went_up
    assert router.statistics().drops == {"forward_spoofed_source": 2}


async def test_the_router_itself_talks_to_the_uplink_but_takes_no_nd_from_it(border):
    router, uplink, _, went_up = border
    uplink.send(icmp_packet(FAR, router.addresses[1], Echo(1, 1, b"hi")).encode())
    uplink.send(icmp_packet(FAR, router.addresses[1], RouterSolicitation()).encode())
    uplink.send(b"junk")
    await asyncio.sleep(0.1)
    assert went_up == [icmp_packet(router.addresses[1], FAR, Echo(1, 1, b"hi", reply=True), 64)]
    assert router.statistics().drops == {"nd_not_from_link": 1, "ipv6_truncated": 1}


async def test_an_uplinks_address_cannot_be_registered_nor_a_registered_one_claimed(border):
    _, uplink, peer, _ = border
    assert (await peer.register(NEAR)).registration.status == 1
    with pytest.raises(OSError, match="in use on the link"):
        uplink.set_addresses([HOST])


async def test_an_uplink_that_watches_the_backlog_keeps_it_short(segment, border):
    _, uplink, _, _ = border
    for _ in range(200):
        await uplink.wait_backlog(below=2)
        uplink.send(udp_packet(FAR, HOST).encode())
        assert uplink.backlog <= 2
    await uplink.wait_backlog(below=1)
    assert len(segment.sent(UdpMessage)) == 200


async def test_a_host_learns_the_path_mtu(segment, border):
    _, uplink, _, went_up = border
    host = await segment.host(2)
    sock = host.udp()

    async def sizes():
        went_up.clear()
        await sock.sendto(bytes(1400), (FAR, 7))
        await asyncio.sleep(0.1)
        return [packet.size for packet in went_up]

    assert await sizes() == [1448]
    for mtu in 1000, 1300:
        too_big = ErrorMessage(2, 0, mtu, went_up[0].encode()[:1000])
        uplink.send(icmp_packet(FAR, host.addresses[1], too_big).encode())
    with pytest.raises(OSError, match=FAR) as caught:
        await sock.recvfrom()
    assert caught.value.errno == errno.EMSGSIZE
    assert await sizes() == [1296, 208]
    assert went_up[0].destination == packed(FAR)
    await asyncio.sleep(600)
    assert await sizes() == [1448]


async def test_one_uplink_at_a_time_and_only_on_a_router(segment, border):
    router, uplink, _, _ = border
    with pytest.raises(OSError, match="already has an uplink"):
        router.open_uplink(print)
    waiting = asyncio.create_task(uplink.wait_backlog(below=0))
    await asyncio.sleep(0)
    uplink.close()
    with pytest.raises(ClosedError):
        await waiting
    with pytest.raises(OSError, match="no route"):
        await router.ping(FAR)
    router.open_uplink(print).close()
    with pytest.raises(SettingsError, match="only a router"):
        (await segment.node(2)).open_uplink(print)
