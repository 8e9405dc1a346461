"""RIOT's neighbour discovery, from its own frames, and addresses that nobody has registered."""

import asyncio
import json
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network

import pytest

from aiolobac.ipv6.wire.icmp import ErrorMessage
from aiolobac.ipv6.wire.nd import NeighborSolicitation, RouterAdvertisement, RouterSolicitation
from aiolobac.ipv6.wire.options import BorderRouter, SourceLinkAddress
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.lobac import decode_msdu
from tests.support.needs import VECTORS
from tests.support.segment import BROADCAST, link_option, now, prefix_option, udp_packet

PREFIX, FAR = "aaaa::/64", "2001:db8::1"
ABRO = BorderRouter(bytes(16), 1, 7200)
CASES = json.loads((VECTORS / "riot_nd.json").read_text())


def replay(peer, name):
    (case,) = [case for case in CASES if case["name"].startswith(name)]
    assert case["src_mac"] == peer.mac
    contexts = {0: Context(IPv6Network(PREFIX))}
    packet = decode_msdu(bytes.fromhex(case["msdu"]), peer.mac, case["dst_mac"], contexts)
    peer.send(Packet.parse(packet), case["dst_mac"])


def riot_option(mac):
    return SourceLinkAddress(bytes([mac, 0, 0, 0, 0, 0]))


def layouts(segment, *, by, to, since=0):
    """The first two octets of each link-layer address option sent."""
    return [
        option.body[:2].hex() if (option := sent.message.find(SourceLinkAddress)) else None
        for sent in segment.sent(RouterAdvertisement | NeighborSolicitation, by=by, since=since)
        if sent.receiver == to
    ]


@pytest.fixture
async def router(segment):
    router = await segment.router(1, PREFIX)
    await asyncio.sleep(30)
    return router


async def test_riot_registers_with_us_and_is_answered_in_its_own_layout(segment, router):
    riot = segment.peer(3)
    replay(riot, "router-solicitation")
    await asyncio.sleep(1)
    replay(riot, "registration")
    await segment.host(4)
    assert layouts(segment, by=1, to=3) == ["0100"]
    assert [sent.registration.status for sent in riot.heard if sent.registration] == [0]
    assert (IPv6Address("aaaa::ff:fe00:3"), b"\3") in [
        (neighbor.address, neighbor.link_address) for neighbor in router.neighbors
    ]
    assert {*layouts(segment, by=1, to=4), *layouts(segment, by=1, to=BROADCAST)} == {"0001"}
    assert not router.statistics().drops


async def test_we_register_with_riot(segment):
    riot, host = segment.peer(2), await segment.node(1)
    riot.act_as_router()
    await asyncio.sleep(1)
    replay(riot, "router-advertisement")
    assert await asyncio.wait_for(host.wait_address(), 1) in IPv6Network(PREFIX)
    assert layouts(segment, by=1, to=2) == ["0100"]
    assert host.routers[0].link_address == b"\2"


@pytest.mark.parametrize("is_riot", [False, True])
async def test_a_router_at_station_0_shows_its_layout_only_by_silence(segment, is_riot):
    peer, host = segment.peer(0), await segment.node(5)
    peer.act_as_router()
    answer, understood = peer.react, riot_option(5) if is_riot else link_option(5)
    peer.react = lambda sent: understood in getattr(sent.message, "options", ()) and answer(sent)
    peer.advertise(prefix_option(), ABRO, lifetime=9000)
    await asyncio.wait_for(host.wait_address(), 30)
    await asyncio.sleep(400)
    assert layouts(segment, by=5, to=0) == (
        ["0005"] * 3 + ["0500"] * 2 if is_riot else ["0005"] * 2
    )


@pytest.mark.parametrize(
    ("station", "body", "answered"),
    [
        (0, "000000000000", ["0001"]),
        (254, "fe0000000000", ["0100"]),
        (3, "040000000000", []),  # not the frame's source
        (3, "030300000000", []),
        (3, "ff0000000000", []),
        (3, "0300" + "00" * 12, []),
        (255, "ff0000000000", []),
    ],
)
async def test_the_other_layout_must_name_the_frames_source(
    segment, router, station, body, answered
):
    started, option = now(), SourceLinkAddress(bytes.fromhex(body))
    segment.peer(station).send_icmp(RouterSolicitation(options=(option,)), "ff02::2")
    await asyncio.sleep(1)
    assert layouts(segment, by=1, to=station, since=started) == answered
    assert router.statistics().drops["nd_link_address"] == (not answered)


