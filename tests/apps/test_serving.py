"""A long-running command as a service: metrics, notices and signals."""

import asyncio
import os
import signal
import socket
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from aiolobac import SettingsError, open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from aiolobac_apps.node.service import serve
from aiolobac_apps.shell import exporter
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.runner import run_until_stopped
from aiolobac_apps.shell.service import serving
from tests.apps.conftest import finish, read_until
from tests.node.control.conftest import directory

__all__ = ["directory"]

ALONE = {"mac": 1, "max_master": 1}


@pytest.fixture(params=["path", "abstract"])
def notices(request, directory, monkeypatch):
    """The service manager's end."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        name = str(directory / "notify")
        sock.bind(name if request.param == "path" else "\0" + name)
        sock.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", name if request.param == "path" else "@" + name)
        yield sock


async def hear_a_service(bus, notices):
    loop, heard = asyncio.get_running_loop(), []
    service = asyncio.create_task(serve(bus, ALONE, [], 10))
    while not heard or heard[-1][1] != b"STOPPING=1\n":
        notice = await loop.sock_recv(notices, 4096)
        heard.append((loop.time(), notice))
    await service
    return heard


async def test_systemd_hears_of_readiness_health_and_life(lobac_bus, notices, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "2000000")
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
    heard = await hear_a_service(lobac_bus, notices)
    assert [notice for _, notice in heard if notice != b"WATCHDOG=1\n"] == [
        b"READY=1\n",
        b"STATUS=Out of the ring. Problems: ring: this node has not joined the ring yet\n",
        b"STATUS=In the ring\n",
        b"STOPPING=1\n",
    ]
    times = [0, *(when for when, notice in heard if notice == b"WATCHDOG=1\n"), 10]
    assert max(later - earlier for earlier, later in pairwise(times)) <= 1


@pytest.mark.parametrize(("interval", "pid"), [("2000000", 1), ("soon", None), ("0", None)])
async def test_a_watchdog_that_is_not_ours_is_left(lobac_bus, notices, monkeypatch, interval, pid):
    monkeypatch.setenv("WATCHDOG_USEC", interval)
    monkeypatch.setenv("WATCHDOG_PID", str(pid or os.getpid()))
    assert b"WATCHDOG=1\n" not in [notice for _, notice in await hear_a_service(lobac_bus, notices)]


async def test_an_absent_service_manager_is_one_warning(lobac_bus, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "absent"))
    await serve(lobac_bus, ALONE, [], 3)
    assert caplog.text.count("cannot notify the service manager") == 1


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("9100", ("127.0.0.1", 9100)),
        (":9100", ("127.0.0.1", 9100)),
        (" localhost:9100 ", ("localhost", 9100)),
        ("0.0.0.0:9100", ("0.0.0.0", 9100)),
        ("[::1]:9100", ("::1", 9100)),
    ],
)
def test_metrics_addresses(text, address):
    assert exporter.parse_address(text) == address


@pytest.mark.parametrize("text", ["", "host", "host:", "::1:9100", "65536", "-1", "[]:1"])
def test_wrong_metrics_addresses(text):
    with pytest.raises(SettingsError, match="--metrics"):
        exporter.parse_address(text)


async def test_metrics_that_cannot_be_served_leave_the_trunk_in_peace(lobac_bus, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken, lobac_bus.tap(pytest.fail):
        with pytest.raises(CommandError, match="Address already in use"):
            await serve(lobac_bus, ALONE, [], 5, str(taken.getsockname()[1]))
        for name in [name for name in sys.modules if name.startswith("aiolobac.metrics")]:
            monkeypatch.delitem(sys.modules, name)
        monkeypatch.setitem(sys.modules, "prometheus_client.core", None)
        with pytest.raises(CommandError, match=r"pip install 'aiolobac\[metrics\]'"):
            await serve(lobac_bus, ALONE, [], 5, "0")


@pytest.mark.lobac(real_time=True)
async def test_metrics_outlast_bad_clients(lobac_bus):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    async def ask(request):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(request)
        try:
            return await reader.read()
        except ConnectionResetError:
            return b""
        finally:
            writer.close()

    async with serving(open_lobac(lobac_bus, **ALONE), str(port)):
        assert b" 400 " in await ask(b"\x16\x03\x01\r\n\r\n")
        assert b" 404 " in await ask(b"GET /secret HTTP/1.1\r\n\r\n")
        assert await ask(b"x" * 100_000) == b""
        idle = [await asyncio.open_connection("127.0.0.1", port) for _ in range(100)]
        page = await ask(b"GET /metrics?x=1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
    for _, writer in idle:
        writer.close()
    assert page.startswith(b"HTTP/1.1 200 OK\r\n")
    assert b'drops_total{reason="metrics_bad_request"} 2.0\n' in page
    assert b'drops_total{reason="metrics_too_many_clients"} 85.0\n' in page


def test_sighup_is_logged_and_a_service_carries_on(spawn, pty):
    node = spawn("node", os.ttyname(pty[1].fileno()), "--mac", 1)
    read_until(node.stdout, "Station 1")
    for _ in range(2):
        node.send_signal(signal.SIGHUP)
        read_until(node.stderr, "SIGHUP: carrying on")
    node.terminate()
    assert finish(node).code == 0


def test_a_service_leaves_in_order_with_its_terminal(spawn, pty, directory):
    ours, terminal = os.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(terminal, "wb", 0):
        port = os.ttyname(pty[1].fileno())
        arguments = "node", port, "--mac", 1, "--control", directory
        node = spawn(*arguments, stdout=terminal, stderr=terminal)
        read_until(screen, "Address")
        assert list(directory.iterdir())
    node.send_signal(signal.SIGHUP)
    assert finish(node).code == 0
    assert list(directory.iterdir()) == []


def test_sighup_ends_other_commands_in_order(spawn, pty):
    sniff = spawn("sniff", os.ttyname(pty[1].fileno()))
    read_until(sniff.stderr, "Listening")
    sniff.send_signal(signal.SIGHUP)
    result = finish(sniff)
    assert result.code == 0
    assert "Stopping on SIGHUP" in result.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_service_that_is_stopped_sends_what_is_queued(number):
    echoes, before_the_signal = [], []

    def note_echo(_time, datagram):
        if datagram.source[1] == 7:
            echoes.append(datagram.data[0])

    async def fill_the_queue_and_stop(sock):
        await asyncio.sleep(5)
        for count in range(4):
            await sock.sendto(bytes([count]) * 200, ("fe80::ff:fe00:1", 7))
        await sock.receive()
        before_the_signal.extend(echoes)
        signal.raise_signal(number)

    async def main():
        bus = LoopbackBus(9600)
        with virtual_time(), bus.tap_datagrams(note_echo):
            async with (
                open_lobac(bus, mac=2, max_master=2, max_info_frames=4) as client,
                asyncio.TaskGroup() as tasks,
                asyncio.timeout(30),
            ):
                tasks.create_task(fill_the_queue_and_stop(client.udp()))
                await serve(bus, {"mac": 1, "max_master": 2}, [7], None)

    run_until_stopped(main())
    assert (before_the_signal, echoes) == ([0], [0, 1, 2, 3])


@pytest.mark.parametrize("fault", ["full disk", "stalled pipe"])
async def test_a_log_that_cannot_be_written_is_a_problem_and_no_more(lobac_bus, monkeypatch, fault):
    reader, writer = os.pipe2(os.O_NONBLOCK)
    with (
        os.fdopen(reader, "rb", 0) as pipe,
        os.fdopen(writer, "wb") as pipe_end,
        Path("/dev/full").open("w") as log,
    ):
        if fault == "stalled pipe":
            os.write(writer, bytes(1 << 20))
            os.set_blocking(writer, True)
            os.dup2(writer, log.fileno())
        monkeypatch.setattr(sys, "stdout", log)
        monkeypatch.setattr(sys, "__stdout__", log)
        async with serving(open_lobac(lobac_bus, **ALONE)) as service, asyncio.TaskGroup() as tasks:
            running = tasks.create_task(service.run())
            await asyncio.sleep(3)
            assert [problem.part for problem in service.node.problems] == ["log"]
            pipe.read()
            os.dup2(pipe_end.fileno(), log.fileno())
            await asyncio.sleep(2)
            assert service.node.problems == []
            assert pipe.read().startswith(b"Station 1 at 115200 bit/s\n")
            running.cancel()
