"""A supervisor that watches 32 secured rooms at 38400 bit/s, with default settings, simulated."""

import asyncio
from collections.abc import Iterator
from contextlib import AsyncExitStack
from tempfile import TemporaryDirectory

from aiolobac import open_lobac
from aiolobac.coap import open_coap
from aiolobac.mstp.frames import FrameType, encode_frame
from aiolobac.testing import LoopbackBus, Program, make_keys, virtual_time
from benchmarks.table import Row
from tests.coap.rooms import Value, room

BAUD, ROOMS, QUIET = 38400, 32, 600
NAMES = {mac: f"room-{mac}" for mac in range(2, 2 + ROOMS)}
CUT = 2, 17, 33
"""The first, a middle and the last room. The last is followed by 94 unused addresses."""


async def _run(directory: str) -> list[tuple[str, str, str]]:
    keys, bus = make_keys(directory, "boss", *NAMES.values()), LoopbackBus(BAUD, skip_idle=True)
    now, online = asyncio.get_running_loop().time, {}
    first_token: dict[int, float] = {}  # a station has rejoined when it first passes the token
    data_octets = 0

    def see(time, frame):
        nonlocal data_octets
        if frame.frame_type == FrameType.TOKEN:
            first_token.setdefault(frame.source, time)
        data_octets += len(encode_frame(frame)) if frame.data else 0

    async def until(condition):
        async with asyncio.timeout(300):
            while not condition():
                update = await anext(updates)
                online[update.name] = update.online
        return now()

    async with AsyncExitStack() as stack:
        stack.enter_context(bus.tap(see))
        node = await stack.enter_async_context(open_lobac(bus, mac=1))
        rooms = {
            mac: await stack.enter_async_context(
                Program(room, bus, mac, Value(), {}, keys=keys[name])
            )
            for mac, name in NAMES.items()
        }
        coap = await stack.enter_async_context(open_coap(node, keys=keys["boss"]))
        updates = coap.watch("rt=temperature")
        started = await until(lambda: sum(online.values()) == ROOMS)
        await asyncio.sleep(60)
        data_octets = 0
        await asyncio.sleep(QUIET)
        share = data_octets * 10 / BAUD / QUIET
        noticed, fresh = [], []
        for mac in CUT:
            cut = now()
            await rooms[mac].power_off()
            noticed.append(await until(lambda mac=mac: not online[NAMES[mac]]) - cut)
            await asyncio.sleep(10)
            del first_token[mac]
            await rooms[mac].restart()
            fresh.append(await until(lambda mac=mac: online[NAMES[mac]]) - first_token[mac])
            await asyncio.sleep(5)
    return [
        ("from power-on until all are observed", f"{started:.1f} s", "at most 30 s"),
        ("a power cut is reported, worst of 3", f"{max(noticed):.1f} s", "at most 10 s"),
        ("from rejoining to a fresh value, worst of 3", f"{max(fresh):.1f} s", "at most 15 s"),
        (f"data frames in {QUIET} s without a change", f"{share:.2%} of the wire", "at most 3%"),
    ]


async def _simulate() -> list[tuple[str, str, str]]:
    with virtual_time(), TemporaryDirectory() as directory:
        return await _run(directory)


def rooms() -> Iterator[Row]:
    for measure, ours, reference in asyncio.run(_simulate()):
        yield Row(f"{ROOMS} rooms, simulated: {measure}", ours, reference)


SECTIONS = {"rooms": rooms}
