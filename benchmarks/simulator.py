"""What the loopback bus costs in virtual time: whole nodes in an idle ring at 115200 bit/s."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from benchmarks.table import Row
from tests.ipv6.test_ring import powered_on
from tests.support.stations import now

SECONDS = 3


async def _run(size: int) -> tuple[float, float]:
    """Simulated seconds for each real one, and real seconds for each frame."""
    with virtual_time():
        bus = LoopbackBus()
        async with AsyncExitStack() as stack:
            nodes = [
                await stack.enter_async_context(open_lobac(bus, mac=mac, max_master=size - 1))
                for mac in range(size)
            ]
            for node in nodes:
                await node.wait_joined()
            await asyncio.sleep(2)
            spells = []
            for _ in range(3):
                tokens, start = nodes[0].statistics().ring.tokens_received, time.perf_counter()
                await asyncio.sleep(SECONDS)
                elapsed = time.perf_counter() - start
                frames = size * (nodes[0].statistics().ring.tokens_received - tokens)
                spells.append((SECONDS / elapsed, elapsed / frames))
    return max(spells)


def simulator() -> Iterator[Row]:
    for size in (8, 32, 128):
        speed, cost = asyncio.run(_run(size))
        each = f"{cost / size * 1e6:.1f} us/frame/node"
        yield Row(f"Simulator, {size} nodes, best of 3", f"{speed:.1f} x real time", each)


async def _register(baud: int) -> tuple[float, float]:
    async with powered_on(32, baud) as (_, *hosts):
        await asyncio.gather(*(host.wait_joined() for host in hosts))
        joined = now()
        await asyncio.gather(*(host.wait_address() for host in hosts))
        return joined, now()


def registration() -> Iterator[Row]:
    for baud in (115200, 9600):
        joined, registered = asyncio.run(_register(baud))
        measure = f"32 hosts powered on at {baud} bit/s are registered, simulated"
        yield Row(measure, f"{registered:.1f} s", f"{joined:.1f} s (ring whole)")


SECTIONS = {"registration": registration, "simulator": simulator}
