"""A host's addresses, against a scripted router."""

import asyncio
import errno
import hmac
from ipaddress import IPv6Address, IPv6Network
from itertools import pairwise

import pytest

from aiolobac import Context, LinkEventKind, Problem, open_lobac
from aiolobac.ipv6.wire.nd import NeighborAdvertisement, NeighborSolicitation, RouterSolicitation
from aiolobac.ipv6.wire.options import (
    AddressRegistration,
    BorderRouter,
    ContextInformation,
    Mtu,
    SourceLinkAddress,
    TargetLinkAddress,
)
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import PREFIX, link_local, link_option, now, packed, prefix_option

SECRET = bytes(range(32))
BORDER = BorderRouter(packed("fd00:b::1"), 1, 7200)
FAR = "2001:db8:ffff::1"


@pytest.fixture
def router(segment):
    peer = segment.peer(1)
    peer.act_as_router()
    return peer


async def configured(segment, router, *options, **settings):
    host = await segment.node(2, **settings)
    await host.wait_joined()
    router.advertise(*(options or [prefix_option()]), BORDER)
    await asyncio.sleep(3)
    return host


async def source_used(segment, host, destination):
    async with host.udp() as sock:
        await sock.sendto(b"", (destination, 7))
    await asyncio.sleep(0.1)
    return segment.sent(UdpMessage)[-1].source


def registrations(segment, since=0.0):
    return [sent for sent in segment.sent(NeighborSolicitation, since=since) if sent.registration]


async def test_solicitations_back_off_to_one_a_minute(segment):
    await segment.node(2)
    await asyncio.sleep(400)
    sent = segment.sent()
    assert all(isinstance(each.message, RouterSolicitation) for each in sent)
    assert sent[0].time < 1
    assert (sent[0].receiver, str(sent[0].destination)) == (255, "ff02::2")
    assert sent[0].message.find(SourceLinkAddress).body == bytes.fromhex("000200000000")
    gaps = [later.time - earlier.time for earlier, later in pairwise(sent)]
    for gap, least in zip(gaps, [10, 10, 20, 40, 60, 60, 60], strict=False):
        assert least <= gap <= 1.1 * least
    assert len(gaps) >= 7


async def test_a_slow_ring_is_solicited_less_and_one_that_we_are_out_of_not_at_all(segment):
    segment.round_trip = 5
    host = await segment.node(2)
    await asyncio.sleep(3600)
    assert len(segment.log) < 3600 / 300 + 5
    segment.stations[2].report(LinkEventKind.PORT_LOST)
    await asyncio.sleep(3600)
    assert host.statistics().backlog == 0


async def test_the_search_speeds_up_as_soon_as_the_ring_does(segment):
    segment.round_trip = 30  # as the estimate can be after noise
    await segment.node(2)
    await asyncio.sleep(20)
    segment.round_trip = 0.1
    await asyncio.sleep(6)
    assert len(segment.sent(RouterSolicitation)) == 2


async def test_a_lost_registration_is_repeated_as_soon_as_the_ring_is_fast_again(segment, router):
    router.react = lambda sent: None
    segment.round_trip = 100
    host = await configured(segment, router)
    router.act_as_router()
    segment.round_trip = 0.1
    await asyncio.wait_for(host.wait_address(), 6)


async def test_rejoining_a_noisy_ring_does_not_restart_the_search_every_time(segment):
    await segment.node(2)
    for _ in range(300):
        await asyncio.sleep(2)
        segment.stations[2].report(LinkEventKind.JOINED)
    assert len(segment.log) < 28


async def test_the_stable_address_is_the_documented_hash(segment, router):
    host = await configured(segment, router, secret=SECRET)
    prefix = packed("fd00:b::")[:8]
    iid = hmac.digest(SECRET, prefix + b"\x02" + b"\0\0", "sha256")[-8:]
    assert host.addresses == (link_local(2), IPv6Address(prefix + iid))


async def test_identifiers_differ_between_prefixes(segment, router):
    host = await configured(segment, router, prefix_option(), prefix_option("2001:db8::/64"))
    _, first, second = host.addresses
    assert first.packed[8:] != second.packed[8:]


