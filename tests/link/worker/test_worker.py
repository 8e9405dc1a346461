"""The worker process, and what happens to the ring when either process is in trouble."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import asynccontextmanager, suppress

import pytest

from aiolobac import Problem, open_lobac
from aiolobac.base.errors import SettingsError
from aiolobac.link.mstp import mac_client
from aiolobac.link.transport import Connector
from aiolobac.link.worker import supervisor
from aiolobac.mstp.frames import Frame, encode_frame
from tests.support import peer, processes
from tests.support.refbus import Referee, breaches
from tests.support.stations import TOKEN, until

pytestmark = [pytest.mark.realtime, processes.needs_proc]

ECHO = ("fe80::ff:fe00:1", 7)


@asynccontextmanager
async def ring(bus):
    """Our node as station 0, with a process that echoes as station 1."""
    async with open_lobac(bus.ports[0], mac=0, max_master=1, linger=0) as node:
        with peer.start("echo", bus.ports[1], 1, 1):
            await until(lambda: node.statistics().ring.state == "joined")
            yield node


async def echoes(sock, data):
    await sock.sendto(data, ECHO)
    async with asyncio.timeout(10):
        return (await sock.recvfrom())[0] == data


async def test_l3_an_application_that_blocks_disturbs_nothing(tmp_path):
    with Referee(tmp_path) as bus:
        async with ring(bus) as node, node.udp() as sock:
            sent = [bytes([number]) * 100 for number in range(12)]
            for data in sent:
                await sock.sendto(data, ECHO)
            time.sleep(1)
            report = bus.report()
            received = [(await asyncio.wait_for(sock.recvfrom(), 5))[0] for _ in sent]
    assert received == sent
    assert breaches(report, 0, 1) == {}
    assert report["stations"]["0"]["type_34"] >= len(sent)
    assert "tokens_made" not in report["stations"]["1"]


async def test_l4_a_stopped_worker_does_not_use_a_stale_token(tmp_path):
    with Referee(tmp_path) as bus:
        async with ring(bus) as node, node.udp() as sock:
            (worker,) = processes.workers()
            for seconds in (0.02, 0.03, 0.036, 0.04, 0.05, 0.07, 0.075, 0.11, 0.2, 0.6):
                os.kill(worker, signal.SIGSTOP)
                await asyncio.sleep(seconds)
                os.kill(worker, signal.SIGCONT)
                assert await echoes(sock, b"still here")
            report = bus.report()
    assert breaches(report, 0, 1) == {}
    assert node.statistics().ring.turns_forgone > 0


async def test_l7_an_echoing_adapter_with_usb_latency_works_unconfigured(tmp_path):
    with Referee(tmp_path, "--echo", 0, "--latency-ms", 4) as bus:
        async with ring(bus) as node, node.udp() as sock:
            assert await echoes(sock, bytes(1452))
            await until(lambda: node.statistics().ring.echo)
            report = bus.report()
    assert breaches(report, 0, 1) == {}


async def test_a_worker_that_dies_is_replaced_and_the_node_rejoins(tmp_path):
    with Referee(tmp_path) as bus:
        async with ring(bus) as node, node.udp() as sock:
            await until(lambda: node.statistics().ring.tokens_received > 100)
            events = node.events()
            os.kill(*processes.workers(), signal.SIGKILL)
            assert (await anext(events)).kind == "worker_restarted"
            assert node.statistics().ring.state != "joined"
            assert await echoes(sock, b"sent during the restart")
            assert node.statistics().ring.tokens_received > 100
            assert len(processes.workers()) == 1


ORPHAN = """
import asyncio, os, sys, time
from aiolobac import open_lobac

async def main():
    async with open_lobac(sys.argv[1], mac=0, max_master=1) as node:
        await node.wait_joined()
        if sys.argv[2] == "forks" and os.fork() == 0:
            sys.stdin.read()
            os._exit(0)
        print(flush=True)
        try:
            await asyncio.sleep(60)
        finally:
            print(node.statistics().ring.state, flush=True)

