"""Long runs in which nothing may be lost and memory must stay flat. They are no part of the bench.

python -m benchmarks.soak pings [COUNT]      1500 octets each, among three stations in virtual time
python -m benchmarks.soak mixed [MINUTES]    IPv6 and BACnet among three stations on the referee
"""

import asyncio
import os
import sys
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import count

from bacpypes3.pdu import LocalStation

from aiolobac import Node, open_lobac
from aiolobac.bacnet import bind
from aiolobac.testing import LoopbackBus, virtual_time
from benchmarks.ring import referee
from tests.bacnet.support import LONG, VALVE, device
from tests.support import processes
from tests.support.refbus import breaches
from tests.support.traffic import FULL, in_background, open_ring


class Tally:
    def __init__(self) -> None:
        self.done: Counter[str] = Counter()
        self.lost: Counter[str] = Counter()

    async def repeat(self, name: str, action: Callable[[], Awaitable[object]]) -> None:
        while True:
            try:
                await action()
                self.done[name] += 1
            except asyncio.CancelledError:
                raise
            except BaseException as error:  # bacpypes3's Abort is no Exception
                self.lost[f"{name}: {error!r}"] += 1

    def show(self, nodes: Sequence[Node]) -> None:
        pids = os.getpid(), *processes.workers()
        memory = ", ".join(f"{processes.resident_megabytes(pid):.1f}" for pid in pids)
        drops = sum((Counter(node.statistics().drops) for node in nodes), Counter())
        print(f"{dict(self.done)}; lost {dict(self.lost)}; drops {dict(drops)}; MB {memory}")


async def pings(total: int = 60_000) -> Tally:
    tally = Tally()
    with virtual_time():
        async with open_ring(LoopbackBus(), 3) as nodes:
            asks = [
                partial(node.ping, nodes[node.mac - 1].link_local, size=len(FULL)) for node in nodes
            ]
            async with in_background(*(tally.repeat("pings", ask) for ask in asks)):
                for tenth in range(1, 11):
                    while tally.done.total() + tally.lost.total() < total * tenth / 10:
                        await asyncio.sleep(1)
                    tally.show(nodes)
    return tally


async def mixed(minutes: int = 20) -> Tally:
    tally = Tally()
    with referee("--seconds", 60 * minutes + 120, ports=3) as bus:
        async with AsyncExitStack() as stack:
            nodes = [
                await stack.enter_async_context(open_lobac(port, mac=mac, max_master=2))
                for mac, port in enumerate(bus.ports)
            ]
            await asyncio.gather(*(node.wait_joined() for node in nodes))
            work = _mixed_work(nodes, stack)
            async with in_background(*(tally.repeat(*each) for each in work.items())):
                for _ in range(10):
                    await asyncio.sleep(6 * minutes)
                    tally.show(nodes)
            report = bus.report()
    print("Rules of the wire broken:", breaches(report, 0, 1, 2) or "none")
    return tally


def _mixed_work(
    nodes: Sequence[Node], stack: AsyncExitStack
) -> dict[str, Callable[[], Awaitable[object]]]:
    client, server, numbers = device(1), device(2), count()
    for app, node in (client, nodes[1]), (server, nodes[2]):
        bind(app, node)
        stack.callback(app.close)
    outlet, inlet = nodes[2].udp(), nodes[0].udp()

    async def datagram() -> None:
        data = next(numbers).to_bytes(4) + FULL[:200]
        await outlet.sendto(data, (nodes[0].link_local, inlet.port))
        assert (await asyncio.wait_for(inlet.receive(), 5)).data == data

    async def write() -> None:
        await client.write_property(LocalStation(2), *VALVE, value := next(numbers) % 100)
        assert server.valve == value

    async def segmented_read() -> None:
        assert await client.read_property(LocalStation(2), "device,2", "description") == LONG

    ping = partial(nodes[0].ping, nodes[1].link_local, size=len(FULL))
    return {"pings": ping, "datagrams": datagram, "writes": write, "long reads": segmented_read}


if __name__ == "__main__":
    if (soak := {"pings": pings, "mixed": mixed}.get("".join(sys.argv[1:2]))) is None:
        sys.exit(__doc__)
    sys.exit(bool(asyncio.run(soak(*map(int, sys.argv[2:]))).lost))
