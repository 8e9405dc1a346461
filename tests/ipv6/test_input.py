"""Extension headers, fragments, ICMPv6 errors, bad input and floods."""

# ruff: noqa: E501 (one case a line reads best)

import asyncio
import errno
import gc
import sys
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network
from random import Random

import pytest

from aiolobac.ipv6.wire.extension import FragmentHeader
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage, IcmpMessage
from aiolobac.ipv6.wire.nd import (
    NeighborAdvertisement,
    NeighborSolicitation,
    Redirect,
    RouterAdvertisement,
    RouterSolicitation,
)
from aiolobac.ipv6.wire.options import (
    AddressRegistration,
    ContextInformation,
    OpaqueOption,
    SourceLinkAddress,
)
from tests.support.segment import (
    icmp_packet,
    link_local,
    link_option,
    packed,
    prefix_option,
    udp_packet,
)

US, PEER = link_local(2), link_local(9)
UDP = udp_packet(PEER, US)
RA = RouterAdvertisement(1800, options=(prefix_option(),))
NS = NeighborSolicitation(US.packed)


@pytest.fixture
async def setup(segment):
    node = await segment.node(2)
    await asyncio.sleep(1)
    return node, node.udp(7), segment.peer(9)


async def errors_heard(peer):
    await asyncio.sleep(0.2)
    errors = [sent.message for sent in peer.heard if isinstance(sent.message, ErrorMessage)]
    return [(error.type, error.code, error.parameter) for error in errors]


def behind(next_header, headers, packet=UDP):
    return replace(packet, next_header=next_header, payload=bytes.fromhex(headers) + packet.payload)


def piece(packet, start, end=None, identification=1):
    header = FragmentHeader(packet.next_header, start, end is not None, identification)
    return replace(packet, next_header=44, payload=header.encode() + packet.payload[start:end])


def with_payload(packet, change):
    return replace(packet, payload=change(packet.payload))


@pytest.mark.parametrize(
    "packet",
    [
        behind(0, "3c00 0104 00000000  2b00 1e02 abcd 0000  1100 0300 00000000"),
        piece(UDP, 0),
        with_payload(UDP, lambda payload: payload + b"beyond the UDP length"),
    ],
)
async def test_harmless_headers_are_passed_over(setup, packet):
    _, sock, peer = setup
    peer.send(packet, to=2)
    assert (await asyncio.wait_for(sock.recvfrom(), 1))[0] == b"data"


GROUP_UDP = udp_packet(PEER, "ff02::1")
BIG = udp_packet(PEER, US, bytes(range(200)))


