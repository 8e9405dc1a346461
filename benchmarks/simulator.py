"""What the loopback bus costs in virtual time: whole nodes in an idle ring at 115200 bit/s."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from benchmarks.table import Row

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
