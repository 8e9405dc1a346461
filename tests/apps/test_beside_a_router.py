"""The commands beside a router that holds the port, on the referee's ptys."""

import os
import re
import signal
import socket
import subprocess
import time
from contextlib import suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.apps.conftest import PATIENCE, finish, read_until
from tests.support import needs, processes
from tests.support.refbus import Referee

pytestmark = [pytest.mark.realtime, processes.needs_proc]

RING = "--baud", 38400, "--max-master", 2, "--usage-timeout", 0.1


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def scrape(port):
    connection = HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    connection.request("GET", "/metrics")
    with connection.getresponse() as response:
        return response.read()


def pester(path):
    for octets in [b"", b"\xff\x00\n", b"x" * 50_000, b'{"version":1,"request":"status"}\n'] * 250:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.connect(str(path))
            with suppress(ConnectionError):
                sock.send(octets)


def test_an_operators_day(tmp_path, spawn, cli):
    with Referee(tmp_path, "--baud", 38400) as bus:
        port, prefix = bus.ports[0], ("--prefix", "fd00:b::/64")
        router = spawn("router", port, "--mac", 1, *RING, *prefix, "--metrics", 0)
        log = read_until(router.stdout, "Station 1")
        metrics = int(re.search(r"http://127.0.0.1:(\d+)/metrics", log)[1])
        host = spawn("node", bus.ports[1], "--mac", 2, *RING)
        read_until(router.stdout, "registered")

        status = cli("status", os.path.realpath(port), "--json")
        (report,) = status.objects
        (address,) = [n["address"] for n in report["neighbors"] if n["state"] == "registered"]
        assert (status.code, report["mac"], report["ring"]["stations"]) == (0, 1, [2])
        assert sorted(node["mac"] for node in cli("status", "--json").objects) == [1, 2]

        sniff = spawn("sniff", port, "--count", 6, "--ipv6")
        read_until(sniff.stderr, "through the running node")
        ping = cli("ping", port, address, "-c", 3, "-i", 0.1)
        assert (ping.code, "through the running node" in ping.err) == (0, True)
        assert f"{address} > fd00:b::" in finish(sniff).out

        scan = cli("scan", port, "--json", "-d", 1)
        assert (scan.objects[0]["baud"], scan.objects[0]["ring"]) == (38400, [1, 2])
        assert "through the running node" in scan.err

        page = scrape(metrics)
        assert b"\naiolobac_registered_addresses 1.0\n" in page
        subprocess.run([needs.program("promtool"), "check", "metrics"], input=page, check=True)

        before = processes.resident_megabytes(router.pid)
        pester(report["socket"])
        (after,) = cli("status", port, "--json").objects
        assert after["healthy"]
        assert after["drops"]["control_bad_request"] == 500
        assert processes.resident_megabytes(router.pid) < before + 2

        host.kill()
        read_until(router.stdout, "Station 2 left the ring")
        until(lambda: "No route to host" in cli("ping", port, address, "-c", 1, "-W", 0.2).out)

        (worker,) = processes.workers(router.pid)
        os.kill(worker, signal.SIGSTOP)
        try:
            until(lambda: cli("status", port).code == 1)
        finally:
            router.kill()
            os.kill(worker, signal.SIGKILL)
        router.wait()
        assert Path(report["socket"]).exists()
        assert "no running node holds" in cli("status", port).err
