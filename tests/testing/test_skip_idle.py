"""`skip_idle` saves the idle rotations, and changes nothing that a program is sent."""

import asyncio
from collections import defaultdict
from contextlib import AsyncExitStack
from random import Random

import pytest

from aiolobac import LinkEventKind, open_lobac
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.stations import now

pytestmark = pytest.mark.lobac(skip_idle=True)


async def run_program(seed, skip_idle):
    """What each node received from each other, in order, and how many frames that took."""
    rng, received, frames = Random(seed), defaultdict(list), []
    latency = rng.choice([0, 0, 0.004])
    bus = LoopbackBus(rng.choice(BAUD_RATES[:3]), seed=seed, latency=latency, skip_idle=skip_idle)
    macs = rng.sample(range(8), rng.randint(2, 4))

    async def serve(node, sock):
        async for datagram in sock:
            received[node.mac, datagram.source[0], datagram.data[:1]].append(datagram.data)
            if datagram.data.startswith(b"?"):
                await asyncio.sleep(datagram.data[1] / 1000)
                await sock.sendto(b"!" + datagram.data, datagram.source, expires=5)

    with virtual_time(), bus.tap(lambda _, frame: frames.append(frame)):
        async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            nodes = [
                await stack.enter_async_context(open_lobac(bus, mac=mac, max_master=7))
                for mac in macs
            ]
            sockets = [node.udp(7) for node in nodes]
            servers = [tasks.create_task(serve(*each)) for each in zip(nodes, sockets, strict=True)]
            await asyncio.sleep(4)
            for _ in range(12):
                await asyncio.sleep(rng.choice([0, 0.01, 0.3, 3]))
                sender, receiver = rng.sample(range(len(nodes)), 2)
                host = rng.choice([nodes[receiver].link_local, "ff02::1"])
                data = b"?" + rng.randbytes(rng.choice([1, 20, 200]))
                await sockets[sender].sendto(data, (host, 7), expires=5)
            await asyncio.sleep(5)
            for server in servers:
                server.cancel()
    # Answers to different askers, or to a group, race each other even on a real trunk.
    return {key: sorted(each) if key[2] == b"!" else each for key, each in received.items()}, len(
        frames
    )


@pytest.mark.parametrize("seed", range(6))
async def test_the_same_program_delivers_the_same_messages(seed):
    (plain, all_frames), (skipping, frames) = (
        await run_program(seed, False),
        await run_program(seed, True),
    )
    assert sum(map(len, plain.values())) >= 24
    assert skipping == plain
    assert frames < 0.7 * all_frames


async def test_an_hour_passes_in_a_few_tokens(lobac_bus, lobac_pair):
    one, two = lobac_pair
    await asyncio.sleep(10)
    tokens, times = one.statistics().ring.tokens_received, []
    await asyncio.sleep(3600)
    assert one.statistics().ring.tokens_received < tokens + 100
    assert one.statistics().ring.stations == (2,)
    assert one.problems == []
    start = now()
    with lobac_bus.tap(lambda time, _: times.append(time)):
        assert 0.01 < await one.ping(two.link_local) < 0.03
    assert start <= times[0] < times[-1] <= now() + 1e-6


@pytest.mark.parametrize(
    "fault",
    [
        lambda bus: bus.cut(2),
        lambda bus: bus.mute(2),
        lambda bus: bus.stall(2, 60),
        lambda bus: bus.power_off(2),
        lambda bus: setattr(bus, "drop_rate", 1),
        lambda bus: setattr(bus, "bit_error_rate", 0.5),
    ],
    ids=["cut", "mute", "stall", "power_off", "drop_rate", "bit_error_rate"],
)
async def test_a_fault_is_noticed_with_no_traffic(lobac_bus, lobac_pair, fault):
    await asyncio.sleep(100)
    fault(lobac_bus)
    await asyncio.sleep(10)
    assert lobac_pair[0].statistics().ring.stations == ()


@pytest.mark.lobac(skip_idle=True, baud=9600)
async def test_every_change_of_the_ring_is_reported(lobac_bus, lobac_node):
    """Reports are rationed by the stations' own time, which stands still in a pause."""
    watcher, _ = await lobac_node(1, max_master=3), await lobac_node(2, max_master=3)
    await asyncio.sleep(60)
    events = watcher.events()

    async def expect(kind):
        async with asyncio.timeout(60):
            while (await anext(events)).kind is not kind:
                pass
        await asyncio.sleep(1000)

    for _ in range(5):
        await lobac_node(3, max_master=3)
        await expect(LinkEventKind.STATION_JOINED)
        lobac_bus.power_off(3)
        await expect(LinkEventKind.STATION_LEFT)
