"""Reads per second through the BACnet/IP router, against what the wire allows. It needs root.

A client in a second network namespace keeps four ReadProperty requests outstanding to station 1,
which answers each at once with a name. The wire's time for a read is that of the request's frame,
the reply's frame and its share of both Tokens, at ten bits an octet, with a turnaround before each.
Beside a flood, one read is outstanding, and the two clients should take turns.

If the variable PEER_ROUTER is the path of bacnet-stack's `router-mstp`, that program and ours are
measured alternately, on the same port and with the same settings.
"""

import asyncio
import os
import statistics
from asyncio.subprocess import Process
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from aiolobac import open_lobac
from aiolobac.mstp.frames import FrameType
from benchmarks.ring import referee
from benchmarks.table import Row
from tests.bacnet.lan import open_lan, read_for, start_flood, start_router
from tests.support.namespace import Namespace

PEER_ROUTER = os.environ.get("PEER_ROUTER")
SECONDS, ROUNDS = 2, 2
FLOOD = 2000
NAME = bytes.fromhex("0c 0c02000001 194d 3e 7507 00") + b"unit 1\x3f"
REQUEST_OCTETS, REPLY_OCTETS = 10 + 11 + 11, 10 + 12 + 2 + len(NAME)
"""The frame's own, the network layer's with the client's address, and the APDU."""
READ_BITS = 10 * (REQUEST_OCTETS + REPLY_OCTETS) + 2 * 40
ROTATION_BITS = 10 * 2 * 8 + 2 * 40


def bacnet() -> Iterator[Row]:
    for baud, frames in (38400, 1), (115200, 1), (115200, 20):
        yield from asyncio.run(_measure(baud, frames))


async def _measure(baud: int, frames: int) -> list[Row]:
    allowed = baud / (READ_BITS + ROTATION_BITS / frames)
    ours, theirs, rows = [], [], []
    with referee("--baud", baud) as bus:
        async with _device(bus.ports[1], baud), open_lan() as (box, pc):
            options = "--max-master", 1, "--baud", baud, "--max-info-frames", frames
            for rounds_left in reversed(range(ROUNDS if PEER_ROUTER else 1)):
                if PEER_ROUTER:
                    async with _ending(await _start_peer(box, bus.ports[0], baud, frames)):
                        theirs.append(await _rate(pc))
                async with _ending(await start_router(box, bus.ports[0], *options)):
                    ours.append(await _rate(pc))
                    if frames == 1 and not rounds_left:
                        rows.append(await _beside_flood(pc, allowed))
    name = f"Routed BACnet reads at {baud} bit/s, Max_Info_Frames {frames}"
    rate, others = statistics.mean(ours), {"wire": allowed}
    others |= {"router-mstp": statistics.mean(theirs)} if theirs else {}
    return [
        Row(name, f"{rate:.1f}/s", f"{other}: {figure:.1f}/s", rate / figure)
        for other, figure in others.items()
    ] + rows


async def _start_peer(box: Namespace, port: str, baud: int, frames: int) -> Process:
    settings = {"IFACE": "eth0", "MSTP_IFACE": port, "MSTP_BAUD": baud, "MSTP_NET": 2001}
    settings |= {"MSTP_MAC": 0, "MAX_MASTER": 1, "MAX_INFO_FRAMES": frames}
    variables = (f"BACNET_{name}={value}" for name, value in settings.items())
    process = await box.start("env", *variables, PEER_ROUTER)
    await asyncio.sleep(1)  # it does not say when it has joined
    return process


@asynccontextmanager
async def _ending(process: Process) -> AsyncIterator[None]:
    yield
    process.kill()
    await process.wait()


async def _rate(pc: Namespace) -> float:
    answered = [end for _, end in await read_for(pc, 0.3 + SECONDS, outstanding=4) if end]
    answered = [end for end in answered if end > answered[0] + 0.3]
    return (len(answered) - 1) / (answered[-1] - answered[0])


async def _beside_flood(pc: Namespace, allowed: float) -> Row:
    async with _ending(await start_flood(pc, FLOOD)):
        reads = await read_for(pc, SECONDS)
    delays = [end - start for start, end in reads if end]
    return Row(
        f"  a read beside a flood, median ({len(delays)} of {len(reads)} answered)",
        f"{1000 * statistics.median(delays):.1f} ms" if delays else "none",
        f"rotation: {1000 / allowed:.1f} ms",
        statistics.median(delays) * allowed if delays else None,
    )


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