async def test_an_opaque_address_is_registered_with_our_eui64_and_link_address(segment, router):
    host = await configured(segment, router)
    (sent,) = registrations(segment)
    assert (sent.source, sent.destination, sent.receiver) == (host.addresses[1], router.address, 1)
    assert sent.registration == AddressRegistration(bytes.fromhex("020000fffe000002"), 900)
    assert sent.message.find(SourceLinkAddress) == link_option(2)
    assert host.routers[0].registered == host.addresses[1:]


async def test_mac_derived_and_static_addresses_on_request(segment, router):
    host = await configured(segment, router, iid="mac", addresses="fd00:b::5")
    assert set(map(str, host.addresses[1:])) == {"fd00:b::5", "fd00:b::ff:fe00:2"}
    assert len(registrations(segment)) == 2


async def test_autoconf_off_leaves_only_static_addresses(segment, router):
    host = await configured(segment, router, autoconf=False, addresses=["fd00:b::5"])
    assert host.addresses[1:] == (IPv6Address("fd00:b::5"),)


async def test_static_addresses_work_with_no_router(segment):
    one = await segment.host(2, addresses="fd00::2")
    await segment.host(3, addresses="fd00::3/64")
    await one.ping("fd00::3")
    with pytest.raises(OSError, match="no router") as caught:
        await one.ping(FAR)
    assert caught.value.errno == errno.ENETUNREACH


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        (prefix_option("fd00:b::/48"), "nd_prefix_length"),
        (prefix_option("fd00:b::/80"), "nd_prefix_length"),
        (prefix_option("fe80::/64"), "nd_prefix_reserved"),
        (prefix_option("ff02::/64"), "nd_prefix_reserved"),
        (prefix_option("::/64"), "nd_prefix_reserved"),
        (prefix_option(valid=10, preferred=11), "nd_prefix_lifetimes"),
        (prefix_option(autonomous=False), None),
        (prefix_option(valid=0, preferred=0), None),
    ],
)
async def test_only_a_sound_64_bit_prefix_gives_an_address(segment, router, option, reason):
    host = await configured(segment, router, option)
    assert host.addresses == (link_local(2),)
    assert host.statistics().drops == ({reason: 1} if reason else {})


async def test_n11_an_unregistered_address_is_no_source(segment, router):
    router.react = lambda sent: None
    host = await configured(segment, router)
    tentative = registrations(segment)[0].source
    sock = host.udp()
    for source in None, tentative:
        with pytest.raises(OSError, match="address") as caught:
            await sock.sendto(b"early", (FAR, 7), source=source)
        assert caught.value.errno == errno.EADDRNOTAVAIL
    assert await source_used(segment, host, "ff05::1") == link_local(2)
    router.act_as_router()
    assert await host.wait_address() == tentative
    assert await source_used(segment, host, FAR) == tentative


async def test_a_registrar_that_never_answers_is_dropped_and_gives_no_address(segment, router):
    router.react = lambda sent: None
    host = await configured(segment, router)
    await asyncio.sleep(60)
    assert (host.routers, host.addresses) == ((), (link_local(2),))
    assert segment.sent(RouterSolicitation, since=20)


@pytest.mark.parametrize("goodbye", [True, False])
async def test_losing_the_last_router_is_a_problem_until_one_is_back(segment, router, goodbye):
    host = await configured(segment, router)
    assert host.problems == []
    router.react = lambda sent: None
    if goodbye:
        router.advertise(lifetime=0)
    await asyncio.sleep(1 if goodbye else 400)
    reason = "no longer routes" if goodbye else "does not answer"
    assert host.problems == [Problem("ipv6", f"the router {router.address} {reason}")]
    router.act_as_router()
    router.advertise(prefix_option(), BORDER)
    await asyncio.sleep(1)
    assert host.problems == []


