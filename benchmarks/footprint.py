"""Memory and start-up."""

import asyncio
import statistics
import subprocess
import sys
from collections.abc import Iterator

from aiolobac import open_lobac
from benchmarks.ring import referee
from benchmarks.table import Row
from tests.support import peer, processes

DATAGRAMS = 100_000
WINDOW = 100

STARTUP = """
import asyncio, sys, time
start = time.perf_counter()
from aiolobac import open_lobac
imported = time.perf_counter()

async def main():
    async with open_lobac(sys.argv[1], mac=1):
        print(imported - start, time.perf_counter() - imported)

asyncio.run(main())
"""


def startup() -> Iterator[Row]:
    with referee() as bus:
        command = [sys.executable, "-c", STARTUP, bus.ports[0]]
        runs = [map(float, subprocess.check_output(command).split()) for _ in range(7)]
    importing, opening = map(statistics.median, zip(*runs, strict=True))
    yield Row("`from aiolobac import open_lobac`, median of 7", f"{importing:.2f} s")
    yield Row("`open_lobac` until the port is open, median of 7", f"{opening:.2f} s")


async def _churn(port: str, pids: list[int]) -> tuple[list[list[float]], int]:
    """The resident sizes of `pids` after a tenth of the datagrams, and after all."""
    sizes, echoed = [], 0
    async with open_lobac(port, mac=0, max_master=1, max_info_frames=50) as node:
        sock = node.udp()
        await node.wait_joined()
        while echoed < DATAGRAMS // 2:
            for _ in range(WINDOW):
                await sock.sendto(b"x", ("fe80::ff:fe00:1", 7))
            try:
                async with asyncio.timeout(5):
                    for _ in range(WINDOW):
                        await sock.recvfrom()
                        echoed += 1
            except TimeoutError:
                pass
            if not sizes and echoed >= DATAGRAMS // 20:
                sizes.append([*map(processes.resident_megabytes, pids)])
        sizes.append([*map(processes.resident_megabytes, pids)])
    return sizes, echoed


def memory() -> Iterator[Row]:
    """The echoing station is measured: it receives half of the datagrams, and sends half."""
    with referee() as bus, peer.start("echo", bus.ports[1], 1, 1) as echo:
        (early, late), echoed = asyncio.run(
            _churn(bus.ports[0], [*processes.workers(echo.pid), echo.pid])
        )
    for name, before, after in zip(("worker", "application"), early, late, strict=True):
        measure = f"Memory of the {name}, from {DATAGRAMS // 10:,} to {2 * echoed:,} datagrams"
        yield Row(measure, f"{before:.1f} to {after:.1f} MB")


SECTIONS = {"startup": startup, "memory": memory}
