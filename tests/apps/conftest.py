import json
import os
import select
import subprocess
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from aiolobac_apps.main import main

COMMAND = [sys.executable, "-m", "aiolobac_apps"]
PATIENCE = 30


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def objects(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(monkeypatch):
    """Starts the command as a process, which is killed if it outlives the test."""
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # it would hide a missing flush
    with ExitStack() as stack:

        def start(*arguments, **options):
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            process = subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def pty():
    """Our end of a pty and the other, as unbuffered files."""
    ours, theirs = os.openpty()
    with os.fdopen(ours, "r+b", 0) as our_end, os.fdopen(theirs, "r+b", 0) as their_end:
        yield our_end, their_end


def read_until(file, marker):
    """What a pipe or pty gives, until that holds `marker`."""
    seen, deadline = b"", time.monotonic() + PATIENCE
    while marker.encode() not in seen:
        ready = select.select([file], [], [], max(deadline - time.monotonic(), 0))[0]
        assert ready, f"no {marker!r} in {seen!r}"
        more = os.read(file.fileno(), 65536)
        assert more, f"no {marker!r} before the end of {seen!r}"
        seen += more
    return seen.decode(errors="replace")


def finish(process):
    out, err = process.communicate(timeout=PATIENCE)
    return Result(process.returncode, (out or b"").decode(errors="replace"), (err or b"").decode())