async def test_a_fixed_address_that_is_taken_is_a_problem(segment, router):
    router.act_as_router(lambda sent: int(str(sent.source) == "fd00:b::5"))
    host = await configured(segment, router, addresses="fd00:b::5")
    assert len(host.addresses) == 2
    assert host.problems == [Problem("ipv6", "our fixed address fd00:b::5 belongs to another node")]


async def test_a_duplicate_gets_a_new_identifier(segment, router, caplog):
    verdicts = [1, 1]
    router.act_as_router(lambda sent: verdicts.pop() if verdicts else 0)
    host = await configured(segment, router)
    tried = [sent.source for sent in registrations(segment)]
    assert len(set(tried)) == 3
    assert host.addresses[1:] == (tried[-1],)
    assert f"{tried[0]} belongs to another node" in caplog.text
    assert host.problems == []


async def test_duplicates_end_after_three_retries(segment, router, caplog):
    router.act_as_router(lambda sent: 1)
    host = await configured(segment, router)
    router.advertise(prefix_option(), BORDER)
    await asyncio.sleep(100)
    assert len(registrations(segment)) == 4
    assert host.addresses == (link_local(2),)
    assert "every address that we tried in fd00:b::/64 is taken" in caplog.text
    assert "we have no global address" in host.problems[0].message


async def test_a_late_second_refusal_does_not_cost_the_next_identifier(segment, router):
    taken = []

    def verdict(sent):
        taken.append(sent.source)
        return int(sent.source == taken[0])

    router.act_as_router(verdict)
    answer, loop = router.react, asyncio.get_running_loop()
    router.react = lambda sent: loop.call_later(1.5, answer, sent)
    host = await configured(segment, router)
    await host.wait_address()
    assert len(set(taken)) == 2


@pytest.mark.parametrize("status", [1, 2, 8])
@pytest.mark.parametrize("delay", [0.2, 3, 9])
async def test_a_repeated_refusal_is_not_held_against_another_address(
    segment, router, status, delay
):
    wrong, right = IPv6Address("fd00:a::1"), IPv6Address("fd00:b::2")
    router.act_as_router(lambda sent: status * (sent.source == wrong))
    answer, loop = router.react, asyncio.get_running_loop()

    def react(sent):
        for after in (0.1, delay) if sent.source == wrong else (delay + 0.1,):
            loop.call_later(after, answer, sent)

    router.react = react
    host = await configured(segment, router, addresses=[wrong, right], autoconf=False)
    await asyncio.sleep(20)
    assert host.routers[0].registered == host.addresses[1:] == (right,)
    assert host.statistics().drops["nd_registration_stale"] == 1


async def test_a_duplicate_is_withdrawn_from_the_other_routers(segment, router):
    host = await configured(segment, router)
    address = host.addresses[1]
    second = segment.peer(5)
    second.act_as_router(lambda sent: int(sent.source == address))
    second.advertise(prefix_option(), BORDER)
    await asyncio.sleep(3)
    assert address not in host.addresses
    withdrawn = [sent for sent in registrations(segment) if not sent.registration.lifetime]
    assert [(sent.receiver, sent.source) for sent in withdrawn] == [(1, address)]


@pytest.mark.parametrize("status", [2, 3, 9, 200])
async def test_a_refused_address_stays_unused_and_is_tried_again(segment, router, status, caplog):
    router.act_as_router(lambda sent: status)
    host = await configured(segment, router)
    await asyncio.sleep(200)
    assert host.addresses == (link_local(2),)
    assert len(registrations(segment)) == 4
    assert caplog.text.count("refuses to register") == 1
    assert "no router accepts our address" in host.problems[0].message
    router.act_as_router()
    await asyncio.wait_for(host.wait_address(), 61)
    assert host.problems == []


async def test_a_full_router_is_passed_over_for_one_with_room(segment, router):
    router.act_as_router(lambda sent: 2)
    host = await configured(segment, router)
    second = segment.peer(5)
    second.act_as_router()
    second.advertise(prefix_option(), BORDER)
    await host.wait_address()
    await source_used(segment, host, FAR)
    assert segment.sent(UdpMessage)[-1].receiver == 5


