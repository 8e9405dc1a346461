"""The MS/TP link as a program meets it, through `open_lobac` on the loopback bus."""

import asyncio
import logging
import time

import pytest

from aiolobac import open_lobac
from aiolobac.base.errors import AddressConflictError, DetectionError
from aiolobac.base.inet import checksum
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.frames import Frame, encode_frame
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.stations import now, until

NODE_2 = "fe80::ff:fe00:2"


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno >= logging.WARNING]


async def test_statistics_describe_the_ring_and_a_healthy_one_logs_no_warning(lobac_pair, caplog):
    first, second = lobac_pair
    await first.ping(second.link_local)
    await asyncio.sleep(1)
    ring = first.statistics().ring
    assert (ring.state, ring.successor, ring.stations) == ("joined", 2, (2,))
    assert ring.answer_delay.median == pytest.approx(40 / 115200)
    assert ring.tokens_received > 100
    assert ring.late_answers == ring.tokens_lost == 0
    assert warnings(caplog) == []


async def test_the_log_does_not_repeat_itself(lobac_bus, lobac_pair, caplog):
    events = lobac_pair[0].events()
    for _ in range(5):
        lobac_bus.cut(1)
        await asyncio.sleep(1)
        lobac_bus.restore()
        await asyncio.sleep(1)
    kinds = [(await anext(events)).kind for _ in range(10)]
    assert kinds.count("sole_master") >= 3
    assert sum("station 1 is the sole master" in line for line in warnings(caplog)) == 2

    lobac_bus.cut(1)
    await asyncio.sleep(60)
    last = [line for line in warnings(caplog) if "station 1 is the sole master" in line][-1]
    assert last.endswith("more like it since the last report)")


async def test_l11_a_conflict_fails_waiters_with_the_address(lobac_pair, lobac_node):
    twin = await lobac_node(2, max_master=2)
    with pytest.raises(AddressConflictError, match="address 2"):
        await twin.wait_joined()
    assert await lobac_pair[0].ping(NODE_2) > 0


class Legacy(asyncio.Protocol):
    """Station 3, from before COBS: it answers polls and tokens, and skips nothing."""

    def __init__(self):
        self.unread, self.tokens = b"", 0

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.unread += data
        while (start := self.unread.find(b"\x55\xff")) >= 0 and len(self.unread) >= start + 8:
            frame_type, destination, source = self.unread[start + 2 : start + 5]
            self.unread = self.unread[start + 8 :]  # and it hunts for a preamble inside the data
            if destination == 3 and frame_type in (0, 1):
                self.tokens += frame_type == 0
                answer = Frame(0, 1, 3) if frame_type == 0 else Frame(2, source, 3)
                loop = asyncio.get_running_loop()
                loop.call_later(0.001, self.transport.write, encode_frame(answer))


async def test_l15_a_station_without_cobs_keeps_its_place_among_full_packets(lobac_bus, lobac_node):
    legacy = Legacy()
    await lobac_bus.connect(PortRequest(url=""), legacy)
    first, second = [await lobac_node(mac, max_master=3) for mac in (1, 2)]
    await until(lambda: legacy.tokens > 2)
    bait = encode_frame(Frame(0, 3, 1))
    payload = ((bait + bytes(octet ^ 0x55 for octet in bait)) * 91)[:1452]
    async with first.udp() as sender, second.udp(port=9) as receiver:
        for _ in range(10):
            tokens = legacy.tokens
            await sender.sendto(payload, (NODE_2, 9))
            assert (await receiver.recvfrom())[0] == payload
            await asyncio.sleep(0.05)
            assert legacy.tokens > tokens
    assert lobac_bus.collisions == 0
    assert second.statistics().ring.token_retries == 0


async def test_l18_neighbour_discovery_overtakes_a_backlog(lobac_node):
    router = await lobac_node(1, max_master=3, router="fd00:b::/64")
    await lobac_node(2, max_master=3)
    await router.wait_joined()
    sock = router.udp()

    async def flood():
        while True:
            await sock.sendto(bytes(1452), ("ff02::99", 9))

    flooding = asyncio.create_task(flood())
    host = await lobac_node(3, max_master=3)
    await host.wait_joined()
    start = now()
    await host.wait_address()
    assert router.statistics().backlog >= 30  # four seconds of frames
    assert now() - start < 3.5
    flooding.cancel()


@pytest.mark.parametrize(
    ("msdu", "reason"), [(b"\x41" + bytes(40), "dispatch"), (b"\x7a", "truncated")]
)
async def test_a_bad_msdu_is_counted_by_reason(lobac_bus, lobac_node, msdu, reason):
    node = await lobac_node(3)
    await asyncio.sleep(0.01)
    lobac_bus.inject(encode_frame(Frame(34, 3, 1, msdu)))
    await asyncio.sleep(0.1)
    ((counted, count),) = node.statistics().drops.items()
    assert (reason in counted, count) == (True, 1)


async def test_the_draft_is_spoken_only_on_request(lobac_bus, lobac_node):
    nodes = [await lobac_node(mac, max_master=3, draft=mac < 3) for mac in (1, 2, 3)]
    for node in nodes:
        await node.wait_joined()
    types = set()
    with lobac_bus.tap(lambda _, frame: frame.source == 1 and types.add(frame.frame_type)):
        assert await nodes[0].ping(NODE_2, size=1452) > 0
        with pytest.raises(TimeoutError):
            await nodes[0].ping(nodes[2].link_local)
    assert 10 in types
    assert 34 not in types


