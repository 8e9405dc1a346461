"""What a program loses by attaching to a node, compared with holding the port itself.

This process holds station 0. Station 1 and each attached program have a process of their own, which
is this module again. The owner and one attached program take turns at the same work, so that a
drift of the machine falls on both. Goodput counts only what station 1 says that it has received.
"""

import asyncio
import json
import statistics
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from aiocoap import GET, Context, Message, resource

from aiolobac import Node, attach, open_lobac
from aiolobac.coap import create_context
from benchmarks.ring import referee
from benchmarks.table import Row

SETTINGS: dict[str, Any] = {"max_master": 1, "router_discovery": False}
DEVICE = "fe80::ff:fe00:1"
ROUNDS, SECONDS, DATAGRAMS = 3, 1.5, 10
PROGRAMS, ATTACHMENTS = 8, 1000
JOBS = (
    ("goodput", "goodput", " B/s"),
    ("coap", "CoAP requests, 1 client", "/s"),
    ("coap4", "CoAP requests, 4 clients", "/s"),
)
FULL = bytes(range(1, 243)) * 6


class Received(resource.Resource):
    octets = 0

    async def render_get(self, request: Message) -> Message:
        return Message(payload=b"%20d" % self.octets)


async def _device(port: str) -> None:
    site, received = resource.Site(), Received()
    site.add_resource(["received"], received)
    async with open_lobac(port, mac=1, **SETTINGS) as node:
        await create_context(node, site)
        async for datagram in node.udp(9):
            received.octets += len(datagram.data)


async def _work(node: Node, job: str) -> float:
    """Octets or requests per second."""
    contexts = [await create_context(node) for _ in range(4 if job == "coap4" else 1)]

    async def get(context: Context = contexts[0]) -> int:
        request = Message(code=GET, uri=f"coap://[{DEVICE}]/received")
        return int((await context.request(request).response_raising).payload)

    async def repeat(context: Context) -> int:
        count = 0
        while time.perf_counter() < start + SECONDS:
            await get(context)
            count += 1
        return count

    before, start = await get(), time.perf_counter()
    if job == "goodput":
        async with node.udp() as sock:
            for _ in range(DATAGRAMS):
                await sock.sendto(FULL, (DEVICE, 9))
            await sock.drain()
        done = await get() - before
    else:
        done = sum(await asyncio.gather(*map(repeat, contexts)))
    rate = done / (time.perf_counter() - start)
    for context in contexts:
        await context.shutdown()
    return rate


async def _attached(port: str) -> None:
    """Do each job that is named on standard input, and print its result."""
    while job := (await asyncio.to_thread(sys.stdin.readline)).strip():
        result = 0.0
        for _ in range(int(job) if job.isdecimal() else 0):
            async with attach(port) as node:
                node.frames(200)
                (await node.udp().sendto(b"", (DEVICE, 9), expires=0)).withdraw()
        if not job.isdecimal():
            async with attach(port) as node:
                result = await _work(node, job)
        print(json.dumps(result), flush=True)


@asynccontextmanager
async def _process(role: str, port: str) -> AsyncIterator[asyncio.subprocess.Process]:
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "benchmarks.attach", role, port, **pipes
    )
    try:
        yield process
    finally:
        process.kill()
        await process.communicate()


async def _ask(process: Any, job: object) -> float:
    process.stdin.write(f"{job}\n".encode())
    return float(await asyncio.wait_for(process.stdout.readline(), 60))


def _resident_kilobytes() -> int:
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0])


async def _compare(ports: list[str]) -> list[Row]:
    async with (
        _process("device", ports[1]),
        open_lobac(ports[0], mac=0, **SETTINGS) as owner,
        _process("attached", ports[0]) as program,
    ):
        await _ask(program, "goodput")  # the ring forms
        rows = []
        for job, name, unit in JOBS:
            rounds = [(await _ask(program, job), await _work(owner, job)) for _ in range(ROUNDS)]
            ours, its = map(statistics.median, zip(*rounds, strict=True))
            figures = f"{ours:,.1f}{unit}", f"{its:,.1f}{unit} (owner)", ours / its
            rows.append(Row(f"An attached program's {name}", *figures))
        await _ask(program, 100)
        before = _resident_kilobytes()
        await _ask(program, ATTACHMENTS)
        after = _resident_kilobytes()
        figures = f"{after:,} kB", f"{before:,} kB (before)", after / before
        return [*rows, Row(f"The owner's memory after {ATTACHMENTS:,} attachments", *figures)]


async def _crowd(bus: Any) -> Row:
    async with AsyncExitStack() as stack:
        starting = (_process("attached", bus.ports[0]) for _ in range(PROGRAMS))
        programs = [await stack.enter_async_context(each) for each in starting]
        await asyncio.gather(*(_ask(program, 0) for program in programs))  # they have started
        await stack.enter_async_context(_process("device", bus.ports[1]))
        await stack.enter_async_context(open_lobac(bus.ports[0], mac=0, linger=0, **SETTINGS))
        for _ in range(ROUNDS):
            await asyncio.gather(*(_ask(program, "coap") for program in programs))
        station = bus.report()["stations"]["0"]
    late = station.get("late", 0) + station.get("tokens_missed", 0)
    measure = f"Tokens late or missed with {PROGRAMS} attached programs, all asking"
    return Row(measure, f"{late} of {station['answer_ms']['n']:,}")


def attached() -> Iterator[Row]:
    with referee() as bus:
        yield from asyncio.run(_compare(bus.ports))
    with referee() as bus:
        yield asyncio.run(_crowd(bus))


SECTIONS = {"attach": attached}

if __name__ == "__main__":
    asyncio.run({"device": _device, "attached": _attached}[sys.argv[1]](sys.argv[2]))