asyncio.run(main())
"""


@asynccontextmanager
async def script(pty, mode):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-c", ORPHAN, pty.path, mode]
    with subprocess.Popen(command, start_new_session=True, **pipes) as parent:
        try:
            parent.stdout.readline()
            yield parent, *processes.workers(parent.pid)
        finally:
            parent.kill()


@pytest.mark.parametrize("mode", ["alone", "forks"])
async def test_a_worker_leaves_the_bus_when_its_parent_is_killed(pty, mode):
    async with script(pty, mode) as (parent, worker):
        parent.kill()
        await asyncio.sleep(1)
        pty.read()
        await until(lambda: not processes.is_running(worker))
        assert pty.read() == b""


async def test_ctrl_c_reaches_only_the_parent(pty):
    async with script(pty, "alone") as (parent, worker):
        assert os.getpgid(worker) != parent.pid
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.stdout.readline() == b"sole_master\n"
        parent.wait(10)
        assert not processes.is_running(worker)


async def test_a_worker_bounds_and_counts_what_the_application_does_not_read(pty):
    frame, count = encode_frame(Frame(33, 0, 1, b"x" * 1400)), 1000
    async with open_lobac(pty.path, mac=0, max_master=1) as node, node.frames(33) as frames:
        await node.wait_joined()
        os.set_blocking(pty.fd, True)
        for _ in range(count):  # the loop does not run, so nothing is read from the worker
            pty.write(frame)
        os.set_blocking(pty.fd, False)
        pty.read()
        while not pty.read():  # it still takes the token, once the bus falls silent
            time.sleep(0.05)

        def accounted():
            statistics = node.statistics()
            return statistics.frames_received + sum(statistics.drops.values())

        await until(lambda: accounted() == count)
        assert node.statistics().frames_received > 150
        assert node.statistics().drops["worker_buffer_full"] > count / 2
        assert (await frames.receive()).data == b"x" * 1400


async def test_a_master_is_in_the_statistics_before_its_data_arrives(pty):
    async with open_lobac(pty.path, mac=0) as node, node.frames(6) as frames:
        for newcomer in range(2, 8):
            token, data = Frame(TOKEN, newcomer, 1), Frame(6, 0, newcomer, b"first")
            pty.write(encode_frame(token) + encode_frame(data))
            assert (await frames.receive()).source in node.statistics().ring.stations
        pty.write(encode_frame(Frame(6, 0, 200, b"from a slave")))
        await frames.receive()
        assert 200 not in node.statistics().ring.stations


async def test_l20_a_lone_station_sleeps_between_its_polls(pty):
    async with open_lobac(pty.path, mac=0, max_master=3) as node:
        await node.wait_joined()
        (worker,) = processes.workers()
        start, cpu, wakeups = (
            time.monotonic(),
            processes.cpu_seconds(worker),
            processes.wakeups(worker),
        )
        await asyncio.sleep(1)
        seconds = time.monotonic() - start
        # A busy loop would take the whole core, and a spin on timers would wake by the thousand.
        assert processes.cpu_seconds(worker) - cpu < seconds / 4
        assert processes.wakeups(worker) - wakeups < 300 * seconds


@pytest.mark.parametrize("isolation", ["inline", "process"])
async def test_cancelling_at_any_moment_leaks_nothing(pty, isolation):
    async def program():
        async with open_lobac(pty.path, mac=0, isolation=isolation, linger=0.02) as node:
            await node.udp().sendto(b"queued", ("ff02::1", 9))

    async def turns(count):
        for _ in range(count):
            await asyncio.sleep(0)

    start = time.monotonic()
    await program()
    life = time.monotonic() - start
    before = processes.descriptors(), asyncio.all_tasks()
    moments = [(turns, n) for n in range(8)] + [(asyncio.sleep, life * n / 8) for n in range(9)]
    for number, (wait, amount) in enumerate(moments):
        task = asyncio.create_task(program())
        await wait(amount)
        while task.cancel() and number % 2:  # every other time, cancel the cleaning up as well
            await asyncio.sleep(0)
        with suppress(asyncio.CancelledError):
            await task
        await turns(3)  # transports close their descriptors on a later turn
        assert (processes.descriptors(), asyncio.all_tasks()) == before
        assert processes.workers() == []


async def test_a_connector_that_cannot_reach_the_worker_is_refused_by_name():
    class Local(Connector):
        async def connect(self, request, protocol):
            raise AssertionError

    with pytest.raises(SettingsError, match=r"Local cannot be sent.*isolation='inline'"):
        async with open_lobac(Local(), mac=1):
            pass


def test_the_worker_imports_little():
    imports = "sys, aiolobac.link.worker.__main__, aiolobac_transports.serial"
    code = f"import {imports}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "aiolobac.mstp.master" in modules
    assert not {"pydantic", "rich", "aiolobac.ipv6", "aiolobac.lowpan"} & set(modules)


async def test_a_deadline_holds_in_the_worker_while_the_program_is_blocked(tmp_path):
    with Referee(tmp_path) as bus:
        async with open_lobac(bus.ports[0], mac=0, max_master=1) as node, node.udp() as sock:
            await sock.sendto(b"stale", ECHO, expires=0.1)  # no token can be had so soon
            await sock.sendto(b"patient", ECHO)
            time.sleep(1.5)
            bus.report()
    on_the_wire = bytes(octet ^ 0x55 for octet in bus.pcap.read_bytes())
    assert b"patient" in on_the_wire
    assert b"stale" not in on_the_wire
    assert node.statistics().drops["send_expired"] == 1


async def test_a_request_ends_though_the_worker_is_stopped(tmp_path):
    with Referee(tmp_path) as bus:
        async with ring(bus) as node:
            (worker,) = processes.workers()
            os.kill(worker, signal.SIGSTOP)
            try:
                with pytest.raises(TimeoutError, match="no reply"):  # it cannot be known
                    await node.ping(ECHO[0], timeout=1)
                with pytest.raises(TimeoutError, match=r"not sent .* worker process does not"):
                    await node.ping(ECHO[0], timeout=1)
                sock = node.udp()
                await sock.sendto(b"held", ECHO)
            finally:
                os.kill(worker, signal.SIGCONT)
            assert (await asyncio.wait_for(sock.recvfrom(), 10))[0] == b"held"


async def test_a_worker_that_stays_stopped_is_a_problem_and_is_replaced(pty, monkeypatch):
    monkeypatch.setattr(mac_client, "WATCHES_TO_REPLACE", 6)
    async with open_lobac(pty.path, mac=0, max_master=1) as node:
        await node.wait_joined()
        (worker,) = processes.workers()
        os.kill(worker, signal.SIGSTOP)
        await until(lambda: node.problems)
        assert node.problems == [Problem("worker", "the MAC's worker process does not answer")]
        await until(lambda: not node.problems)
        (replacement,) = processes.workers()
        assert replacement != worker


async def test_closing_does_not_say_that_a_stopped_worker_sent_nothing(pty, monkeypatch):
    monkeypatch.setattr(supervisor, "T_STOP", 0.1)
    monkeypatch.setattr(mac_client, "T_WATCH", 0.1)
    async with open_lobac(pty.path, mac=0, max_master=1, linger=0.6) as node:
        os.kill(*processes.workers(), signal.SIGSTOP)
        message = await node.udp().sendto(b"", ECHO)
    assert message.outcome == "unknown"
    assert processes.workers() == []


async def test_a_worker_leaves_sigterm_to_its_parent(pty):
    async with open_lobac(pty.path, mac=0, max_master=1) as node:
        (worker,) = processes.workers()
        os.kill(worker, signal.SIGTERM)
        await node.wait_joined()
        assert processes.workers() == [worker]


async def test_all_that_waited_in_the_port_of_a_stopped_worker_is_old(pty):
    tokens = encode_frame(Frame(TOKEN, 2, 1)) * 100
    async with open_lobac(pty.path, mac=0, max_master=2) as node, node.frames(6) as frames:
        await node.wait_joined()
        (worker,) = processes.workers()
        os.kill(worker, signal.SIGSTOP)
        await asyncio.sleep(0.05)
        written = asyncio.get_running_loop().time()
        for _ in range(8):  # more than one read holds
            pty.write(tokens + encode_frame(Frame(6, 0, 1, b"write")))
        await asyncio.sleep(0.3)
        os.kill(worker, signal.SIGCONT)
        assert max([(await frames.receive()).received_at for _ in range(8)]) <= written
