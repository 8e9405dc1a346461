"""The commands as processes, on ptys and pipes."""

import json
import os
import select
import signal
import socket
import termios
import tty

import pytest

from tests.apps.conftest import PATIENCE, finish, read_until
from tests.capture.samples import FRAMES, STREAM, TOKEN, pcap, read, read_octets

pytestmark = pytest.mark.realtime

SMALL_RING = "--max-master", 3, "--baud", 38400, "--usage-timeout", 0.1


@pytest.fixture
def bus(spawn):
    def start(*options):
        process = spawn("bus", "--json", *options)
        ports = json.loads(read_until(process.stdout, "\n"))
        return process, ports["ptys"], ports["tcp"]

    return start


def open_pty(path):
    return os.fdopen(os.open(path, os.O_RDWR | os.O_NOCTTY), "r+b", 0)


def receive(file, size):
    octets = b""
    while len(octets) < size:
        assert select.select([file], [], [], PATIENCE)[0]
        octets += os.read(file.fileno(), size - len(octets))
    return octets


def test_separate_programs_meet_on_the_bus(spawn, bus, tmp_path):
    segment, ptys, url = bus("--baud", 38400, "--dir", tmp_path / "bus")
    sniffer = spawn("sniff", ptys[0], "--baud", 38400, "-w", tmp_path / "killed.pcapng")
    read_until(sniffer.stderr, "Listening")
    node = spawn("node", ptys[1], "--mac", 1, *SMALL_RING)
    pinger = spawn("ping", url, 1, "--mac", 2, "-i", 0.2, *SMALL_RING)
    read_until(pinger.stdout, "64 bytes from fe80::ff:fe00:1")
    read_until(sniffer.stdout, "echo reply")
    sniffer.kill()

    (report,) = finish(spawn("scan", ptys[2], "--json", "-d", 1)).objects
    assert (report["baud"], [station["mac"] for station in report["stations"]]) == (38400, [1, 2])
    second = finish(spawn("sniff", ptys[1], "--control", "off"))
    assert (second.code, f"{ptys[1]} is in use by another process" in second.err) == (1, True)

    pinger.send_signal(signal.SIGINT)
    node.terminate()
    pinged, served = finish(pinger), finish(node)
    assert (pinged.code, served.code) == (0, 0)
    assert "rtt min/avg/max/mdev" in pinged.out
    assert "Joined the ring" in served.out
    segment.terminate()
    assert finish(segment).code == 0
    assert list((tmp_path / "bus").iterdir()) == []

    (report,) = finish(spawn("scan", tmp_path / "killed.pcapng", "--json")).objects
    assert report["baud"] == 38400
    assert [station["ipv6"] for station in report["stations"]] == [True, True]


def test_the_console_on_a_pty(spawn, bus, pty):
    _, ptys, _ = bus("--baud", 38400)
    as_router = os.environ | {"AIOLOBAC_ROUTER": "fd00:b::/64"}
    node = spawn("node", ptys[0], "--mac", 1, "--echo", 7, *SMALL_RING, env=as_router)
    keyboard, terminal = pty
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    console = spawn("console", ptys[1], "--mac", 2, "--iid", "mac", *SMALL_RING, **streams)
    read_until(keyboard, "lobac> ")
    read_until(node.stdout, "Joined the ring")
    for line, answer in [
        (b"help", "Leave the ring"),
        (b"ping 1", "1 received"),
        (b"send 1 7 [red]hi there -x 1b", r"14 octets: '[red]hi there\x1b'" + "\x1b[0m"),
        (b"send 1 9 nobody", "Connection refused"),
        (b"listen 5000 -g ff02::fd", "Listening on UDP port 5000"),
        (b"send 1 7 -p 5000 back", "to port 5000, 4 octets: 'back'"),
        (b"listen 5001 --stop", "error: port 5001 is not open"),
        (b"ping fd00:b::ff:fe00:2", "1 received"),
        (b"addresses", "fd00:b::ff:fe00:2\r\n"),
        (b"neighbours", "MAC 1"),
        (b"contexts", " 0  fd00:b::/64"),
        (b"ring", "other stations  1"),
        (b"counters", "tokens_received"),
        (b"ping \xff", "is neither an IPv6 address"),
        (b"ping", "required: DEST"),
        (b"send 1 7 'open", "no closing quotation"),
        (b"dance", "does not exist"),
    ]:
        keyboard.write(line + b"\n")
        assert "Traceback" not in read_until(keyboard, answer)
    keyboard.write(b"\x04")
    assert console.wait(PATIENCE) == 0
    assert os.get_blocking(terminal.fileno())


@pytest.mark.parametrize("line", [b"", b"ping 1 -c 99\n"])
def test_the_console_ends_on_a_signal(spawn, bus, line):
    _, ptys, _ = bus()
    console = spawn("console", ptys[0], "--mac", 0, "--max-master", 1)
    console.stdin.write(line)
    console.stdin.flush()
    read_until(console.stdout, "PING" if line else "lobac> ")
    console.send_signal(signal.SIGINT)
    assert console.wait(PATIENCE) == 0
    said = console.stderr.read().splitlines()
    assert [note for note in said if not note.startswith((b"No other master", b"Waiting"))] == []


