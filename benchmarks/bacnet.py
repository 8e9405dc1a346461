"""Reads per second through the BACnet/IP router, against what the wire allows. It needs root.

A client in a second network namespace keeps four ReadProperty requests outstanding to station 1,
which answers each at once with a name. The wire's time for a read is that of the request's frame,
the reply's frame and both Tokens, at ten bits an octet, and of a turnaround before each.
Beside a flood, one read is outstanding, and the two clients should take turns.
"""

import asyncio
import statistics
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from aiolobac import open_lobac
from aiolobac.mstp.frames import FrameType
from benchmarks.ring import referee
from benchmarks.table import Row
from tests.bacnet.lan import open_lan, read_for, start_flood, start_router
from tests.support.namespace import Namespace

SECONDS = 6
FLOOD = 2000
NAME = bytes.fromhex("0c 0c02000001 194d 3e 7507 00") + b"unit 1\x3f"
REQUEST_OCTETS, REPLY_OCTETS = 10 + 11 + 11, 10 + 12 + 2 + len(NAME)
"""The frame's own, the network layer's with the client's address, and the APDU."""
READ_BITS = 10 * (REQUEST_OCTETS + REPLY_OCTETS + 2 * 8) + 4 * 40


def bacnet() -> Iterator[Row]:
    for baud in 38400, 115200:
        yield from asyncio.run(_measure(baud))


async def _measure(baud: int) -> list[Row]:
    with referee("--baud", baud) as bus:
        async with _device(bus.ports[1], baud), open_lan() as (box, pc):
            await start_router(box, bus.ports[0], "--max-master", 1, "--baud", baud)
            return await measure(pc, baud)


async def measure(pc: Namespace, baud: int) -> list[Row]:
    await read_for(pc, 0.5)
    answered = [end for _, end in await read_for(pc, SECONDS, outstanding=4) if end]
    rate, allowed = (len(answered) - 1) / (answered[-1] - answered[0]), baud / READ_BITS
    await start_flood(pc, FLOOD)
    reads = await read_for(pc, SECONDS)
    delays = [end - start for start, end in reads if end]
    beside = f"{1000 * statistics.median(delays):.1f} ms" if delays else "none"
    return [
        Row(
            f"Routed BACnet reads at {baud} bit/s",
            f"{rate:.1f}/s",
            f"wire: {allowed:.1f}/s",
            rate / allowed,
        ),
        Row(
            f"  a read beside a flood, median ({len(delays)} of {len(reads)} answered)",
            beside,
            f"rotation: {1000 / allowed:.1f} ms",
            statistics.median(delays) * allowed if delays else None,
        ),
    ]


@asynccontextmanager
async def _device(port: str, baud: int) -> AsyncIterator[None]:
    """It does no more than it must, so that the figure is the router's."""

    async def answer() -> None:
        async for request in frames:
            client, invoke_id = request.data[2:11], request.data[13]
            reply = b"\x01\x20" + client + bytes([0xFF, 0x30, invoke_id]) + NAME
            await frames.reply(request, FrameType.BACNET_DATA_NOT_EXPECTING_REPLY, reply)

    settings = {"mac": 1, "max_master": 1, "router_discovery": False, "linger": 0}
    async with open_lobac(port, baud=baud, **settings) as node:
        frames = node.frames(FrameType.BACNET_DATA_EXPECTING_REPLY)
        answering = asyncio.create_task(answer())
        try:
            yield
        finally:
            answering.cancel()


SECTIONS = {"bacnet": bacnet}