async def test_an_answer_for_another_owner_is_ignored(segment, router):
    router.react = lambda sent: None
    host = await configured(segment, router)
    option = AddressRegistration(bytes(8), 900)
    answer = NeighborAdvertisement(router.address.packed, True, True, options=(option,))
    router.send_icmp(answer, registrations(segment)[0].source, to=2)
    await asyncio.sleep(3)
    assert host.addresses == (link_local(2),)
    assert host.statistics().drops["nd_registration_not_ours"] == 1


@pytest.mark.parametrize("answers", [True, False])
async def test_a_router_that_ignores_registration_leads_to_detection(segment, router, answers):
    router.act_as_router(lambda sent: None)
    if not answers:
        router.react = lambda sent: None
    host = await segment.node(2)
    await host.wait_joined()
    router.advertise(prefix_option())
    address = await host.wait_address()
    (probe,) = [sent for sent in segment.sent(NeighborSolicitation) if sent.source.is_unspecified]
    assert probe.message == NeighborSolicitation(address.packed)
    assert probe.packet.destination == packed("ff02::1:ff00:0")[:13] + address.packed[13:]
    assert now() - probe.time >= 0.99


async def test_an_advertiser_that_does_not_forward_gives_an_address_and_no_storm(segment, router):
    def react(sent):
        if isinstance(sent.message, RouterSolicitation):
            router.advertise(prefix_option())
        elif sent.receiver == 1:
            answer = NeighborAdvertisement(router.address.packed, router=False, solicited=True)
            router.send_icmp(answer, sent.source, to=2)

    router.react = react
    host = await segment.host(2)
    await asyncio.sleep(600)
    assert host.routers == ()
    assert len(segment.sent(RouterSolicitation)) < 25


@pytest.mark.parametrize("rival", ["owns it", "is probing too"])
async def test_detection_finds_a_duplicate(segment, rival):
    other = segment.peer(9)

    def object_once(sent):
        if sent.source.is_unspecified:
            other.react, target = lambda sent: None, sent.message.target
            if rival == "owns it":
                options = (link_option(9, TargetLinkAddress),)
                other.send_icmp(NeighborAdvertisement(target, options=options), source=target)
            else:
                other.send_icmp(sent.message, sent.destination, source="::")

    other.react = object_once
    host = await segment.node(2)
    await host.wait_joined()
    other.advertise(prefix_option(), lifetime=0)
    address = await host.wait_address()
    first, second = (sent.message.target for sent in segment.sent(NeighborSolicitation, by=2))
    assert first != second == address.packed


async def test_we_defend_our_address(segment):
    await segment.host(2, addresses="fd00::2")
    late = await segment.node(3, addresses="fd00::2")
    await asyncio.sleep(10)
    assert late.addresses == (link_local(3),)


async def test_n9_a_deprecated_prefix_is_preferred_again(segment, router):
    old, new = "fd00:a::/64", "fd00:b::/64"
    host = await configured(segment, router, prefix_option(old), prefix_option(new))
    for preferred, expected in (3600, old), (0, new), (3600, old):
        router.advertise(prefix_option(old, preferred=preferred), BORDER)
        assert await source_used(segment, host, "fd00:a::99") in IPv6Network(expected)
        assert len(host.addresses) == 3


async def test_an_address_expires_but_no_advertisement_cuts_it_below_two_hours(segment, router):
    host = await configured(segment, router, prefix_option(valid=86400))
    router.advertise(prefix_option(valid=0, preferred=0), BORDER, lifetime=9000)
    await asyncio.sleep(7190)
    assert len(host.addresses) == 2
    await asyncio.sleep(20)
    assert len(host.addresses) == 1


async def test_infinite_lifetimes_do_not_run_out(segment, router):
    host = await configured(segment, router, prefix_option(valid=2**32 - 1, preferred=2**32 - 1))
    await asyncio.sleep(86400)
    assert len(host.addresses) == 2


