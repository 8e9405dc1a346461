"""Delay under load: a ping beside an upload, on the loopback bus in virtual time.

The best that the wire allows is the wait for the asker's next token, and then only the request,
the tokens as far as the other station, and its reply, each with its turnaround.
"""

import asyncio
from collections.abc import Iterator
from random import Random
from statistics import mean

from aiolobac.testing import LoopbackBus, virtual_time
from benchmarks.table import Row
from tests.support.stations import TOKEN, now
from tests.support.traffic import in_background, open_ring, upload

PINGS = 20
PING_FRAME, TOKEN_FRAME, TURNAROUND = 81, 8, 4  # octets


async def _delays(baud: int, count: int) -> tuple[float, float]:
    """Mean seconds for a ping from or to the station that uploads, and the best."""
    rng, tokens, taken, best = Random(0), [], [], []
    with virtual_time():
        bus = LoopbackBus(baud)
        async with open_ring(bus, count) as nodes, in_background(upload(nodes[0], nodes[1])):
            with bus.tap(lambda end, f: f.frame_type == TOKEN and tokens.append((end, f))):
                for number in range(PINGS):
                    await asyncio.sleep(rng.uniform(1500, 4500) * 10 / baud)
                    ends = [0, rng.randrange(1, count)]
                    asker, asked = ends if number % 2 else reversed(ends)
                    start = now()
                    await nodes[asker].ping(nodes[asked].link_local, timeout=300)
                    taken.append(now() - start)
                    turn = next(t for t, f in tokens if t >= start and f.destination == asker)
                    hops = (asked - asker) % count
                    octets = 2 * (PING_FRAME + TURNAROUND) + hops * (TOKEN_FRAME + TURNAROUND)
                    best.append(turn - start + octets * 10 / baud)
    return mean(taken), mean(best)


def queue() -> Iterator[Row]:
    for baud in 9600, 38400, 115200:
        for count in 8, 32:
            taken, best = asyncio.run(_delays(baud, count))
            measure = f"Ping beside an upload, {count} stations at {baud} bit/s, simulated"
            yield Row(measure, f"{taken:.3f} s", f"{best:.3f} s (wire)", taken / best)


SECTIONS = {"queue": queue}
