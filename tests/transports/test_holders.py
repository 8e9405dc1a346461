"""A port that somebody has is refused, by name, and is not touched."""

import os
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager

import pytest

from aiolobac import PortError, open_lobac
from tests.support.processes import needs_proc
from tests.support.stations import until
from tests.transports.support import free_port, open_and_close, refusal, ser2net

termios = pytest.importorskip("termios")
pytestmark = needs_proc


@contextmanager
def holder(path):
    """A process that has the port open, and no lock on it."""
    with os.fdopen(os.open(path, os.O_RDWR | os.O_NOCTTY), "rb", 0) as port:
        process = subprocess.Popen(["sleep", "60"], stdin=port)
    with process:
        try:
            yield process.pid
        finally:
            process.kill()


async def test_l19_a_holder_without_a_lock_is_named(pty):
    with holder(pty.path) as pid:
        message = await refusal(pty.path)
    assert message == f"{pty.path} is in use by another process (sleep, pid {pid})"
    await open_and_close(pty.path)


@pytest.mark.realtime
async def test_a_port_that_ser2net_holds_keeps_its_rate(pty):
    def connected():
        return client.connect_ex(("127.0.0.1", port)) == 0

    port = free_port()
    with ser2net(pty.path, port), socket.socket() as client:
        await until(connected)
        await until(lambda: termios.tcgetattr(pty.fd)[5] == termios.B115200)
        assert "(ser2net, pid" in await refusal(pty.path, baud="auto")
        assert termios.tcgetattr(pty.fd)[5] == termios.B115200


@pytest.mark.parametrize(
    ("first", "second"), [("inline", "inline"), ("inline", "process"), ("process", "process")]
)
async def test_two_nodes_of_one_program_do_not_blame_another(pty, first, second):
    async with open_lobac(pty.path, mac=2, isolation=first):
        message = await refusal(pty.path.resolve(), isolation=second)
    assert "in use by this program" in message


async def test_the_node_of_another_program_is_named_and_not_its_worker(pty):
    script = (
        "import asyncio, sys, aiolobac\n"
        "async def main():\n"
        "    async with aiolobac.open_lobac(sys.argv[1], mac=2):\n"
        "        print(flush=True), sys.stdin.read()\n"
        "asyncio.run(main())"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, pty.path], **pipes) as other:
        other.stdout.readline()
        assert f"pid {other.pid})" in await refusal(pty.path, isolation="inline")


async def test_the_maker_of_a_pty_may_keep_its_near_end_open_as_socat_does():
    far, near = os.openpty()
    with os.fdopen(far, "rb", 0), os.fdopen(near, "rb", 0):
        with subprocess.Popen(["sleep", "60"], pass_fds=[far, near]) as maker:
            try:
                await open_and_close(os.ttyname(near))
            finally:
                maker.kill()
        with holder(os.ttyname(near)), pytest.raises(PortError, match="in use"):
            await open_and_close(os.ttyname(near))


@pytest.fixture
def locks(tmp_path, monkeypatch):
    monkeypatch.setattr("aiolobac_transports.serial.holders.LOCK_DIRECTORIES", [tmp_path])
    return tmp_path


@pytest.mark.parametrize("name", ["{given}", "{number}", "pts_{number}"])
@pytest.mark.parametrize("content", [b"         1\n", b"1 minicom root\n", struct.pack("i", 1)])
async def test_a_lock_file_of_a_living_process_is_honoured(pty, locks, name, content):
    lock = locks / ("LCK.." + name.format(given=pty.path.name, number=pty.path.resolve().name))
    lock.write_bytes(content)
    with pytest.raises(PortError, match=rf"pid 1\), by its lock file {lock}"):
        await open_and_close(pty.path)


async def test_a_lock_file_that_is_stale_or_our_own_or_no_lock_is_passed_over(pty, locks):
    with subprocess.Popen(["true"]) as ended:
        pass
    lock = locks / f"LCK..{pty.path.name}"
    for content in (ended.pid, os.getpid(), "", "garbage", 0, -1, 10**30):
        lock.write_text(f"{content:>10}\n")
        await open_and_close(pty.path)
    lock.unlink()
    os.mkfifo(lock)
    await open_and_close(pty.path)
    assert lock.exists()