async def test_a_draft_node_takes_the_uncompressed_dispatch(lobac_bus, lobac_node):
    node = await lobac_node(3, draft=True)
    sock = node.udp(port=7)
    source, destination = node.link_local.packed[:15] + b"\1", node.link_local.packed
    udp = bytes.fromhex("00090007000a")
    udp += checksum(source, destination, 17, udp + b"\0\0hi").to_bytes(2) + b"hi"
    packet = bytes.fromhex("60000000000a1140") + source + destination + udp
    lobac_bus.inject(encode_frame(Frame(10, 3, 1, b"\x41" + packet), draft=True))
    assert (await sock.recvfrom())[0] == b"hi"


@pytest.mark.parametrize("baud", BAUD_RATES)
async def test_the_baud_rate_is_found_without_a_word(lobac_bus, lobac_node, baud):
    lobac_bus.baud = baud
    await lobac_node(2, max_master=3)
    node = await lobac_node(3, max_master=3, baud="auto")
    assert node.octets_per_second == pytest.approx(baud / 10)
    await until(lambda: node.statistics().ring.state == "joined")
    assert await node.ping(NODE_2) > 0
    assert lobac_bus.collisions == 0


async def test_a_silent_or_garbled_bus_has_no_baud_rate(lobac_bus, lobac_node):
    with pytest.raises(DetectionError, match="in 5 s: the bus is silent"):
        await lobac_node(3, baud="auto", detection_timeout=5)
    await lobac_node(2)
    lobac_bus.bit_error_rate = 0.5
    with pytest.raises(DetectionError, match="wires may be swapped"):
        await lobac_node(3, baud="auto", detection_timeout=5)


async def test_nodes_that_choose_their_addresses_reach_each_other(lobac_node):
    nodes = await asyncio.gather(*(lobac_node("auto") for _ in range(3)))
    assert len({node.mac for node in nodes}) == 3
    assert min(node.mac for node in nodes) >= 64
    assert await nodes[0].ping(nodes[1].link_local, timeout=10) > 0


async def test_a_ring_with_no_room_gives_no_address(lobac_pair, lobac_node):
    await lobac_node(0, max_master=2)
    with pytest.raises(DetectionError, match="found no address"):
        await lobac_node("auto", detection_timeout=8)
    assert lobac_pair[0].statistics().ring.tokens_lost == 0


async def noisy_run(seed):
    log = []
    with virtual_time():
        bus = LoopbackBus(seed=seed, bit_error_rate=1e-4, drop_rate=0.002)
        with bus.tap(lambda *entry: log.append(entry)):
            async with (
                open_lobac(bus, mac=1, max_master=3) as node,
                open_lobac(bus, mac=2, max_master=3),
            ):
                for _ in range(10):
                    await node.ping_all("ff02::1", size=500, timeout=0.3)
    return log, node.statistics()


async def test_the_same_seed_gives_the_same_run():
    log, statistics = await noisy_run(1)
    assert any(reason.startswith("mstp_bad") for reason in statistics.drops)
    assert await noisy_run(1) == (log, statistics)
    assert (await noisy_run(2))[0] != log


@pytest.mark.parametrize("baud", [9600, 115200])
async def test_the_bus_carries_octets_at_the_baud_rate(lobac_bus, lobac_node, baud):
    lobac_bus.baud = baud
    first, _ = [await lobac_node(mac, max_master=1, router_discovery=False) for mac in (0, 1)]
    await asyncio.sleep(2)
    seconds = await first.ping("fe80::ff:fe00:1", size=1452, timeout=5)
    assert 2 * 1476 <= seconds * baud / 10 <= 2 * 1476 + 100


@pytest.mark.lobac(real_time=True)
async def test_the_bus_also_runs_in_real_time_and_outlasts_a_blocked_loop(lobac_bus, lobac_pair):
    start = time.monotonic()
    pinging = asyncio.create_task(lobac_pair[0].ping(NODE_2, size=1452, timeout=30))
    await asyncio.sleep(0.01)
    time.sleep(0.1)
    await pinging
    assert time.monotonic() - start > 0.25
    assert lobac_bus.collisions == lobac_pair[0].statistics().ring.token_retries == 0


async def test_virtual_time_keeps_earlier_timers_and_cannot_nest():
    sleeper = asyncio.create_task(asyncio.sleep(3600))
    await asyncio.sleep(0)
    with virtual_time():
        await sleeper
        assert now() == pytest.approx(3600, abs=5)
        with pytest.raises(RuntimeError, match="already"), virtual_time():
            pass


def test_faults_name_a_missing_node_and_refuse_nonsense():
    with pytest.raises(ValueError, match="no node on this bus has the address 7"):
        LoopbackBus().cut(7)
    with pytest.raises(ValueError, match="baud=1200"):
        LoopbackBus(1200)
    with pytest.raises(ValueError, match="0 to 1"):
        LoopbackBus(drop_rate=2)


@pytest.mark.lobac(baud=9600)
async def test_a_search_for_an_address_at_the_wrong_rate_ends_soon(lobac_pair, lobac_node):
    start = asyncio.get_running_loop().time()
    with pytest.raises(DetectionError, match='try baud="auto"'):
        await lobac_node("auto", baud=38400)
    assert asyncio.get_running_loop().time() - start < 10
