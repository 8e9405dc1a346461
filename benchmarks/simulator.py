"""What the loopback bus costs in virtual time: whole nodes in a ring at 115200 bit/s."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from ipaddress import IPv6Address

from aiolobac import Node, open_lobac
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


async def _wait(seconds: float, *, skip_idle: bool, interval: float | None = None) -> float:
    """Simulated seconds for each real one, once 31 hosts have registered with their router."""

    async def report(host: Node, address: IPv6Address, first: float) -> None:
        await asyncio.sleep(first)
        async with host.udp() as sock:
            while True:
                await sock.sendto(b"21.5", (address, 5000))
                await asyncio.sleep(interval)

    bus = LoopbackBus(skip_idle=skip_idle)
    with virtual_time():
        async with AsyncExitStack() as stack:
            router, *hosts = [
                await stack.enter_async_context(
                    open_lobac(bus, mac=mac, router=None if mac else "fd00:b::/64", linger=0)
                )
                for mac in range(32)
            ]
            address, *_ = [await node.wait_address() for node in (router, *hosts)]
            await router.create_datagram_endpoint(asyncio.DatagramProtocol, ("::", 5000))
            for host in hosts if interval else ():
                task = asyncio.create_task(report(host, address, host.mac * interval / 32))
                stack.callback(task.cancel)
            start = time.perf_counter()
            await asyncio.sleep(seconds)
            return seconds / (time.perf_counter() - start)


def skipping() -> Iterator[Row]:
    plain = asyncio.run(_wait(20, skip_idle=False))
    for load, interval in ("idle", None), ("a reading a minute each", 60):
        speed = asyncio.run(_wait(1800, skip_idle=True, interval=interval))
        measure = f"skip_idle, 32 nodes with a router, {load}"
        yield Row(
            measure, f"{speed:.0f} x real time", f"{plain:.0f} x (idle, without)", speed / plain
        )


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


SECTIONS = {"registration": registration, "simulator": simulator, "skip_idle": skipping}