@pytest.mark.parametrize(
    ("packet", "reason", "error"),
    [
        (behind(60, "1100 5e04 00000000"), "ipv6_option", None),
        (behind(60, "1100 0000 9e02 0000"), "ipv6_option", (4, 2, 44)),
        (behind(0, "1100 de04 00000000"), "ipv6_option", (4, 2, 42)),
        (behind(60, "1100 9e04 00000000", GROUP_UDP), "ipv6_option", (4, 2, 42)),
        (behind(60, "1100 de04 00000000", GROUP_UDP), "ipv6_option", None),
        (behind(60, "1100 0105 00000000"), "ipv6_option_truncated", None),
        (behind(60, "11ff 0104 00000000"), "ipv6_extension_truncated", None),
        (behind(60, "3c00 0104 00000000" * 9), "ipv6_too_many_headers", None),
        (behind(60, "0000 0104 00000000 1100 0104 00000000"), "ipv6_hop_by_hop_misplaced", (4, 1, 40)),
        (behind(43, "1100 0001 00000000"), "ipv6_routing_type", (4, 0, 42)),
        (behind(6, ""), "ipv6_next_header", (4, 1, 6)),
        (behind(60, "fd00 0104 00000000"), "ipv6_next_header", (4, 1, 40)),
        (piece(BIG, 0, 12), "fragment_length", (4, 0, 4)),
        (behind(44, "1100 fff8 00000001"), "fragment_too_long", (4, 0, 42)),
        (piece(behind(60, "1100 0104 00000000"), 0, 8), "fragment_incomplete_chain", (4, 3, 0)),
        (piece(piece(UDP, 0), 0), "fragment_nested", None),
        (udp_packet(PEER, US, ports=(1, 8)), "udp_no_socket", (1, 4, 0)),
        (udp_packet(PEER, "ff02::1", ports=(1, 8)), "udp_no_socket", None),
        (with_payload(UDP, lambda udp: udp[:-1] + b"!"), "udp_checksum", None),
        (with_payload(UDP, lambda udp: udp[:-1]), "udp_length", None),
        (with_payload(UDP, lambda udp: udp[:7]), "udp_truncated", None),
        (udp_packet("ff02::1", US), "ipv6_source", None),
        (udp_packet("::", US), "ipv6_source", None),
        (udp_packet(US, US), "ipv6_own_source", None),
        (udp_packet(PEER, "::1"), "ipv6_destination", None),
        (udp_packet(PEER, "ff01::1"), "ipv6_destination", None),
        (udp_packet(PEER, "ff02::fd"), "ipv6_group_not_joined", None),
        (udp_packet(PEER, link_local(3)), "ipv6_not_ours", None),
        (icmp_packet(PEER, US, IcmpMessage(200, 0, bytes(4))), "icmp_unknown_type", None),
        (icmp_packet(PEER, US, Echo(1, 1, b"", reply=True)), "icmp_echo_unexpected", None),
        (icmp_packet(PEER, US, ErrorMessage(1, 4, 0, UDP.encode())), "icmp_error_not_ours", None),
        (behind(43, "3a00 0001 00000000", icmp_packet(PEER, US, ErrorMessage(1, 4))), "ipv6_routing_type", None),
        (icmp_packet(PEER, US, RA, hop_limit=254), "nd_hop_limit", None),
        (with_payload(icmp_packet(PEER, US, RA), lambda ra: ra[:-1] + b"!"), "icmp_checksum", None),
        (icmp_packet(PEER, US, replace(RA.to_icmp(), code=1)), "nd_code", None),
        (icmp_packet(PEER, US, IcmpMessage(134, 0, bytes(8))), "nd_truncated", None),
        (icmp_packet(PEER, US, IcmpMessage(134, 0, bytes(20))), "nd_option_length", None),
        (icmp_packet(PEER, US, IcmpMessage(134, 0, RA.to_icmp().body[:-8])), "nd_option_length", None),
        (icmp_packet(PEER, US, RouterAdvertisement(0, options=(OpaqueOption(34, bytes(6)),))), "nd_option_malformed", None),
        (icmp_packet("fd00::1", US, RA), "nd_source", None),
        (piece(icmp_packet(PEER, US, RA), 0), "nd_not_from_link", None),
        (icmp_packet(PEER, US, replace(RA, options=(link_option(255),))), "nd_link_address", None),
        (icmp_packet(PEER, US, replace(NS, options=(SourceLinkAddress(bytes(14)),))), "nd_link_address", None),
        (icmp_packet(PEER, US, NeighborSolicitation(packed("ff02::1"))), "nd_target", None),
        (icmp_packet(PEER, US, NeighborSolicitation(packed("fe80::7"))), "nd_target_not_ours", None),
        (icmp_packet("::", US, NS), "nd_destination", None),
        (icmp_packet("::", "ff02::1:ff00:2", replace(NS, options=(link_option(9),))), "nd_source", None),
        (icmp_packet(PEER, US, NeighborAdvertisement(packed("ff02::1"))), "nd_target", None),
        (icmp_packet(PEER, "ff02::1", NeighborAdvertisement(PEER.packed, solicited=True)), "nd_destination", None),
        (icmp_packet(PEER, US, NeighborAdvertisement(US.packed)), "nd_address_conflict", None),
        (icmp_packet(PEER, US, RouterSolicitation()), "nd_not_a_router", None),
        (icmp_packet("fd00::1", US, Redirect(PEER.packed, packed("fd00::2"))), "nd_source", None),
        (icmp_packet(PEER, US, Redirect(PEER.packed, packed("ff02::1"))), "nd_target", None),
        (icmp_packet(PEER, US, Redirect(packed("fd00::3"), packed("fd00::2"))), "nd_target", None),
    ],
)  # fmt: skip
async def test_bad_input_is_dropped_and_counted(setup, packet, reason, error):
    node, _, peer = setup
    peer.send(packet, to=2)
    assert await errors_heard(peer) == ([error] if error else [])
    statistics = node.statistics()
    assert (statistics.drops, statistics.datagrams_received) == ({reason: 1}, 0)
    assert node.routers == node.neighbors == ()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ((link_option(9), AddressRegistration(bytes(8), 60, status=1)), "nd_registration_invalid"),
        ((link_option(9), OpaqueOption(33, bytes(22))), "nd_registration_invalid"),
        ((AddressRegistration(bytes(8), 60),), None),
    ],
)
async def test_an_invalid_registration_registers_nothing(segment, options, reason):
    router, peer = await segment.router(2), segment.peer(9)
    peer.send_icmp(replace(NS, options=options), US, source="fd00:b::9", to=2)
    await asyncio.sleep(1)
    assert router.neighbors == ()
    assert router.statistics().drops == ({reason: 1} if reason else {})
    assert not any(sent.registration for sent in peer.heard)


