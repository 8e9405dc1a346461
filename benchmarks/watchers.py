"""Whether watching a node through its control socket delays its answers to the token."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from benchmarks.ring import referee
from benchmarks.table import Row
from tests.support import peer, processes

WATCHERS = 3
ROUNDS, WARMUP, SECONDS = 3, 3, 5


def _run(watchers: int) -> dict[str, Any]:
    """Station 0 is watched by real `sniff` commands, which print every frame."""
    with (
        referee("--warmup", WARMUP) as bus,
        tempfile.TemporaryDirectory() as directory,
        peer.start("echo", bus.ports[0], 0, 1) as watched,
        peer.start("rusty", bus.ports[1], 1, 1),
        ExitStack() as stack,
    ):
        outputs = [Path(directory, str(number)) for number in range(watchers)]
        for output in outputs:
            command = [sys.executable, "-m", "aiolobac_apps", "sniff", bus.ports[0], "--all"]
            file = stack.enter_context(output.open("wb"))
            sniff = stack.enter_context(subprocess.Popen(command, stdout=file, stderr=file))
            stack.callback(sniff.kill)
        time.sleep(WARMUP)
        before = processes.cpu_seconds(watched.pid)
        time.sleep(SECONDS)
        cpu = (processes.cpu_seconds(watched.pid) - before) / SECONDS
        station = bus.report()["stations"]["0"]
        for output in outputs:
            assert output.read_bytes().count(b"Token") > station["answer_ms"]["n"], "it saw too few"
    return station | {"cpu": cpu}


def watchers() -> Iterator[Row]:
    """The two cases take turns, so that a drift of the machine falls on both."""
    rounds = [(_run(WATCHERS), _run(0)) for _ in range(ROUNDS)]
    cases = list(zip(*rounds, strict=True))
    for name in "median", "p99":
        ours, none = (statistics.median(run["answer_ms"][name] for run in runs) for runs in cases)
        measure = f"Token answer with {WATCHERS} watchers, {name}"
        yield Row(measure, f"{ours:.2f} ms", f"{none:.2f} ms (none)", ours / none)
    late = [
        f"{sum(run.get('late', 0) + run.get('tokens_missed', 0) for run in runs)} of "
        f"{sum(run['answer_ms']['n'] for run in runs):,}"
        for runs in cases
    ]
    yield Row(f"Tokens late or missed with {WATCHERS} watchers", late[0], f"{late[1]} (none)")
    ours, none = (statistics.median(run["cpu"] for run in runs) for runs in cases)
    yield Row("CPU of the watched application", f"{ours:.1%}", f"{none:.1%} (none)")


SECTIONS = {"watchers": watchers}