def test_node_and_ping_over_zep(spawn):
    with socket.socket(type=socket.SOCK_DGRAM) as hub:
        hub.bind(("127.0.0.1", 0))
        url = f"zep://127.0.0.1:{hub.getsockname()[1]}"
        node = spawn("node", url, "--short-address", 1)
        read_until(node.stdout, "Address fe80::ff:fe00:1")
        pinger = spawn("ping", url, 1, "--short-address", 2, "-c", 3, "-i", 0.1, "-W", 2)
        peers = set()
        while pinger.poll() is None:
            if select.select([hub], [], [], 0.05)[0]:
                datagram, sender = hub.recvfrom(2048)
                peers.add(sender)
                for peer in peers - {sender}:
                    hub.sendto(datagram, peer)
    result = finish(pinger)
    assert (result.code, result.err) == (0, "")


def test_the_bus_has_the_faults_of_the_test_kit(bus):
    segment, ptys, url = bus("--echo", "--cut", "1:0", "--ports", 3)
    read_until(segment.stderr, "Port 1 is cut off")
    address = "127.0.0.1", int(url.rpartition(":")[2])
    with (
        open_pty(ptys[1]) as cut,
        open_pty(ptys[2]) as slow,
        open_pty(ptys[0]) as plain,
        socket.create_connection(address) as client,
    ):
        attributes = termios.tcgetattr(slow)
        attributes[4:6] = termios.B57600, termios.B57600
        termios.tcsetattr(slow, termios.TCSANOW, attributes)
        cut.write(b"unheard")
        plain.write(TOKEN)
        assert receive(plain, len(TOKEN)) == TOKEN
        long = STREAM * 30  # more than a port's buffer, so the bus must hold the writer back
        client.sendall(long)
        assert receive(plain, len(long)) == long
        assert TOKEN not in receive(slow, len(STREAM) * 5)
        assert not select.select([cut], [], [], 0)[0]


def test_sniff_pipes_pcapng_live_and_never_transmits(spawn, pty):
    trunk, port = pty
    tty.setraw(port)
    sniffer = spawn("sniff", os.ttyname(port.fileno()), "-w", "-")
    read_until(sniffer.stderr, "Listening")
    trunk.write(STREAM)
    octets = b""
    while len(read(octets)[0]) < len(FRAMES):
        octets += receive(sniffer.stdout, 4)
    assert read_octets(octets) == FRAMES
    sniffer.stdout.close()
    trunk.write(STREAM)
    assert sniffer.wait(PATIENCE) == 0
    assert b"Error" not in sniffer.stderr.read()
    assert not select.select([trunk], [], [], 0)[0]


def test_sniff_says_when_the_port_is_lost(spawn, pty):
    trunk, port = pty
    sniffer = spawn("sniff", os.ttyname(port.fileno()))
    read_until(sniffer.stderr, "Listening")
    trunk.close()
    result = finish(sniffer)
    assert result.code == 1
    assert result.err.splitlines()[-1].startswith("aiolobac: lost the port")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_decode_follows_a_pipe_and_ends_on_a_signal(spawn, number):
    decoder = spawn("decode", "-")
    decoder.stdin.write(STREAM)
    decoder.stdin.flush()
    read_until(decoder.stdout, "Test Request")
    decoder.send_signal(number)
    assert decoder.wait(PATIENCE) == 128 + number
    assert decoder.stderr.read() == b""


@pytest.mark.parametrize("command", ["decode", "scan"])
def test_a_closed_pipe_is_no_error(spawn, tmp_path, command):
    (tmp_path / "dump").write_bytes(STREAM * 100)
    process = spawn(command, tmp_path / "dump")
    process.stdout.close()
    assert (process.wait(PATIENCE), process.stderr.read()) == (0, b"")


@pytest.mark.parametrize("no_color", ["", "1"])
def test_colour_only_where_it_is_wanted(spawn, pty, tmp_path, no_color):
    screen, terminal = pty
    (tmp_path / "dump").write_bytes(STREAM)
    options = {"stdout": terminal, "env": os.environ | {"NO_COLOR": no_color, "TERM": "xterm"}}
    for command, last in ("decode", "Test Request"), ("scan", "fault"):
        process = spawn(command, tmp_path / "dump", **options)
        assert ("\x1b[" in read_until(screen, last)) == (not no_color)
        assert process.wait(PATIENCE) == 0


def test_a_long_input_shows_progress_on_a_terminal(spawn, pty):
    screen, terminal = pty
    decoder = spawn("decode", "-", "--errors", stderr=terminal, env=os.environ | {"TERM": "xterm"})
    decoder.stdin.write(pcap([]))
    while not select.select([screen], [], [], 0.05)[0]:
        decoder.stdin.write(pcap([TOKEN] * 2048)[24:])
    assert "0 bad" not in read_until(screen, "frames/s")
    decoder.stdin.close()
    read_until(screen, "0 bad")
