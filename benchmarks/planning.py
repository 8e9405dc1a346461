"""Latency and goodput against ring size, Max_Master and Max_Info_Frames, by simulation.

`python -m benchmarks.planning` draws docs/planning.png and prints the figures behind it.
Stations have the addresses from 0 up, answer after exactly Tturnaround, and wait 35 ms for an
answer to a poll. Stations 0 and 1 talk; the rest only pass the token.
"""

import asyncio
import statistics
from pathlib import Path
from random import Random
from typing import NamedTuple

from matplotlib.figure import Figure

from aiolobac import Node, open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.stations import Segment, now

SIZES = (2, 4, 8, 16, 32, 64)
INFO_FRAMES = (1, 2, 4, 8, 16)
SECONDS = 40  # more than one maintenance cycle in each case
PLOT = Path(__file__).parent.parent / "docs" / "planning.png"


class Result(NamedTuple):
    ping_ms: float
    goodput: float
    rotation_ms: float
    """The mean time between a station's tokens while the goodput is measured."""


async def _ping_ms(first: Node, second: Node) -> float:
    rng, end, pings = Random(0), now() + SECONDS, []
    while now() < end:
        await asyncio.sleep(rng.uniform(0.2, 0.4))  # so that pings fall anywhere in a rotation
        pings.append(await first.ping(second.link_local))
    return 1000 * statistics.mean(pings)


async def _goodput(first: Node, second: Node, payload: int) -> tuple[float, float]:
    outlet, inlet = first.udp(), second.udp(port=9)

    async def send() -> None:
        while True:
            await outlet.sendto(bytes(payload), (str(second.link_local), 9))

    sending = asyncio.create_task(send())
    await inlet.recvfrom()
    start, octets, tokens = now(), 0, second.statistics().ring.tokens_received
    while now() < start + SECONDS:
        octets += len((await inlet.recvfrom())[0])
    sending.cancel()
    seconds, tokens = now() - start, second.statistics().ring.tokens_received - tokens
    return octets / seconds, 1000 * seconds / tokens


async def simulate(size: int, max_master: int, info_frames: int = 1, payload: int = 1452) -> Result:
    with virtual_time():
        bus = LoopbackBus()
        settings = {"max_master": max_master, "max_info_frames": info_frames, "linger": 0}
        async with (
            Segment(bus) as segment,
            open_lobac(bus, mac=0, router_discovery=False, **settings) as first,
            open_lobac(bus, mac=1, router_discovery=False, **settings) as second,
        ):
            for mac in range(2, size):
                await segment.start(mac, max_master=max_master)
            await second.wait_joined()
            return Result(await _ping_ms(first, second), *await _goodput(first, second, payload))


def main() -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (latency, bulk), (rotation, small) = figure.subplots(2, 2)
    for label, max_master in (("highest address in use", None), ("127", 127)):
        label = f"Max_Master = {label}"
        by_size = [asyncio.run(simulate(size, max_master or size - 1)) for size in SIZES]
        by_frames = [asyncio.run(simulate(16, max_master or 15, n, 64)) for n in INFO_FRAMES]
        print(label)
        for size, result in zip(SIZES, by_size, strict=True):
            print(f"  {size} stations: {result.ping_ms:.0f} ms, {result.goodput:,.0f} octets/s")
        for frames, result in zip(INFO_FRAMES, by_frames, strict=True):
            figures = f"{result.rotation_ms:.0f} ms a rotation, {result.goodput:,.0f} octets/s"
            print(f"  Max_Info_Frames {frames}: {figures}")
        latency.plot(SIZES, [result.ping_ms for result in by_size], "o-", label=label)
        bulk.plot(SIZES, [result.goodput for result in by_size], "o-")
        small.plot(INFO_FRAMES, [result.goodput for result in by_frames], "o-")
        rotation.plot(INFO_FRAMES, [result.rotation_ms for result in by_frames], "o-")
    rotation.set(
        title="Mean rotation, 16 stations, one sending", xlabel="Max_Info_Frames", ylabel="ms"
    )
    latency.set(title="Ping of 56 octets, mean", xlabel="Stations", ylabel="ms")
    bulk.set(title="Goodput, 1452-octet datagrams", xlabel="Stations", ylabel="octets/s")
    small.set(
        title="Goodput, 64-octet datagrams, 16 stations",
        xlabel="Max_Info_Frames",
        ylabel="octets/s",
    )
    for axes in figure.axes:
        ticks = SIZES if axes in (latency, bulk) else INFO_FRAMES
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    latency.legend()
    figure.savefig(PLOT, dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
