"""Timing on the referee's segment at 115200 bit/s. Rings are stations 0 and 1, Max_Master 1."""

import asyncio
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from serial import Serial

from aiolobac import open_lobac
from aiolobac.mstp.frames import Frame, FrameType, encode_frame
from benchmarks.table import Row
from tests.support import peer, processes
from tests.support.refbus import Referee, breaches

WIRE_GOODPUT = 11_122  # 1452 octets in a frame of 1480, with two tokens and two turnarounds
WIRE_PING_MS = 258
WARMUP = 3
DATAGRAMS = 80


@contextmanager
def referee(*options: object) -> Iterator[Referee]:
    with tempfile.TemporaryDirectory() as directory, Referee(Path(directory), *options) as bus:
        yield bus


def beside_rusty(seconds: float, load: str) -> dict[str, Any]:
    """Both stations in one ring, so that each answers the same tokens on the same machine."""
    with (
        referee("--warmup", WARMUP) as bus,
        peer.start("echo", bus.ports[0], 0, 1, load) as ours,
        peer.start("rusty", bus.ports[1], 1, 1, load) as theirs,
    ):
        time.sleep(WARMUP)
        (worker,) = processes.workers(ours.pid)

        def usage() -> list[float]:
            cpu = [processes.cpu_seconds(pid) for pid in (worker, theirs.pid)]
            return [*cpu, processes.wakeups(ours.pid)]

        before = usage()
        time.sleep(seconds)
        rates = [(after - first) / seconds for first, after in zip(before, usage(), strict=True)]
        report = bus.report()
    return report | dict(zip(("our_cpu", "their_cpu", "wakeups"), rates, strict=True))


def token() -> Iterator[Row]:
    report = beside_rusty(20, "idle")
    ours, theirs = (report["stations"][mac] for mac in "01")
    median, peers = ours["answer_ms"]["median"], theirs["answer_ms"]["median"]
    yield Row("Token answer, median", f"{median:.2f} ms", f"{peers:.2f} ms", median / peers)
    yield Row("Token answer, p99", *(f"{s['answer_ms']['p99']:.2f} ms" for s in (ours, theirs)))
    yield Row("Answers sooner than 40 bit times", *(share(s, "early") for s in (ours, theirs)))
    cpu, peer_cpu = report["our_cpu"], report["their_cpu"]
    yield Row("CPU of the worker, idle ring", f"{cpu:.1%}", f"{peer_cpu:.1%}", cpu / peer_cpu)
    tokens = ours["type_0"] / report["seconds"]
    yield Row("Wake-ups of the application", f"{report['wakeups']:.0f}/s", f"{tokens:.0f} tokens/s")
    yield Row("Rules of the wire broken", str(breaches(report, 0) or "none"))


def load() -> Iterator[Row]:
    for name in peer.LOADS:
        stations = beside_rusty(15, name)["stations"]
        late = (share(stations[mac], "late", "tokens_missed") for mac in "01")
        yield Row(f"Tokens late or missed while each application {name}", *late)


def share(station: dict[str, Any], *counts: str) -> str:
    return f"{sum(station.get(name, 0) for name in counts)} of {station['answer_ms']['n']:,}"


async def _transfer(ports: list[str]) -> tuple[float, float]:
    async with (
        open_lobac(ports[0], mac=0, max_master=1) as sender,
        open_lobac(ports[1], mac=1, max_master=1) as receiver,
        sender.udp() as outlet,
        receiver.udp(port=9) as inlet,
    ):
        await sender.wait_joined()
        await receiver.wait_joined()
        pings = [await sender.ping(receiver.link_local, size=1452) for _ in range(20)]
        count, payload = DATAGRAMS, bytes(range(1, 243)) * 6

        async def send() -> None:
            for _ in range(count + 1):
                await outlet.sendto(payload, (str(receiver.link_local), 9))

        sending = asyncio.create_task(send())
        await inlet.recvfrom()
        start = time.perf_counter()
        for _ in range(count):
            await inlet.recvfrom()
        goodput = count * len(payload) / (time.perf_counter() - start)
        await sending
    return goodput, statistics.median(pings) * 1000


def _bare_goodput(ports: list[str]) -> float:
    """What the referee allows: the same frames from a loop that only waits and writes."""
    token = [encode_frame(Frame(FrameType.TOKEN, 1 - mac, mac)) for mac in (0, 1)]
    turns = encode_frame(Frame(FrameType.IPV6, 1, 0, b"x" * 1461)) + token[0], token[1]
    with Serial(ports[0], timeout=5) as first, Serial(ports[1], timeout=5) as second:
        time.sleep(0.1)  # until the referee has seen both ports open
        start = time.perf_counter()
        for _ in range(DATAGRAMS):
            for sender, receiver, octets in (first, second, turns[0]), (second, first, turns[1]):
                sender.write(octets)
                assert receiver.read(len(octets)) == octets
                time.sleep(40 / 115200)
        return DATAGRAMS * 1452 / (time.perf_counter() - start)


def transfer() -> Iterator[Row]:
    with referee() as bus:
        goodput, ping = asyncio.run(_transfer(bus.ports))
        bare = _bare_goodput(bus.ports)
    ours = "Goodput, 1452-octet payloads", f"{goodput:,.0f} octets/s"
    yield Row(*ours, f"{WIRE_GOODPUT:,} (wire)", goodput / WIRE_GOODPUT)
    yield Row(*ours, f"{bare:,.0f} (bare loop)", goodput / bare)
    wire = f"{WIRE_PING_MS} ms (wire)"
    yield Row("Ping of 1500 octets, median", f"{ping:.1f} ms", wire, ping / WIRE_PING_MS)


SECTIONS = {"token": token, "load": load, "transfer": transfer}
