"""A node that has no turns says so, whatever the cause, and a slow ring is no such cause."""

import asyncio
from ipaddress import IPv6Address
from itertools import count
from random import Random

import pytest
from prometheus_client import CollectorRegistry

from aiolobac import open_lobac
from aiolobac.link.transport import Connector
from aiolobac.metrics import NodeCollector
from aiolobac.mstp.frames import Frame, encode_frame
from tests.support.stations import POLL, TOKEN, now, until

QUIET = {"router_discovery": False, "linger": 0}
STUCK = {
    "token": (lambda n: encode_frame(Frame(TOKEN, 8, 7)), 6),
    "poll": (lambda n: encode_frame(Frame(POLL, 8, 7)), 6),
    "request": (lambda n: encode_frame(Frame(5, 8, 7, b"again")), 8),
    "damaged data": (lambda n: encode_frame(Frame(6, 8, 7, b"again"))[:-1] + b"!", 8),
    "ever new data": (lambda n: encode_frame(Frame(6, 8, 7, n.to_bytes(4))), 25),
    "garbage": (lambda n: bytes(20), 3),
}


def parts(node):
    return [problem.part for problem in node.problems]


async def next_of(events, kind):
    return await anext(event async for event in events if event.kind == kind)


@pytest.mark.lobac(baud=38400)
@pytest.mark.parametrize("frames", STUCK)
@pytest.mark.parametrize("company", [0, 1])
async def test_a_stuck_station_is_a_problem_and_stops_no_deadline(
    lobac_bus, lobac_node, frames, company
):
    make, limit = STUCK[frames]
    node, *_ = [await lobac_node(mac, max_master=2, **QUIET) for mac in range(1, 2 + company)]
    await asyncio.sleep(2)

    async def jam():
        lobac_bus.inject(bytes(400))  # so that the token is lost
        for number in count():
            lobac_bus.inject(make(number))
            await asyncio.sleep(0.02)

    jamming = asyncio.create_task(jam())
    await until(lambda: parts(node) == ["ring"], within=limit, step=0.1)
    with pytest.raises(TimeoutError, match=r"not sent|no reply"):
        await asyncio.wait_for(node.ping("fe80::ff:fe00:2"), 5)
    assert parts(node) == ["ring"]
    jamming.cancel()
    await until(lambda: not node.problems, within=4, step=0.1)


async def test_a_low_max_master_that_leaves_us_out_is_a_problem(lobac_bus, lobac_node):
    node = await lobac_node(30, max_master=30, **QUIET)
    await node.wait_joined()
    events = node.events()
    await lobac_node(1, max_master=10, **QUIET)
    await until(lambda: node.problems, within=10, step=0.1)
    assert (await next_of(events, "token_lost")).stations == (1,)
    await asyncio.sleep(20)
    assert "raise Max_Master on station 1" in node.problems[0].message


@pytest.mark.lobac(baud=9600)
async def test_a_busy_sole_master_does_not_hide_that_it_leaves_us_out(lobac_node):
    node = await lobac_node(30, max_master=30, **QUIET)
    await node.wait_joined()
    sock = (await lobac_node(1, max_master=4, **QUIET)).udp()

    async def send():
        for number in count():
            await sock.sendto(number.to_bytes(4), ("ff02::1", 9))
            await asyncio.sleep(0.1)

    sending = asyncio.create_task(send())
    await until(lambda: parts(node) == ["ring"], within=10, step=0.1)
    sending.cancel()


@pytest.mark.lobac(baud=9600)
async def test_a_rotation_of_a_minute_and_a_long_search_are_no_problem(lobac_node):
    nodes = [await lobac_node(mac, max_info_frames=10, **QUIET) for mac in range(5)]
    for node in nodes:
        await node.wait_joined()
    await lobac_node(5, usage_timeout=0.1, **QUIET)  # it polls for 13 s
    await asyncio.sleep(40)
    for node in nodes[1:]:
        sock = node.udp()
        for number in range(10):
            await sock.sendto(Random(number).randbytes(1400), ("fe80::ff:fe00:9", 9))
    await asyncio.sleep(65)
    assert [node.statistics().ring.tokens_lost for node in nodes] == [0] * 5
    assert not any(node.statistics().backlog for node in nodes)


