"""`python -m benchmarks [SECTION ...]` prints a table. Run nothing else meanwhile."""

import logging
import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from pkgutil import iter_modules

import pytest

import benchmarks
from benchmarks.table import Row

METHOD = """\
Rings are two or three stations without gaps, on the referee's ptys, paced at 115200 bit/s. Delays
are the referee's, and include two pty crossings. The reference is rusty-bacnet in the same ring
at the same time, unless another is named. A pty says nothing about a USB adapter's latency.
A section runs up to three times while the hypervisor takes over 2% of the machine's time, and
the run in which it took least is shown, with that share."""


MAX_STOLEN, ATTEMPTS = 0.02, 3


SECTIONS: dict[str, Callable[[], Iterator[Row]]] = {
    name: section
    for module in iter_modules(benchmarks.__path__)
    if not module.name.startswith("_")
    for name, section in getattr(import_module(f"benchmarks.{module.name}"), "SECTIONS", {}).items()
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


def calmest_run(section: Callable[[], Iterator[Row]]) -> tuple[float, list[Row]]:
    """Chosen by the hypervisor's share alone, never by the result."""
    runs = []
    while len(runs) < ATTEMPTS and all(share > MAX_STOLEN for share, _ in runs):
        before, rows = stolen_ticks(), list(section())
        stolen, total = (after - first for first, after in zip(before, stolen_ticks(), strict=True))
        runs.append((stolen / total, rows))
    return min(runs, key=lambda run: run[0])


def main() -> None:
    chosen = sys.argv[1:] or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        sys.exit(f"no section {min(unknown)!r}; there are: {' '.join(SECTIONS)}")
    logging.disable(logging.WARNING)  # each ring ends with its ports being taken away
    print(machine(), METHOD, sep="\n\n", end="\n\n")
    print(Row("Measure", "aiolobac", "Reference").format("Ratio"), "Stolen |")
    print("|---|---|---|---|---|")
    for name in chosen:
        try:
            share, rows = calmest_run(SECTIONS[name])
        except pytest.skip.Exception as lack:  # the tests' helpers say what they need in this way
            share, rows = 0, [Row(f"Section `{name}` {lack}", "not measured")]
        for row in rows:
            print(row, f"{share:6.1%} |", flush=True)


main()
