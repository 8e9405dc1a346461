"""Whole nodes on the in-memory radio, in virtual time."""

import asyncio
from contextlib import AsyncExitStack
from ipaddress import IPv6Network
from random import Random

import pytest

from aiolobac import PortError, SettingsError, open_lobac
from aiolobac.ieee802154.decoder import Decoder
from aiolobac.ieee802154.frames import FrameType, decode_frame
from aiolobac.ieee802154.profile import WpanProfile
from aiolobac.ieee802154.transmitter import FRAME_QUEUE_LIMIT
from aiolobac.testing import LoopbackBus, LoopbackRadio, virtual_time
from tests.ieee802154.support import frame, short
from tests.lowpan import tshark
from tests.lowpan.support import table

NOISE = Random(0).randbytes(3000)
LINE = [(1, 2), (2, 3), (3, 4)]
ROUTES = {1: {3: 2, 4: 2}, 2: {4: 3}, 3: {1: 2}, 4: {1: 3, 2: 3}}


@pytest.fixture
async def radio():
    with virtual_time():
        yield LoopbackRadio()


@pytest.fixture
async def join(radio):
    async with AsyncExitStack() as nodes:

        async def open_node(short_address=None, **settings):
            node = open_lobac(radio, short_address=short_address, **settings)
            return await nodes.enter_async_context(node)

        yield open_node


async def carry(sender, receiver, data, address=None):
    async with sender.udp() as out, receiver.udp(port=40000) as sink, asyncio.timeout(5):
        await out.sendto(data, (str(address or receiver.link_local), 40000))
        return (await sink.recvfrom())[0]


async def line(radio, join, **first):
    radio.topology = LINE
    return [await join(n, next_hops=ROUTES[n], **(first if n == 1 else {})) for n in ROUTES]


def verified(radio, tmp_path, where, contexts=None):
    """tshark's verdict on the checksum of each packet that passes the filter."""
    path = tshark.write_capture(tmp_path / "radio.pcapng", radio.frames)
    rows = tshark.fields(path, ["udp.checksum.status", "icmpv6.checksum.status"], contexts, where)
    return ["".join(row) for row in rows]


@pytest.mark.parametrize("settings", [{}, {"eui64": "00:12:4b:00:06:0d:97:f5"}, {"next_hops": {}}])
async def test_a_short_address_also_listens_at_the_eui64_behind_its_link_local_address(
    radio, join, settings, monkeypatch
):
    """RIOT sends there, as RFC 6775 section 5.6 says, and wants an acknowledgement."""
    node = await join(5, **settings)
    riot = await join(eui64="02:00:00:00:00:00:00:01", frame_retries=3)
    eui64, real = bytes.fromhex("020000fffe000005"), WpanProfile.address_of
    monkeypatch.setattr(
        WpanProfile, "address_of", lambda own, iid: eui64 if iid[-1] == 5 else real(own, iid)
    )
    for size in 10, 1000:
        assert await carry(riot, node, NOISE[:size]) == NOISE[:size]
    assert eui64 in [decode_frame(bytes(each)).destination for each in radio.frames]
    assert not riot.statistics().drops["wpan_no_ack"]


@pytest.mark.parametrize("compression", ["iphc", "hc1", "none"])
async def test_udp_and_ping_between_short_and_extended_addresses(
    radio, join, compression, tmp_path
):
    one = await join(1, compression=compression)
    other = await join(eui64="00:12:4b:00:06:0d:97:f5")
    await one.wait_joined()
    assert str(one.link_local) == "fe80::ff:fe00:1"
    assert str(other.link_local) == "fe80::212:4b00:60d:97f5"
    for size in 0, 100, 1232, 3000:
        assert await carry(one, other, NOISE[:size]) == NOISE[:size]
        assert await carry(other, one, NOISE[:size]) == NOISE[:size]
    await one.ping(other.link_local, size=1232)

    assert verified(radio, tmp_path, "udp or icmpv6.type in {128,129}") == ["1"] * 10
    decoded = map(Decoder({}).decode, radio.frames, range(len(radio.frames)))
    starts = {
        each.stack.body[0]
        for each in decoded
        if each.packet and not each.stack.fragment and each.frame.source == short(1)
    }
    assert starts <= {"iphc": {*range(0x60, 0x80)}, "hc1": {0x42}, "none": {0x41}}[compression]
    assert starts


