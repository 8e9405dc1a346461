"""Our router, with our hosts and with scripted ones."""

import asyncio
import errno
from ipaddress import IPv6Address, IPv6Network
from itertools import groupby
from random import Random

import pytest

from aiolobac import LinkEventKind, SettingsError, open_lobac
from aiolobac.ipv6.wire.nd import (
    NeighborSolicitation,
    Redirect,
    RouterAdvertisement,
    RouterSolicitation,
)
from aiolobac.ipv6.wire.options import (
    BorderRouter,
    Capabilities,
    ContextInformation,
    Mtu,
    PrefixInformation,
    SourceLinkAddress,
)
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import PREFIX, link_local, link_option, now, prefix_option

NEW_PREFIX = "2001:db8:1::/64"
SECRET = bytes(range(16))
DAY = 86400


def registered(router):
    return {
        str(each.address): each.link_address[0]
        for each in router.neighbors
        if each.state == "registered"
    }


def context_history(segment, identifier):
    """When each state of a context was first advertised."""
    seen = [
        (sent.time, (str(option.prefix), option.compress, option.lifetime > 0))
        for sent in segment.sent(RouterAdvertisement)
        for option in sent.message.find_all(ContextInformation)
        if option.identifier == identifier
    ]
    return [next(group) for _, group in groupby(seen, key=lambda item: item[1])]


async def test_a_solicitation_is_answered_by_unicast_with_all_that_a_host_needs(segment):
    router = await segment.router(mtu=1400)
    await asyncio.sleep(30)
    peer = segment.peer(9)
    peer.send_icmp(RouterSolicitation(options=(link_option(9),)), "ff02::2")
    await asyncio.sleep(1)
    (answer,) = peer.heard
    assert (answer.receiver, answer.source, answer.destination) == (9, link_local(1), link_local(9))
    find = answer.message.find
    assert find(PrefixInformation) == prefix_option(on_link=False, autonomous=True)
    assert find(ContextInformation) == ContextInformation(0, IPv6Network(PREFIX), True, 1800)
    assert find(BorderRouter).address == router.addresses[1].packed
    assert (find(Mtu).mtu, find(SourceLinkAddress)) == (1400, link_option(1))
    assert find(Capabilities).ghc


async def test_static_contexts_are_advertised_too(segment):
    await segment.router(contexts={0: "2001:db8::/32", 3: "2001:db8::1/128"})
    host = await segment.host(2)
    assert {key: str(context.prefix) for key, context in host.contexts.items()} == {
        0: "2001:db8::/32",
        1: PREFIX,
        3: "2001:db8::1/128",
    }


async def test_a_duplicate_is_refused_at_the_link_address_that_asked(segment):
    router = await segment.router()
    first, second = segment.peer(8), segment.peer(9)
    assert (await first.register("fd00:b::8")).registration.status == 0
    for owner, lifetime in (None, 600), (b"anything", 600), (None, 0):
        answer = await second.register("fd00:b::8", owner=owner, lifetime=lifetime)
        assert answer.registration.status == 1
        assert (answer.receiver, answer.destination) == (9, link_local(9))
    for address in router.addresses[1], "fd00:b::":
        assert (await second.register(address)).registration.status == 1
    assert registered(router) == {"fd00:b::8": 8}


async def test_n10_a_full_registry_evicts_nobody(segment):
    router = await segment.router(router={"prefix": PREFIX, "max_registrations": 2})
    peer = segment.peer(9)

    async def status(address, **fields):
        return (await peer.register(f"fd00:b::{address}", **fields)).registration.status

    assert [await status(number) for number in (1, 2, 3, 1)] == [0, 0, 2, 0]
    assert await status(4, lifetime=0) == 0
    assert set(registered(router)) == {"fd00:b::1", "fd00:b::2"}
    assert [await status(2, lifetime=0), await status(3)] == [0, 0]
    await asyncio.sleep(601)
    assert registered(router) == {}
    assert await status(5) == 0


async def test_the_extended_option_registers_its_target(segment):
    router = await segment.router()
    peer, owner = segment.peer(9), bytes(range(32))
    for address in link_local(9), "fd00:b::9":
        answer = await peer.register(address, owner=owner, transaction=240, reachability=True)
        assert answer.destination == link_local(9)
        assert answer.message.target == IPv6Address(address).packed
        option = answer.registration
        assert (option.status, option.owner, option.transaction) == (0, owner, 240)
    assert registered(router)["fd00:b::9"] == 9
    other = await segment.peer(8).register("fd00:b::9", transaction=1)
    assert (other.registration.status, other.destination) == (1, link_local(8))