async def test_a_frozen_mac_is_a_problem_and_what_it_then_reads_is_old(lobac_bus, lobac_pair):
    one, two = lobac_pair
    async with (
        two.udp(7) as inbox,
        two.frames(6) as frames,
        one.udp() as sock,
        one.frames(6) as raw,
    ):
        await sock.sendto(b"fresh", (str(two.link_local), 7))
        assert now() - (await inbox.receive()).received_at < 0.01
        frozen = now()
        lobac_bus.stall(2, 30)
        await sock.sendto(b"old", (str(two.link_local), 7))
        await raw.send(6, 2, b"old")
        await until(lambda: parts(two) == ["ring"], within=6, step=0.1)
        for message in await inbox.receive(), await frames.receive():
            assert message.received_at <= frozen < now() - 29


class Adapter(Connector):
    def __init__(self, bus):
        self.bus, self.plugged_in = bus, True

    async def connect(self, request, protocol):
        if not self.plugged_in:
            raise OSError("no such device")
        self.transport = await self.bus.connect(request, protocol)
        return self.transport


async def test_each_loss_of_the_port_is_logged_and_leaves_no_old_metrics(
    lobac_bus, lobac_node, stack, caplog
):
    await lobac_node(2, max_master=2)
    adapter, registry = Adapter(lobac_bus), CollectorRegistry()
    node = await stack.enter_async_context(open_lobac(adapter, mac=1, max_master=2))
    registry.register(NodeCollector(node))
    for _ in range(5):
        await until(lambda: registry.get_sample_value("aiolobac_ring_rotation_seconds"), step=0.1)
        caplog.clear()
        adapter.plugged_in = False
        adapter.transport.abort()
        await asyncio.sleep(1)
        assert parts(node) == ["port", "ring"]
        assert "the port is back" not in caplog.text
        names = "healthy", "ring_stations", "ring_rotation_seconds", "answer_delay_max_seconds"
        assert [registry.get_sample_value(f"aiolobac_{name}") for name in names] == [
            0,
            0,
            None,
            None,
        ]
        assert registry.get_sample_value("aiolobac_problem", {"part": "port"}) == 1
        adapter.plugged_in = True
    await asyncio.sleep(60)
    assert node.problems == []
    assert "port: the port is back (and 6 more like it" in caplog.text


@pytest.mark.lobac(baud=9600, skip_idle=True)
@pytest.mark.parametrize(("others", "together"), [(2, 5), (1, 3700)])
async def test_a_cut_cable_is_a_problem(lobac_bus, lobac_node, caplog, others, together):
    node, *_ = [await lobac_node(mac, max_master=3, **QUIET) for mac in range(1, 2 + others)]
    await asyncio.sleep(together)
    lobac_bus.cut(1)
    await until(lambda: "cable may be cut" in str(node.problems), within=3, step=0.1)
    assert parts(node) == ["ring"]
    assert "cable may be cut" in caplog.text
    await asyncio.wait_for(node.wait_joined(), 1)
    assert await node.udp().sendto_nowait(b"", ("ff02::1", 7), offline_timeout=0.2).wait() == "left"
    lobac_bus.restore()
    await until(lambda: not node.problems, within=10, step=0.1)
    await asyncio.sleep(60)
    assert "ring: joined the ring as station 1" in caplog.text
    lobac_bus.cut(1)  # this time, the others have been back for only a moment
    await until(lambda: "cable may be cut" in str(node.problems), within=3, step=0.1)


@pytest.mark.lobac(baud=9600, skip_idle=True)
async def test_commands_that_visit_a_sole_master_leave_no_problem(lobac_bus, lobac_node):
    node = await lobac_node(1, max_master=3, **QUIET)
    for stay in 5, 2000, 2000:
        async with open_lobac(lobac_bus, mac=2, max_master=3, **QUIET):
            async with open_lobac(lobac_bus, mac=3, max_master=3, **QUIET):
                await asyncio.sleep(stay)
            await asyncio.sleep(5)
        await asyncio.sleep(5)
        assert (node.statistics().ring.state, node.problems) == ("sole_master", [])


async def test_a_node_that_cannot_join_says_so_in_the_log(lobac_bus, lobac_node, caplog):
    await lobac_node(1, **QUIET)
    for _ in range(610):
        lobac_bus.inject(encode_frame(Frame(TOKEN, 8, 7)))
        await asyncio.sleep(0.1)
    assert "ring: this node has not joined the ring yet" in caplog.text


async def test_events_name_their_stations_and_addresses(lobac_bus, lobac_node):
    router = await lobac_node(1, max_master=2, router="fd00:b::/64")
    events = router.events()
    async with open_lobac(lobac_bus, mac=2, max_master=2, iid="mac"):
        event = await next_of(events, "host_registered")
        assert (event.stations, event.addresses) == ((2,), (IPv6Address("fd00:b::ff:fe00:2"),))
        await asyncio.sleep(4)
    left = now()
    assert (await next_of(events, "station_left")).stations == (2,)
    assert now() - left < 1