async def test_pans_are_separate(join):
    one, other = await join(1), await join(2, pan_id=0x24)
    with pytest.raises(TimeoutError):
        await one.ping(other.link_local)
    assert other.statistics().drops["wpan_other_pan"] >= 1


async def test_settings_of_the_other_link_are_refused_by_name(join):
    with pytest.raises(SettingsError, match="baud, mac: for MS/TP only"):
        await join(mac=3, baud=9600)
    with pytest.raises(SettingsError, match=r"pan_id: for IEEE 802\.15\.4 only"):
        async with open_lobac(LoopbackBus(), mac=1, pan_id=7):
            pass


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"short_address": 0x8001}, "short_address"),
        ({"eui64": "00" * 8}, "eui64"),
        ({"short_address": 1, "next_hops": {4: 1}}, "next_hops"),
        ({"next_hops": {4: 0x8001}}, "next_hops"),
    ],
)
async def test_addresses_that_cannot_work_are_refused(join, settings, name):
    with pytest.raises(SettingsError, match=name):
        await join(**settings)


async def test_three_hops_with_reordering(radio, join, tmp_path):
    first, *_, last = await line(radio, join)
    radio.reordering = 0.3
    assert await carry(first, last, NOISE[:1232]) == NOISE[:1232]
    await last.ping(first.link_local)
    assert verified(radio, tmp_path, "icmpv6.type in {128,129}") == ["1"] * 6


async def test_without_routes_the_far_end_is_out_of_reach(radio, join):
    radio.topology = LINE
    first, second, third = [await join(number) for number in (1, 2, 3)]
    await first.ping(second.link_local)
    with pytest.raises(TimeoutError):
        await first.ping(third.link_local)


async def test_deep_hops_cross_a_long_line(radio, join):
    radio.topology = [(number, number + 1) for number in range(1, 18)]
    quiet = {"mesh_hops": 17, "router_discovery": False}
    nodes = [await join(n, next_hops={1: n - 1, 18: n + 1}, **quiet) for n in range(1, 19)]
    await nodes[0].ping(nodes[-1].link_local)


async def test_multicast_reaches_each_node_of_a_looped_mesh_once(radio, join):
    first, *others = await line(radio, join)
    radio.topology = [*LINE, (2, 4)]
    async with AsyncExitStack() as stack:
        out = await stack.enter_async_context(first.udp())
        sinks = [await stack.enter_async_context(node.udp(port=40000)) for node in others]
        for sink in sinks:
            sink.join("ff02::fd")
        for data in NOISE[:500], b"end":
            await out.sendto(data, ("ff02::fd", 40000))
            await asyncio.sleep(1)
        for sink in sinks:
            assert [(await sink.recvfrom())[0] for _ in range(2)] == [NOISE[:500], b"end"]


async def test_a_host_registers_with_a_router_across_a_lossy_mesh(radio, join, tmp_path):
    radio.loss = 0.1
    prefix = "2001:db8:1::/64"
    router, *_, host = await line(radio, join, router=prefix)
    async with asyncio.timeout(600):
        address = await host.wait_address()
    assert address in IPv6Network(prefix)
    radio.loss = 0
    await asyncio.sleep(120)
    assert await carry(router, host, b"global", address) == b"global"
    assert verified(radio, tmp_path, "udp", table(prefix)) == ["1"] * 3


@pytest.mark.parametrize("ghc", [True, False])
async def test_ghc_saves_fragments_once_the_neighbour_has_announced_it(radio, join, ghc):
    one, other = await join(1, ghc=ghc), await join(2, ghc=ghc)
    await one.ping(other.link_local)
    await asyncio.sleep(100)
    before = one.statistics().frames_sent
    assert await carry(one, other, bytes(1000)) == bytes(1000)
    assert one.statistics().frames_sent - before == (1 if ghc else 10)


async def test_a_burst_is_paced_and_arrives_whole_and_in_order(join):
    one, other = await join(1, send_queue=4), await join(2)
    loop = asyncio.get_running_loop()
    async with one.udp() as out, other.udp(port=40000) as sink:
        for number in range(200):
            await out.sendto(bytes([number]) * 100, (str(other.link_local), 40000))
        assert [(await sink.recvfrom())[0][0] for _ in range(200)] == list(range(200))
    assert loop.time() > 200 * 120 * 8 / 250_000