async def test_the_source_matches_the_destination(segment, router):
    host = await configured(segment, router, prefix_option(), prefix_option("2001:db8:1::/64"))
    _, local, public = host.addresses
    assert await source_used(segment, host, "fd77::1") == local
    assert await source_used(segment, host, FAR) == public
    assert await source_used(segment, host, link_local(1)) == link_local(2)
    assert await source_used(segment, host, "ff02::fd") == link_local(2)
    assert await source_used(segment, host, "ff05::fd") in (local, public)


async def test_temporary_addresses_are_used_and_replaced_beside_the_stable_one(segment):
    router = await segment.router()
    host = await segment.host(2, temporary_addresses=True)
    await asyncio.sleep(1)
    stable, seen = host.addresses[1], set()
    for _ in range(4 * 6):
        source = await source_used(segment, host, router.addresses[1])
        seen.add(source)
        assert 3 <= len(host.addresses) <= 6
        for address in stable, source:
            (reply,) = await router.ping_all(address)
            assert reply.source == address
        await asyncio.sleep(4 * 3600)
    assert stable not in seen
    assert 4 <= len(seen) <= 7
    assert host.addresses[1] == stable


async def test_closing_deregisters_after_the_last_datagram(segment, router):
    async with open_lobac(segment, mac=2) as host:
        await host.wait_joined()
        router.advertise(prefix_option(), BORDER)
        address = await host.wait_address()
        for _ in range(5):
            await host.udp().sendto(b"last words", (FAR, 7))
    assert len(segment.sent(UdpMessage)) == 5
    last = segment.sent(by=2)[-1]
    assert (last.source, last.registration.lifetime) == (address, 0)


async def test_advertised_mtu_and_hop_limit_are_adopted(segment, router):
    host = await configured(segment, router)
    for advertised, expected in (1300, 1300), (1279, 1300), (9000, 1500), (1280, 1280):
        router.advertise(Mtu(advertised), hop_limit=17)
        assert host.mtu == expected
    await host.udp().sendto(bytes(1400), (FAR, 7))
    await asyncio.sleep(0.1)
    first, second = segment.log[-2:]
    assert (first.packet.size, first.packet.hop_limit, second.packet.hop_limit) == (1280, 17, 17)


async def test_a_host_asks_its_router_before_lifetimes_end_and_then_everyone(segment, router):
    context = ContextInformation(0, IPv6Network(PREFIX), True, 600)
    await configured(segment, router, prefix_option(), context)
    await asyncio.sleep(100)
    router.advertise()  # with no context in it, this must not put the question off
    await asyncio.sleep(400)
    asked = segment.sent(RouterSolicitation, since=5)
    assert [sent.receiver for sent in asked[:4]] == [1, 1, 1, 255]
    assert 360 <= asked[0].time <= 421


async def test_the_life_of_a_context(segment, router):
    prefix = IPv6Network("2001:db8::/48")
    host = await configured(segment, router, ContextInformation(5, prefix, False, 600))
    assert host.contexts == {5: Context(prefix, compress=False)}
    router.advertise(ContextInformation(5, prefix, True, 600), lifetime=1000)
    await asyncio.sleep(599)
    assert host.contexts == {5: Context(prefix, compress=True)}
    await asyncio.sleep(2000)
    assert host.contexts == {5: Context(prefix, compress=False)}
    await asyncio.sleep(2)
    assert host.contexts == {}
    router.advertise(ContextInformation(5, prefix, True, 600))
    router.advertise(ContextInformation(5, prefix, True, 0))
    assert host.contexts == {}


async def test_a_static_context_stays_but_is_not_used_against_a_router(segment, router, caplog):
    ours, theirs = IPv6Network(PREFIX), IPv6Network("2001:db8::/64")
    host = await configured(
        segment, router, ContextInformation(0, ours, True, 60), contexts={0: PREFIX}
    )
    await asyncio.sleep(10000)
    assert host.contexts == {0: Context(ours)}
    router.advertise(ContextInformation(0, theirs, True, 60))
    assert host.contexts == {0: Context(ours, compress=False)}
    assert "context 0 is fd00:b::/64 by our settings" in caplog.text
