"""The product as a Windows program, from a virtual environment, on COM ports that are ptys."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.apps.conftest import COMMAND, Result, read_until
from tests.platforms.trunk import BAUD, PEER, RING, trunk
from tests.support.processes import is_running
from tests.support.ptys import Pty

TIMEOUT = 1800
pytestmark = pytest.mark.timeout(TIMEOUT)

PYTHON = ["wine", os.environ["WINDOWS_PYTHON"]]
PORTS = Path(os.environ["WINEPREFIX"], "dosdevices")
PORTABLE = [
    *("analysis", "bacnet", "base", "capture", "coap", "fuzz", "ieee802154", "ipv6", "link"),
    *("lowpan", "mstp", "node", "settings", "transports"),
]
NOT_INHERITED = ("PYTHONPATH", "CI")
REPLY = f"bytes from fe80::ff:fe00:{PEER}"


@pytest.fixture(autouse=True)
def _longer_timeout(monkeypatch):
    monkeypatch.setattr("tests.apps.conftest.PATIENCE", 180)


@pytest.fixture
def start():
    """Starts Windows's Python in a process group of its own, as a terminal would."""

    def end(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        if not process.stderr.closed:
            finish(process)

    def start(*arguments):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        environment = {
            name: value for name, value in os.environ.items() if name not in NOT_INHERITED
        }
        command = [*PYTHON, *map(str, arguments)]
        process = subprocess.Popen(command, start_new_session=True, env=environment, **pipes)
        stack.enter_context(process)
        stack.callback(end, process)
        return process

    with ExitStack() as stack:
        yield start


@pytest.fixture
def aiolobac(start):
    return lambda *arguments: start("-P", "-m", "aiolobac_apps", *arguments)


def finish(process):
    out, err = (text.decode(errors="replace") for text in process.communicate())
    print(out, err)  # pytest shows it if the test fails
    return Result(process.returncode, out, err)


def attach(name, path):
    (PORTS / name.lower()).unlink(missing_ok=True)
    (PORTS / name.lower()).symlink_to(Path(path).resolve())
    return name


@pytest.fixture
def com(tmp_path):
    """A port on a trunk with one other station. From COM10 up, the name needs a prefix."""
    with trunk(tmp_path, 1) as (port,):
        yield attach("COM17", port)


@pytest.fixture
def silent(tmp_path):
    pty = Pty(tmp_path / "silent")
    attach("COM7", pty.path)
    yield pty
    pty.unplug()


def wine_processes(word):
    """Those of our own WINEPREFIX with this word in their command line."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            command = (process / "cmdline").read_bytes()
            if b"python.exe" in command and word.encode() in command:
                ours = os.environb[b"WINEPREFIX"] in (process / "environ").read_bytes()
                found += [int(process.name)] * ours
    return found


def wakeups(processes):
    return sum(
        int(line.split()[1])
        for process in processes
        for status in Path(f"/proc/{process}/task").glob("*/status")
        for line in status.read_text().splitlines()
        if line.startswith("voluntary_ctxt_switches")
    )


def ends(process):
    deadline = time.monotonic() + 30
    while is_running(process) and time.monotonic() < deadline:
        time.sleep(0.1)
    return not is_running(process)


def test_the_demo(aiolobac):
    demo = finish(aiolobac("demo"))
    assert (demo.code, "fe80::ff:fe00:" in demo.out) == (0, True)


def test_scan_finds_the_station(aiolobac, com):
    (report,) = finish(aiolobac("scan", com, "--baud", BAUD, "-d", 3, "--json")).objects
    assert [station["mac"] for station in report["stations"]] == [PEER]


def test_sniff_writes_a_capture_that_decode_reads(aiolobac, com, tmp_path):
    capture = f"Z:{tmp_path / 'trunk.pcapng'}"
    sniff = finish(
        aiolobac("sniff", com, "--baud", BAUD, "--all", "-c", 5, "-w", capture, "--json")
    )
    assert (sniff.code, len(sniff.objects)) == (0, 5)
    assert len(finish(aiolobac("decode", capture, "--all", "--json")).objects) >= 5


@pytest.mark.parametrize("isolation", ["process", "inline"])
def test_a_ping_of_full_size_is_answered(aiolobac, com, isolation):
    options = ("--mac", 1, "-c", 5, "-s", 1452, "-W", 10, "--isolation", isolation, *RING)
    assert REPLY in finish(aiolobac("ping", com, PEER, *options)).out


def test_a_port_is_waited_on_and_its_loss_is_noticed(aiolobac, silent):
    sniff = aiolobac("sniff", "COM7")
    read_until(sniff.stderr, "Listening")
    processes = wine_processes("sniff")
    assert processes
    before = wakeups(processes)
    time.sleep(5)
    assert wakeups(processes) - before < 100  # polling every 0.5 ms would make 10,000
    silent.unplug()
    assert "lost the port COM7" in finish(sniff).err


def test_a_port_that_is_missing_says_so(aiolobac):
    scan = finish(aiolobac("scan", "COM99"))
    assert (scan.code, "there is no port COM99" in scan.err) == (1, True)


def test_bus_works_with_its_defaults(aiolobac):
    bus = aiolobac("bus")
    url = read_until(bus.stdout, "\n").strip()
    ring = ["--max-master", "3", "--usage-timeout", "0.1"]
    node = aiolobac("node", url, "--mac", PEER, *ring)
    read_until(node.stdout, f"fe80::ff:fe00:{PEER}")
    ping = [*COMMAND, "ping", url, str(PEER), "--mac", "1", "-c", "5", "-W", "10", *ring]
    assert REPLY in subprocess.run(ping, capture_output=True, text=True).stdout
    os.killpg(bus.pid, signal.SIGINT)
    assert finish(bus).code == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "killed"])
def test_no_worker_is_left(aiolobac, com, number):
    node = aiolobac("node", com, "--mac", 1, *RING)
    read_until(node.stdout, "fe80::ff:fe00:1")
    workers = wine_processes("aiolobac.link.worker")
    assert workers
    assert node.pid not in map(os.getpgid, workers)  # or our own signal would end them
    os.killpg(node.pid, number)
    result = finish(node)
    assert all(map(ends, workers))
    assert "Traceback" not in result.err
    assert result.code == (0 if number == signal.SIGINT else -number)


def test_the_portable_tests(start, capsys):
    """Those that need Linux or an outside program skip, and Wine keeps no time."""
    options = ("-q", "-p", "no:cacheprovider", "-m", "not realtime", "--timeout", TIMEOUT)
    folders = (f"tests/{folder}" for folder in PORTABLE)
    tests = start("-P", "-m", "pytest", "--continue-on-collection-errors", *options, *folders)
    with capsys.disabled():  # it takes minutes, and its counts are worth seeing
        print()
        for line in tests.stdout:
            print(line.decode(errors="replace").rstrip(), flush=True)
    assert finish(tests).code == 0