async def test_a_station_that_changes_its_stack_is_answered_by_the_rfc_again(segment, router):
    peer = segment.peer(3)
    for option in riot_option(3), link_option(3):
        peer.send_icmp(RouterSolicitation(options=(option,)), "ff02::2")
        await asyncio.sleep(1)
    assert layouts(segment, by=1, to=3) == ["0100", "0001"]


@pytest.mark.parametrize("count", [1, 5])
async def test_no_multicast_leaves_riot_thinking_that_the_router_is_station_0(
    segment, router, count
):
    peers = [segment.peer(mac) for mac in range(3, 3 + count)]
    for peer in peers:
        peer.send_icmp(RouterSolicitation(options=(riot_option(peer.mac),)), "ff02::2")
        await asyncio.sleep(1)
    started = now()
    await asyncio.sleep(1300)
    assert set(layouts(segment, by=1, to=BROADCAST, since=started)) == {
        "0001" if count == 1 else None
    }
    for peer in peers:
        options = [sent.message.find(SourceLinkAddress) for sent in peer.heard if sent.sender == 1]
        assert [option for option in options if option][-1] == riot_option(1)


async def test_a_probe_of_a_stranger_has_no_layout_to_misread(segment):
    host, peer = await segment.node(1, ghc=True), segment.peer(3)
    await host.udp().sendto(b"?", (str(peer.address), 7))
    await asyncio.sleep(1)
    assert layouts(segment, by=1, to=3) == [None]


@pytest.mark.parametrize("mac", [0, 3, 200])
async def test_an_address_made_from_the_mac_needs_no_registration(segment, router, mac):
    peer, address, left = segment.peer(mac), f"aaaa::ff:fe00:{mac:x}", []
    uplink = router.open_uplink(left.append)
    uplink.send(udp_packet(FAR, address).encode())
    for _ in range(20):
        peer.send(udp_packet(address, FAR), 1)
        await asyncio.sleep(5)
    segment.peer(9).send(udp_packet(address, FAR), 1)
    await asyncio.sleep(1)
    assert [sent.receiver for sent in segment.sent(UdpMessage, by=1)] == [mac]
    assert left == [replace(udp_packet(address, FAR), hop_limit=63).encode()] * 20
    assert router.statistics().drops == {"forward_spoofed_source": 1}
    assert len(layouts(segment, by=1, to=mac)) == 1  # in case it has only missed our restart


@pytest.mark.parametrize("ending", ["ff", "1", "63", "103"])
async def test_no_such_address_is_everyone_or_ourselves_or_nobody(segment, router, ending):
    left, started = [], now()
    router.open_uplink(left.append).send(udp_packet(FAR, f"aaaa::ff:fe00:{ending}").encode())
    await asyncio.sleep(1)
    assert [packet[40:42] for packet in left] == [b"\1\3"]
    assert not segment.sent(UdpMessage | ErrorMessage, since=started)


@pytest.mark.parametrize("temporary", [False, True])
@pytest.mark.parametrize(("version", "is_sending"), [(0, True), (0, False), (7, True)])
async def test_a_host_registers_again_within_a_minute_of_a_silent_restart(
    segment, version, is_sending, temporary
):
    """RIOT forgets its registrations, announces nothing, and still answers plain probes."""
    riot, registered = segment.peer(2), set()
    riot.act_as_router(lambda sent: registered.add(sent.source) or 0)
    host = await segment.node(1, temporary_addresses=temporary)
    riot.advertise(prefix_option(), BorderRouter(bytes(16), version, 0), lifetime=9000)
    await asyncio.sleep(5)
    sock, addresses = host.udp(), set(host.addresses[1:])
    assert len(addresses) == 1 + temporary
    for _ in range(20):
        registered.clear()
        restarted = now()
        while registered != addresses:
            assert now() - restarted < 50
            if is_sending:
                await sock.sendto(b"?", (FAR, 7))
            await asyncio.sleep(2)
    assert all(sent.registration for sent in segment.sent(NeighborSolicitation, by=1))