FORGED_NS = icmp_packet(US, US, NS)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (udp_packet(US, "2001:db8::1", ports=(7, 9)), "forward_scope"),
        (with_payload(udp_packet(US, "2001:db8::1"), lambda udp: udp[:3]), "forward_scope"),
        (behind(60, "3a00 9e04 00000000", FORGED_NS), "ipv6_option"),
        (piece(FORGED_NS, 0, 16), "fragment_timeout"),
    ],
)
async def test_a_packet_forged_in_our_name_draws_no_error_to_ourselves(segment, packet, reason):
    router, peer = await segment.router(2), segment.peer(9)
    sock = router.udp(7)
    peer.send(packet, to=2)
    await asyncio.sleep(61)
    await sock.sendto(b"ours", (US, 7))
    await sock.sendto(b"and again", (US, 7))
    assert [(await sock.recvfrom())[0] for _ in range(2)] == [b"ours", b"and again"]
    statistics = router.statistics()
    assert (statistics.drops, statistics.icmp_errors_sent) == ({reason: 1}, 0)


async def test_a_link_broadcast_draws_no_error(setup):
    _, _, peer = setup
    peer.send(udp_packet(PEER, US, ports=(1, 8)), to=255)
    assert await errors_heard(peer) == []


async def test_errors_are_rate_limited_and_fit_the_minimum_mtu(setup):
    node, _, peer = setup
    for _ in range(100):
        peer.send(udp_packet(PEER, US, bytes(1400), ports=(1, 8)), to=2)
    assert len(await errors_heard(peer)) == 10
    assert {sent.packet.size for sent in peer.heard} == {1280}
    assert node.statistics().drops["icmp_rate_limited"] == 90


@pytest.mark.parametrize(
    ("kind", "code", "number"),
    [
        (1, 0, errno.ENETUNREACH),
        (1, 1, errno.EACCES),
        (1, 3, errno.EHOSTUNREACH),
        (1, 4, errno.ECONNREFUSED),
        (3, 0, errno.EHOSTUNREACH),
        (4, 1, errno.EPROTO),
        (100, 0, errno.EPROTO),
    ],
)
async def test_an_error_reaches_its_socket(setup, kind, code, number):
    _, sock, peer = setup
    quoted = piece(udp_packet(US, PEER, bytes(100), ports=(7, 9)), 0, 64).encode()[:60]
    peer.send_icmp(ErrorMessage(kind, code, 0, quoted), US, to=2)
    with pytest.raises(OSError, match=":9") as caught:
        await sock.recvfrom()
    assert caught.value.errno == number


@pytest.mark.parametrize("mtu", [1280, 1500])
async def test_datagrams_of_every_size_class_arrive_whole(segment, mtu):
    sock, receiver = (await segment.node(3, mtu=mtu)).udp(), (await segment.node(2)).udp(7)
    for size in 0, mtu - 48, mtu - 47, 4000, 65527:
        data = Random(size).randbytes(size)
        await sock.sendto(data, (US, 7))
        assert (await receiver.recvfrom())[0] == data
    assert max(sent.packet.size for sent in segment.log) == mtu


async def test_fragments_may_come_in_any_order_twice_and_behind_a_header(setup):
    node, sock, peer = setup
    for span in (160, None), (0, 80), (0, 80), (80, 160):
        peer.send(behind(0, "2c00 0104 00000000", piece(BIG, *span)), to=2)
    assert (await sock.recvfrom())[0] == bytes(range(200))
    assert node.statistics().drops == {"fragment_duplicate": 1}


