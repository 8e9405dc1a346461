"""Looks at processes that a test or benchmark has started, through Linux's /proc."""

import os
from pathlib import Path

import pytest

needs_proc = pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs Linux's /proc")


def workers(parent=None):
    """The ids of a process's MAC workers."""
    found = []
    for task in Path(f"/proc/{parent or os.getpid()}/task").iterdir():
        for child in (task / "children").read_text().split():
            if b"aiolobac.link.worker" in Path(f"/proc/{child}/cmdline").read_bytes():
                found.append(int(child))
    return found


def status(pid, name):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(line.split()[1] for line in lines if line.startswith(f"{name}:"))


def is_running(pid):
    try:
        return status(pid, "State") != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def resident_megabytes(pid):
    return int(status(pid, "VmRSS")) * 1024 / 1e6


def cpu_seconds(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def wakeups(pid):
    return int(status(pid, "voluntary_ctxt_switches"))


def descriptors():
    return len(os.listdir("/proc/self/fd"))  # noqa: PTH208
