"""Timing on the referee's segment at 115200 bit/s."""

import asyncio
import os
import shlex
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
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
PEER = os.environ.get("PEER")
DATAGRAMS = 80


@contextmanager
def referee(*options: object, ports: int = 2) -> Iterator[Referee]:
    with (
        tempfile.TemporaryDirectory() as directory,
        Referee(Path(directory), *options, ports=ports) as bus,
    ):
        yield bus


def beside_rusty(seconds: float, load: str) -> dict[str, Any]:
    """Both stations in one ring, so that each answers the same tokens on the same machine."""
    with (
        referee("--warmup", WARMUP) as bus,
        peer.start("echo", bus.ports[0], 0, 1, load),
        peer.start("rusty", bus.ports[1], 1, 1, load),
    ):
        time.sleep(WARMUP + seconds)
        return bus.report()


@contextmanager
def other_peer(port: str, mac: int) -> Iterator[subprocess.Popen[bytes]]:
    """The program in the variable PEER, or else a second rusty-bacnet.

    It is told its place by bacnet-stack's variables, and by {port}, {baud}, {mac} and {max_master}.
    """
    if not PEER:
        with peer.start("rusty", port, mac, mac) as process:
            yield process
        return
    place = {"port": port, "baud": "115200", "mac": str(mac), "max_master": str(mac)}
    names = "BACNET_IFACE", "BACNET_MSTP_BAUD", "BACNET_MSTP_MAC", "BACNET_MAX_MASTER"
    program, *arguments = (word.format(**place) for word in shlex.split(PEER))
    with subprocess.Popen(
        [Path(shutil.which(program) or program).absolute(), *arguments],
        env=os.environ | dict(zip(names, place.values(), strict=True)),
        cwd=Path(port).parent,
        stdout=subprocess.DEVNULL,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def ring_of_three(seconds: float, third: Callable[[str, int], Any]) -> dict[str, Any]:
    """Ours, rusty-bacnet and a third, with the share of a core that each takes as `cpu`."""
    with (
        referee("--warmup", WARMUP, ports=3) as bus,
        peer.start("echo", bus.ports[0], 0, 2) as ours,
        peer.start("rusty", bus.ports[1], 1, 2) as rusty,
        third(bus.ports[2], 2) as other,
    ):
        time.sleep(WARMUP)
        (worker,) = processes.workers(ours.pid)

        def usage() -> list[float]:
            cpu = [processes.cpu_seconds(pid) for pid in (worker, rusty.pid, other.pid)]
            return [*cpu, processes.wakeups(ours.pid)]

        before = usage()
        time.sleep(seconds)
        *cpu, wakeups = ((b - a) / seconds for a, b in zip(before, usage(), strict=True))
        return bus.report() | {"cpu": cpu, "wakeups": wakeups}


def token() -> Iterator[Row]:
    report = ring_of_three(20, other_peer)
    ours, cpu = report["stations"]["0"], report["cpu"]
    for mac, name in [(1, "rusty-bacnet"), (2, "PEER")][: 2 if PEER else 1]:
        theirs = report["stations"][str(mac)]
        for measure in "median", "p99":
            ms, peers = ours["answer_ms"][measure], theirs["answer_ms"][measure]
            yield Row(
                f"Token answer, {measure}, to {name}", f"{ms:.2f} ms", f"{peers:.2f} ms", ms / peers
            )
        yield Row("Answers sooner than 40 bit times", *(share(s, "early") for s in (ours, theirs)))
        figures = f"{cpu[0]:.1%}", f"{cpu[mac]:.1%}", cpu[0] / cpu[mac]
        yield Row(f"CPU of the worker, idle ring of three, to {name}", *figures)
    tokens = ours["type_0"] / report["seconds"]
    yield Row("Wake-ups of the application", f"{report['wakeups']:.0f}/s", f"{tokens:.0f} tokens/s")
    yield Row("Rules of the wire broken", str(breaches(report, 0) or "none"))


def bystander() -> Iterator[Row]:
    """The referee hands the third station's full frames over a millisecond at a time."""
    ours, theirs, _ = ring_of_three(10, lambda port, mac: peer.start("upload", port, mac, mac))[
        "cpu"
    ]
    yield Row(
        "CPU of the worker as a bystander of full frames",
        f"{ours:.1%}",
        f"{theirs:.1%}",
        ours / theirs,
    )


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


SECTIONS = {"token": token, "bystander": bystander, "load": load, "transfer": transfer}
