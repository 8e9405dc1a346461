"""`python -m benchmarks [SECTION ...]` prints a table. Run nothing else meanwhile."""

import asyncio
import logging
import os
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from benchmarks import coap, codec, footprint, ring, simulator
from benchmarks.table import Row
from tests.support.needs import SHARED

METHOD = """\
Rings are two stations with Max_Master 1 on the referee's ptys, paced at 115200 bit/s. Delays
are the referee's, and include two pty crossings. The reference is rusty-bacnet in the same ring
at the same time, unless another is named. A pty says nothing about a USB adapter's latency."""


def coap_requests() -> Iterator[Row]:
    with ring.referee() as bus:
        result = asyncio.run(coap.measure(*bus.ports, 15))
    rate, wire = result["requests_per_second"], result["wire_requests_per_second"]
    yield Row("CoAP requests, one at a time", f"{rate:.1f}/s", f"{wire:.1f}/s (wire)", rate / wire)
    median, wire = result["latency_median_ms"], result["wire_latency_ms"]
    yield Row("CoAP latency, median", f"{median:.1f} ms", f"{wire:.1f} ms (wire)", median / wire)


SECTIONS = {
    "token": ring.token,
    "load": ring.load,
    "transfer": ring.transfer,
    "coap": coap_requests,
    "startup": footprint.startup,
    "codec": codec.codec,
    "simulator": simulator.simulator,
    "memory": footprint.memory,
}


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(": ")[1] for line in lines if line.startswith("model name")), "")
    peers = ", ".join(f"{name} {version(name)}" for name in ("uvloop", "rusty-bacnet", "scapy"))
    return (
        f"{os.cpu_count()} cores of {model or platform.machine()}, Linux "
        f"{platform.release().split('-')[0]}, Python {platform.python_version()}, {peers}"
    )


def stolen_ticks() -> tuple[int, int]:
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def main() -> None:
    chosen = sys.argv[1:] or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"no section {min(unknown)!r}; there are: {' '.join(SECTIONS)}")
    if not (SHARED / "tools" / "refbus.py").exists():
        sys.exit("the benchmarks need the referee, ../shared/tools/refbus.py")
    logging.disable(logging.WARNING)  # each ring ends with its ports being taken away
    print(machine(), METHOD, sep="\n\n", end="\n\n")
    print(Row("Measure", "aiolobac", "Reference").format("Ratio"), "|---|---|---|---|", sep="\n")
    before = stolen_ticks()
    for name in chosen:
        for row in SECTIONS[name]():
            print(row, flush=True)
    stolen, total = (after - first for first, after in zip(before, stolen_ticks(), strict=True))
    print(f"\nThe hypervisor took {stolen / total:.1%} of the machine's time during this run.")


main()