async def test_an_address_of_another_prefix_is_refused(segment):
    await segment.router()
    assert (await segment.peer(9).register("2001:db8::9")).registration.status == 8


async def test_hosts_are_redirected_to_each_other(segment):
    router = await segment.router()
    one, two = await segment.host(2), await segment.host(3)
    hop_limits = [(await one.ping_all(two.addresses[1]))[0].hop_limit for _ in range(2)]
    assert hop_limits == [63, 64]
    assert [sent.receiver for sent in segment.sent(Redirect)] == [2, 3]
    assert router.statistics().packets_forwarded == 2
    assert all(sent.receiver != 255 for sent in segment.sent(NeighborSolicitation))


async def test_redirects_can_be_turned_off(segment):
    router = await segment.router(router={"prefix": PREFIX, "redirects": False})
    one, two = await segment.host(2), await segment.host(3)
    for _ in range(2):
        await one.ping(two.addresses[1])
    assert router.statistics().packets_forwarded == 4


@pytest.mark.parametrize(
    ("destination", "number"),
    [("fd00:b::dead", errno.EHOSTUNREACH), ("2001:db8::1", errno.ENETUNREACH)],
)
async def test_what_cannot_be_forwarded_fails_at_once(segment, destination, number):
    for node in await segment.router(), await segment.host(2):
        with pytest.raises(OSError, match=destination) as caught:
            await node.ping(destination)
        assert caught.value.errno == number


@pytest.mark.parametrize(("iid", "address_octets"), [("stable", 16), ("mac", 0)])
async def test_udp_under_a_context_has_the_smallest_header(segment, iid, address_octets):
    await segment.router()
    one, two = await segment.host(2, iid=iid), await segment.host(3, iid=iid)
    await asyncio.sleep(4)
    await one.ping(two.addresses[1])
    two.udp(0xF0B2)
    await one.udp(0xF0B1).sendto(b"", (two.addresses[1], 0xF0B2))
    await asyncio.sleep(0.1)
    iphc, udp = 2, 1 + 1 + 2
    assert [len(sent.msdu) for sent in segment.sent(UdpMessage)] == [iphc + address_octets + udp]


async def test_n6_a_host_that_reboots_is_reachable_at_once(segment):
    router = await segment.router()
    address = (await segment.host(2, secret=SECRET)).addresses[1]
    segment.power_off(2)
    start = now()
    assert (await segment.host(2, secret=SECRET)).addresses[1] == address
    await router.ping(address)
    assert now() - start < 1


@pytest.mark.parametrize(("announcements_lost", "within"), [(False, 2), (True, 361)])
async def test_n7_hosts_come_back_after_the_router_reboots(segment, announcements_lost, within):
    await segment.router()
    hosts = [await segment.host(mac) for mac in range(2, 10)]
    segment.power_off(1)
    segment.lose = lambda sent: announcements_lost and sent.receiver == 255
    router = await segment.router()
    await asyncio.sleep(within)
    assert set(registered(router)) == {str(host.addresses[1]) for host in hosts}


async def test_n7_a_forgotten_host_that_sends_is_reminded(segment):
    await segment.router()
    host = await segment.host(2)
    segment.power_off(1)
    segment.lose = lambda sent: sent.receiver == 255
    router = await segment.router()
    await asyncio.sleep(20)
    await host.udp().sendto(b"", ("fd00:b::3", 7))
    await asyncio.sleep(2)
    await router.ping(host.addresses[1])


async def test_a_router_that_was_cut_off_announces_itself_when_it_rejoins(segment):
    host = await segment.node(2)
    segment.lose = lambda sent: True
    await segment.router()
    await asyncio.sleep(100)
    segment.lose = lambda sent: False
    segment.stations[1].report(LinkEventKind.JOINED)
    await asyncio.wait_for(host.wait_address(), 1)


async def test_a_restart_with_another_prefix_takes_the_old_addresses_out_of_use(segment):
    async with open_lobac(segment, mac=1, router=PREFIX):
        one, two = await segment.host(2), await segment.host(3)
        await asyncio.sleep(10)
    assert one.routers == ()
    await one.ping(two.addresses[1])  # directly, while there is no router
    await segment.router(router=NEW_PREFIX)
    await asyncio.sleep(5)
    for host in one, two:
        (address,) = host.addresses[1:]
        assert address in IPv6Network(NEW_PREFIX)
    await one.ping(two.addresses[1])


