"""Address resolution, unreachability detection, routers and Redirects."""

import asyncio
import errno

import pytest

from aiolobac import LinkEventKind
from aiolobac.ipv6.wire.nd import NeighborAdvertisement, NeighborSolicitation, Redirect
from aiolobac.ipv6.wire.options import TargetLinkAddress
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import link_local, link_option, now, packed, prefix_option

FAR = "2001:db8::1"


def advertise(peer, target, mac=None, to=2, **flags):
    options = (link_option(mac or peer.mac, TargetLinkAddress),)
    message = NeighborAdvertisement(packed(target), options=options, **flags)
    peer.send_icmp(message, link_local(to), source=target, to=to)


def states(node):
    return {str(each.address): (each.link_address, each.state) for each in node.neighbors}


@pytest.fixture
async def host(segment):
    node = await segment.node(2, router_discovery=False)
    await node.wait_joined()
    return node


async def test_a_mac_derived_link_local_address_needs_no_solicitation(segment, host):
    other = await segment.node(79, router_discovery=False)
    assert str(other.link_local) == "fe80::ff:fe00:4f"
    await host.ping("fe80::ff:fe00:4f")
    await asyncio.sleep(100)
    assert [(sent.sender, sent.receiver) for sent in segment.log] == [(2, 79), (79, 2)]


async def test_any_other_address_is_resolved_and_then_watched(segment, host):
    peer, sock = segment.peer(9), host.udp()
    await sock.sendto(b"one", ("fe80::1234", 7))
    await asyncio.sleep(0.1)
    (asked,) = segment.log
    assert (asked.receiver, str(asked.destination)) == (255, "ff02::1:ff00:1234")
    assert states(host) == {"fe80::1234": (None, "incomplete")}
    advertise(peer, "fe80::1234", solicited=True)
    await asyncio.sleep(0.1)
    assert peer.heard[-1].message.data == b"one"
    assert states(host) == {"fe80::1234": (b"\x09", "reachable")}
    await asyncio.sleep(46)
    assert states(host) == {"fe80::1234": (b"\x09", "stale")}
    start = now()
    await sock.sendto(b"two", ("fe80::1234", 7))
    assert states(host) == {"fe80::1234": (b"\x09", "delay")}
    await asyncio.sleep(13)
    probes = segment.sent(NeighborSolicitation, since=start)
    assert [(round(sent.time - start), sent.receiver) for sent in probes] == [
        (5, 9),
        (6, 9),
        (8, 9),
    ]
    assert states(host) == {}


async def test_only_an_overriding_advertisement_moves_a_neighbor(segment, host):
    peer = segment.peer(9)
    advertise(peer, "fe80::1234", override=True)
    assert states(host) == {}
    await host.udp().sendto(b"", ("fe80::1234", 7))
    advertise(peer, "fe80::1234", solicited=True)
    advertise(peer, "fe80::1234", mac=10, solicited=True)
    assert states(host) == {"fe80::1234": (b"\x09", "stale")}
    advertise(peer, "fe80::1234", mac=10, override=True)
    assert states(host) == {"fe80::1234": (b"\x0a", "stale")}


async def test_a_solicitation_is_answered_with_the_option_of_rfc_8163(segment, host):
    peer = segment.peer(9)
    message = NeighborSolicitation(host.link_local.packed, options=(link_option(9),))
    peer.send_icmp(message, "ff02::1:ff00:2", source="fe80::1234")
    await asyncio.sleep(0.1)
    (answer,) = peer.heard
    assert (answer.receiver, str(answer.destination)) == (9, "fe80::1234")
    assert answer.packet.payload[4] == 0x60
    assert answer.packet.payload[24:] == bytes.fromhex("0201 0002 0000 0000")


async def test_an_absent_neighbor_fails_each_datagram(segment, host):
    sock = host.udp()
    for _ in range(2):
        await sock.sendto(bytes(3000), ("fe80::dead", 7))
    for _ in range(2):
        with pytest.raises(OSError, match=r"\[fe80::dead\]:7") as caught:
            await sock.recvfrom()
        assert caught.value.errno == errno.EHOSTUNREACH
    assert host.statistics().drops == {"nd_unreachable": 2}
    with pytest.raises(OSError, match="fe80::dead"):
        await host.ping("fe80::dead", timeout=10)


@pytest.mark.parametrize("size", [10, 60000])
async def test_bursts_to_unresolved_neighbors_lose_nothing(segment, size):
    sender = await segment.host(2, addresses="fd00::2")
    sockets = [(await segment.host(mac, addresses=f"fd00::{mac}")).udp(7) for mac in (3, 4, 5)]
    numbers = range(100 if size == 10 else 10)

    async def burst(mac):
        sock = sender.udp()
        for number in numbers:
            await sock.sendto(bytes([number]) * size, (f"fd00::{mac}", 7))

    await asyncio.gather(*map(burst, (3, 4, 5)))
    for sock in sockets:
        assert [(await sock.recvfrom())[0][0] for _ in numbers] == list(numbers)
    assert "link_queue_full" not in sender.statistics().drops


