"""Follows docs/tutorial.md as a reader would: saves its files, and types its commands."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from tests.support import needs
from tests.support.namespace import running, wait_for_line

pytest.importorskip("lakers")  # the newest Python may have no wheel of it

PAGE = (needs.PROJECT / "docs/tutorial.md").read_text()
FILES = re.findall(r"^```python\n# (\S+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
NEW, TRUST, SERVICES, PUT, PUT_WITHOUT_KEY, TEST = re.findall(
    r"^```sh\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    for name, code in FILES:
        (tmp_path / name).write_text(code)


def type_in(lines, status=0):
    command = needs.program("sh"), "-ec", lines
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def promised(text):
    assert f"`{text}`" in PAGE
    return text


def test_its_tests_pass():
    assert "3 passed" in type_in(TEST)


@pytest.mark.realtime
async def test_its_programs_do_what_it_says():
    type_in(NEW + TRUST)
    async with AsyncExitStack() as stack:
        bus, *programs = map(shlex.split, SERVICES.splitlines())
        await wait_for_line(await stack.enter_async_context(running(*bus)), "port2")
        device, supervisor = [await stack.enter_async_context(running(*each)) for each in programs]
        await wait_for_line(supervisor, promised("room-4 is set to 20.0"))
        type_in(PUT)
        await wait_for_line(device, promised("boss has chosen 21.5"))
        await wait_for_line(supervisor, promised("room-4 is set to 21.5"))
        assert promised("4.01 Unauthorized") in type_in(PUT_WITHOUT_KEY, status=1)
        device.send_signal(signal.SIGINT)
        await wait_for_line(supervisor, promised("room-4 is offline"))