async def test_renumbering_follows_the_context_life_cycle(segment):
    router = await segment.router()
    host = await segment.host(2)
    old = host.addresses[1]
    await asyncio.sleep(100)
    start = now()
    router.renumber(NEW_PREFIX)
    await asyncio.sleep(2)
    assert host.addresses[1] in IPv6Network(NEW_PREFIX)
    await asyncio.sleep(7100)
    await router.ping(old)
    await asyncio.sleep(110)
    assert len(host.addresses) == len(router.addresses) == len(registered(router)) + 1 == 2

    def since_start(identifier):
        history = context_history(segment, identifier)
        return [(round(time - start), *state) for time, state in history if time >= start]

    assert [state[1] for _, state in context_history(segment, 0)[:2]] == [False, True]
    assert since_start(0) == [
        (0, PREFIX, False, True),
        (1800, PREFIX, False, False),
        (2100, NEW_PREFIX, False, True),
        (2400, NEW_PREFIX, True, True),
    ]
    assert since_start(1) == [
        (0, NEW_PREFIX, False, True),
        (300, NEW_PREFIX, True, True),
        (2400, NEW_PREFIX, False, True),
        (4200, NEW_PREFIX, False, False),
    ]
    assert list(host.contexts) == [0]


async def test_renumbering_again_and_again_garbles_nothing(segment):
    router = await segment.router()
    one, two = await segment.host(2), await segment.host(3)
    rng = Random(1)
    for _ in range(40):
        prefix = f"fd00:{rng.randrange(20):x}::/64"
        router.renumber(prefix)
        await asyncio.sleep(rng.choice([10, 10, 200, 1000]))
        assert one.addresses[1] in IPv6Network(prefix)
        await one.ping(two.addresses[1])
    await asyncio.sleep(DAY)
    assert (len(one.addresses), list(one.contexts), list(router.contexts)) == (2, [0], [0])


async def test_only_a_router_renumbers_and_only_to_a_64(segment):
    with pytest.raises(SettingsError, match="only a router"):
        (await segment.node(2)).renumber(NEW_PREFIX)
    with pytest.raises(SettingsError, match="must be a /64"):
        (await segment.router()).renumber("fd00::/48")


async def test_n8_seven_days_with_a_renumbering(segment, caplog):
    """One in fifty ND messages is lost."""
    router = await segment.router()
    hosts = [await segment.host(mac, temporary_addresses=mac == 3) for mac in (2, 3)]
    rng = Random(7)
    segment.lose = lambda sent: sent.packet.hop_limit == 255 and rng.random() < 0.02
    await asyncio.sleep(10)
    for step in range(7 * DAY // 600):
        if step == 3 * DAY // 600:
            router.renumber(NEW_PREFIX)
            await asyncio.sleep(30)
        for host in hosts:
            assert host.routers
            assert set(map(str, host.addresses[1:])) <= set(registered(router))
            assert any(context.compress for context in host.contexts.values()) or step == 432
        await hosts[step % 2].ping(hosts[step % 2 - 1].addresses[1])
        segment.log.clear()
        await asyncio.sleep(600)
    assert not caplog.records
    for node in router, *hosts:
        assert all(address in IPv6Network(NEW_PREFIX) for address in node.addresses[1:])
        assert not [reason for reason in node.statistics().drops if reason.startswith("iphc")]


async def test_a_second_router_with_other_contexts_is_reported(segment, caplog):
    await segment.router()
    await asyncio.sleep(1)
    segment.peer(9).advertise(ContextInformation(0, IPv6Network(NEW_PREFIX), True, 600))
    assert "fe80::ff:fe00:9 advertises context 0 as 2001:db8:1::/64" in caplog.text


async def test_nobody_is_given_up_while_32_stations_fill_a_ring_of_9600(segment, caplog):
    """A station then sends once in 51 s, and the router has an answer queued for every host."""
    router = await segment.router()
    hosts = [await segment.host(mac) for mac in range(2, 33)]
    await asyncio.sleep(60)
    segment.delay, segment.round_trip = 51, 153

    async def talk(host, neighbor):
        neighbor.udp(9)
        sock = host.udp()
        for _ in range(12):
            await sock.sendto(b"", (neighbor.addresses[1], 9))
            await asyncio.sleep(1800)

    await asyncio.gather(*map(talk, hosts, hosts[1:] + hosts[:1]))
    assert not caplog.records
    assert len(registered(router)) == len(hosts)
    assert all(host.routers and "nd_unreachable" not in host.statistics().drops for host in hosts)