@pytest.mark.parametrize(
    ("intruder", "reason"),
    [
        (piece(BIG, 72, 88), "fragment_overlap"),
        (piece(BIG, 0, 40), "fragment_overlap"),
        (piece(udp_packet(PEER, US, bytes(200)), 0, 80), "fragment_overlap"),
        (piece(udp_packet(PEER, US, bytes(100)), 96), "fragment_length"),
        (piece(udp_packet(PEER, US, bytes(300)), 208, 216), "fragment_length"),
    ],
)
async def test_fragments_that_contradict_each_other_spoil_the_packet(setup, intruder, reason):
    node, _, peer = setup
    for packet in piece(BIG, 0, 80), piece(BIG, 160), intruder, piece(BIG, 80, 160):
        peer.send(packet, to=2)
    await asyncio.sleep(61)
    assert await errors_heard(peer) == []
    assert node.statistics().drops == {reason: 1, "fragment_abandoned": 1}


async def test_reassembly_gives_up_after_a_minute(setup):
    node, _, peer = setup
    peer.send(piece(BIG, 0, 80), to=2)
    peer.send(piece(BIG, 80, identification=2), to=2)
    await asyncio.sleep(59)
    assert await errors_heard(peer) == []
    await asyncio.sleep(1)
    assert await errors_heard(peer) == [(3, 1, 0)]
    assert node.statistics().drops == {"fragment_timeout": 2}


async def test_a_packet_has_128_fragments_at_most(setup):
    node, _, peer = setup
    long = udp_packet(PEER, US, bytes(2000))
    for start in range(0, 129 * 8, 8):
        peer.send(piece(long, start, start + 8), to=2)
    assert node.statistics().drops == {"fragment_too_many": 1}


async def test_a_flood_of_fragments_from_one_source_spares_anothers(setup):
    node, sock, peer = setup
    peer.send(piece(BIG, 0, 80), to=2)
    for identification in range(1000):
        peer.send(piece(udp_packet("fe80::bad", US, bytes(99)), 0, 8, identification), to=2)
    peer.send(piece(BIG, 80), to=2)
    assert (await sock.recvfrom())[0] == bytes(range(200))
    assert node.statistics().drops == {"fragment_evicted": 1000 - 16}


def flood(peer, to, numbers):
    """Everything that makes a node remember something, each time from a new source."""
    for number in numbers:
        source, subnet = IPv6Address(f"fe80::1:{number:x}"), f"2001:db8:{number:x}::/64"
        context = ContextInformation(1 + number % 15, IPv6Network(subnet), False, 60)
        prefix = prefix_option(subnet, on_link=True)
        claim = AddressRegistration(number.to_bytes(8), 6000)
        ask = NeighborSolicitation(link_local(to).packed, options=(link_option(9),))
        for sender, message in (
            (source, RouterAdvertisement(0 if number % 2 else 600, options=(prefix, context))),
            (source, RouterSolicitation(options=(link_option(9),))),
            (source, ask),
            (f"fd00:b::1:{number:x}", replace(ask, options=(link_option(9), claim))),
            (f"fe80::2:{number:x}", Echo(1, 1, b"")),
        ):
            peer.send_icmp(message, link_local(to), source=sender, to=to)
        peer.send(piece(udp_packet(source, link_local(to), bytes(99)), 0, 8), to=to)


@pytest.mark.parametrize("victim", [1, 2])
async def test_a_flood_fills_no_table_beyond_its_cap_and_evicts_no_host(segment, victim):
    router = await segment.router(router={"prefix": "fd00:b::/64", "max_registrations": 100})
    host, peer = await segment.host(2), segment.peer(9)
    address = host.addresses[1]
    blocks = []
    for start in 0, 400:
        flood(peer, victim, range(start, start + 400))
        segment.log.clear()
        await asyncio.sleep(0)
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 300  # less than one for each new source
    assert len(host.routers) <= 4
    assert len(host.neighbors) <= 256
    assert len(router.neighbors) <= 256 + 100
    await asyncio.sleep(1000)
    assert len(host.addresses) <= 1 + 8
    await router.ping(address)


async def test_a_flood_of_solicitations_draws_few_advertisements(segment):
    await segment.router()
    peer = segment.peer(9)
    for number in range(1000):
        peer.send_icmp(RouterSolicitation(), "ff02::2", source=f"fe80::{number + 1:x}")
        await asyncio.sleep(0.01)
    assert len(segment.sent(RouterAdvertisement)) <= 40