async def test_a_dead_neighbor_blocks_no_other(segment, host):
    live = (await segment.node(3)).udp(7)
    transport, _ = await host.create_datagram_endpoint(asyncio.DatagramProtocol)
    for _ in range(100):
        transport.sendto(b"lost", ("fe80::dead", 7))
    transport.sendto(b"through", (link_local(3), 7))
    assert (await asyncio.wait_for(live.recvfrom(), 0.1))[0] == b"through"


async def test_a_ring_that_slows_or_stops_is_no_dead_neighbor(segment, host):
    peer = segment.peer(9)
    await host.udp().sendto(b"patient", ("fe80::1234", 7))
    await asyncio.sleep(0.5)
    segment.round_trip = 20
    await asyncio.sleep(100)
    segment.stations[2].report(LinkEventKind.PORT_LOST)
    await asyncio.sleep(1000)
    segment.stations[2].report(LinkEventKind.JOINED)
    await asyncio.sleep(30)
    advertise(peer, "fe80::1234", solicited=True)
    await asyncio.sleep(1)
    assert peer.heard[-1].message.data == b"patient"


async def test_an_on_link_prefix_is_honoured_until_it_is_withdrawn(segment):
    router = segment.peer(1)
    router.act_as_router()
    host = await segment.node(2)
    await host.wait_joined()
    router.advertise(prefix_option(on_link=True))
    await host.wait_address()
    await host.udp().sendto(b"", ("fd00:b::9", 7))
    await asyncio.sleep(0.1)
    assert str(segment.log[-1].destination) == "ff02::1:ff00:9"
    router.advertise(prefix_option(valid=0, preferred=0, on_link=True))
    await host.udp().sendto(b"", ("fd00:b::10", 7))
    await asyncio.sleep(0.1)
    assert (segment.log[-1].receiver, str(segment.log[-1].destination)) == (1, "fd00:b::10")


@pytest.fixture
async def two_routers(segment):
    routers = segment.peer(1), segment.peer(5)
    host = await segment.node(2)
    await host.wait_joined()
    for router in routers:
        router.act_as_router()
        router.advertise(prefix_option())
    await asyncio.sleep(1)
    sock = host.udp()

    async def first_hop():
        await sock.sendto(b"", (FAR, 7))
        await asyncio.sleep(0.1)
        return segment.sent(UdpMessage)[-1].receiver

    assert await first_hop() == 1
    return host, *routers, first_hop


async def test_a_dead_router_is_replaced_within_a_minute(two_routers):
    host, first, _, first_hop = two_routers
    first.react, start = lambda sent: None, now()
    while await first_hop() == 1:
        assert now() - start < 60
        await asyncio.sleep(1)
    assert [router.address for router in host.routers] == [link_local(5)]


@pytest.mark.parametrize("how", ["lifetime 0", "expiry", "no longer a router"])
async def test_a_router_that_steps_down_is_replaced(two_routers, how):
    _, first, _, first_hop = two_routers
    if how == "no longer a router":
        advertise(first, first.address)
    else:
        first.advertise(lifetime=0 if how == "lifetime 0" else 2)
        await asyncio.sleep(2.1)
    assert await first_hop() == 5


async def test_only_the_first_hop_may_redirect(two_routers):
    host, first, second, first_hop = two_routers
    redirect = Redirect(second.address.packed, packed(FAR))
    second.send_icmp(redirect, host.addresses[1], to=2)
    assert await first_hop() == 1
    assert host.statistics().drops == {"nd_redirect_not_first_hop": 1}
    first.send_icmp(redirect, host.addresses[1], to=2)
    assert await first_hop() == 5


async def test_a_redirect_to_a_dead_neighbor_is_forgotten(two_routers):
    host, first, _, first_hop = two_routers
    redirect = Redirect(packed(FAR), packed(FAR), options=(link_option(9, TargetLinkAddress),))
    first.send_icmp(redirect, host.addresses[1], to=2)
    assert await first_hop() == 9
    await asyncio.sleep(13)
    assert await first_hop() == 1


@pytest.mark.parametrize("ghc", [False, True])
async def test_ghc_goes_only_on_request_and_only_to_those_who_announce_it(segment, ghc):
    host = await segment.node(2, ghc=ghc, router_discovery=False)
    able = (await segment.node(3, router_discovery=False)).udp(7)
    segment.peer(9)
    sock = host.udp()
    for _ in range(2):
        for destination in link_local(3), link_local(9), "ff02::1":
            await sock.sendto(bytes(200), (destination, 7))
        await asyncio.sleep(1)
    shrunk = [sent.receiver for sent in segment.sent(UdpMessage) if len(sent.msdu) < 100]
    assert shrunk == ([3] if ghc else [])
    assert [(await able.recvfrom())[0] for _ in range(4)] == [bytes(200)] * 4