async def test_relaying_is_bounded(radio, join):
    node = await join(2, next_hops={}, router_discovery=False)
    for _ in range(FRAME_QUEUE_LIMIT + 50):
        radio.inject(frame("b5 0001 0004 7a333b"))
    await asyncio.sleep(5)
    assert node.statistics().drops == {"mesh_queue_full": 50}


async def test_acks_are_sent_and_drops_are_reported(radio, join):
    node = await join(2)
    radio.inject(frame("c0500001 7a333b", ack_request=True))
    radio.inject(frame("7a333b", secured=True))
    await asyncio.sleep(61)
    assert FrameType.ACK in {decode_frame(octets).frame_type for octets in radio.frames}
    assert node.statistics().drops == {"wpan_secured": 1, "lowpan_reassembly_timeout": 1}


@pytest.mark.parametrize(("retries", "arrivals"), [(0, range(3)), (7, [10])])
async def test_retries_carry_fragments_across_a_lossy_mesh_once(radio, join, retries, arrivals):
    radio.topology, radio.loss, radio.reordering = LINE, 0.1, 0.1
    first, *_, last = [await join(n, next_hops=ROUTES[n], frame_retries=retries) for n in ROUTES]
    async with first.udp() as out, last.udp(port=40000):
        for _ in range(10):
            await out.sendto(NOISE[:1000], (str(last.link_local), 40000))
        await asyncio.sleep(30)
    assert last.statistics().datagrams_received in arrivals


async def test_a_frame_that_nobody_acknowledges_is_given_up(radio, join):
    node = await join(1, frame_retries=3, router_discovery=False)
    async with node.udp() as out:
        for destination in "fe80::ff:fe00:9", "ff02::1":
            await out.sendto(b"data", (destination, 40000))
        await asyncio.sleep(1)
    sent = [decode_frame(octets) for octets in radio.frames if b"data" in octets]
    assert [each.ack_request for each in sent] == [True] * 4 + [False]
    assert node.statistics().drops["wpan_no_ack"] == 1


async def test_closing_counts_what_was_not_sent(radio):
    async with open_lobac(radio, linger=0, router_discovery=False) as node, node.udp() as out:
        for _ in range(5):
            await out.sendto(NOISE[:1000], ("fe80::1", 40000))
    sent = len(radio.frames)
    await asyncio.sleep(1)
    assert node.statistics().drops["closed_unsent"] == 5
    assert len(radio.frames) == sent


async def test_a_lost_port_fails_the_waiters():
    class Fragile(LoopbackRadio):
        async def connect(self, request, protocol):
            transport = await super().connect(request, protocol)
            asyncio.get_running_loop().call_later(0.5, transport.abort)
            return transport

    with virtual_time(), pytest.raises(PortError, match="Fragile is lost"):
        async with open_lobac(Fragile()) as node:
            await node.ping("fe80::1")


async def test_the_same_seed_gives_the_same_run():
    async def run(seed):
        radio = LoopbackRadio(loss=0.2, reordering=0.2, seed=seed)
        with virtual_time():
            async with open_lobac(radio) as one, open_lobac(radio) as other:
                pings = [one.ping(other.link_local, size=200) for _ in range(20)]
                results = await asyncio.gather(*pings, return_exceptions=True)
        assert {type(result) for result in results} == {float, TimeoutError}
        return list(radio.frames)

    assert await run(1) == await run(1) != await run(2)


@pytest.mark.parametrize("options", [{"loss": 2}, {"reordering": -1}, {"topology": [(1, 2, 3)]}])
def test_wrong_radio_options_are_refused(options):
    with pytest.raises(SettingsError, match=next(iter(options))):
        LoopbackRadio(**options)


async def test_a_port_whose_frames_cause_errors_is_a_problem_until_they_stop(
    join, monkeypatch, caplog
):
    node = await join(1, router_discovery=False)
    link, loop = node._link, asyncio.get_running_loop()

    def refuse(frame):
        loop.call_later(0.01, link.error_received, ConnectionRefusedError("nobody listens"))

    with monkeypatch.context() as patch:
        patch.setattr(link._transport, "sendto", refuse)
        await node.ping_all("ff02::1", timeout=0.1)
        for _ in range(100):
            assert [problem.part for problem in node.problems] == ["port"]
            await asyncio.sleep(0.1)
    await asyncio.sleep(2.1)
    assert node.problems == []
    assert [each.message.split(": ", 1)[1] for each in caplog.records] == [
        "port: our frames reach nobody: nobody listens",
        "port: works again",
    ]
