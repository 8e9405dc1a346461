"""Captures as a program and the commands write them."""

import asyncio
import os
import resource
import tty

import pytest

from aiolobac import PortError, open_lobac
from tests.apps.conftest import finish, read_until
from tests.apps.test_decode import tshark
from tests.capture.samples import FRAMES, STREAM, TOKEN, read_octets

EARLIER = b"an earlier capture"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "captures").mkdir()
    (path := tmp_path / "captures" / "trunk.pcapng").write_bytes(EARLIER)
    return path


def files(path):
    return [each.read_bytes() for each in sorted(path.parent.iterdir())]


@pytest.mark.realtime
def test_a_mistyped_port_leaves_the_capture_alone(path, cli):
    async def open_node():
        async with open_lobac(str(path.with_name("ttyNone")), mac=1, capture=path):
            pass

    with pytest.raises(PortError):
        asyncio.run(open_node())
    assert cli("sniff", path.with_name("ttyNone"), "-w", path).code == 1
    assert cli("decode", path.with_name("none.pcap"), "-w", path).code == 1
    assert files(path) == [EARLIER]


async def test_a_restart_keeps_the_capture_and_a_second_node_is_refused(lobac_bus, path):
    for _ in range(2):
        async with open_lobac(lobac_bus, mac=1, max_master=2, capture=path) as node:
            await node.wait_joined()
            with pytest.raises(OSError, match="another capture is writing to it"):
                async with open_lobac(lobac_bus, mac=2, capture=path):
                    pass
    earlier, *ours = files(path)
    assert (earlier, [bool(read_octets(each)) for each in ours]) == (EARLIER, [True, True])


@pytest.fixture
async def rotated(lobac_bus, path):
    """The files left by a host that went on pinging long after the router's advertisement."""
    path.unlink()
    limits = {"capture": path, "capture_size": "4kB", "capture_files": 3}
    async with (
        open_lobac(lobac_bus, mac=1, max_master=2, router="fd00:b::/64") as router,
        open_lobac(lobac_bus, mac=2, max_master=2, **limits) as host,
    ):
        await host.wait_address()
        for _ in range(60):
            await host.ping(await router.wait_address())
    return sorted(path.parent.iterdir())


def test_each_file_of_a_rotation_opens_by_itself(rotated, cli):
    assert [each.stat().st_size <= 4000 for each in rotated] == [True] * 3
    for each in rotated[:2]:
        frames = cli("decode", each, "--json", "--type", 34).objects
        assert len(frames) > 4
        assert all(
            f["summary"].startswith("IPv6 fd00:b::") and "echo" in f["summary"] for f in frames
        )
    numbers = tshark(each, "frame.number", only="ipv6.src == fd00:b::/64")
    assert [int(number) - 1 for (number,) in numbers] == [frame["number"] for frame in frames]


def test_decode_keeps_what_its_output_would_replace(path, cli, tmp_path):
    (tmp_path / "dump").write_bytes(STREAM)
    assert cli("decode", tmp_path / "dump", "-w", path).code == 0
    earlier, written = files(path)
    assert (earlier, read_octets(written)) == (EARLIER, FRAMES)


@pytest.mark.realtime
def test_sniff_holds_its_file_and_rotates_on_request(spawn, cli, pty, path, tmp_path):
    trunk, port = pty
    tty.setraw(port)
    sniffer = spawn("sniff", os.ttyname(port.fileno()), "-w", path, "--capture-size", 1000)
    read_until(sniffer.stderr, "Listening")
    (tmp_path / "dump").write_bytes(TOKEN)
    second = cli("decode", tmp_path / "dump", "-w", path)
    assert (second.code, "another capture is writing to it" in second.err) == (1, True)
    trunk.write(TOKEN * 300 + FRAMES[4])
    read_until(sniffer.stdout, "Test Request")
    sniffer.kill()
    finish(sniffer)
    earlier, *ours = files(path)
    assert (earlier, max(map(len, ours)) <= 1000) == (EARLIER, True)
    assert [frame for each in ours for frame in read_octets(each)] == [TOKEN] * 300 + [FRAMES[4]]


@pytest.mark.parametrize("room", [10, 1500])
async def test_a_capture_on_a_full_disk_is_a_problem_and_goes_on_later(lobac_bus, path, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        async with open_lobac(lobac_bus, mac=1, max_master=1, capture=path) as node:
            await asyncio.sleep(20)
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            assert [problem.part for problem in node.problems] == ["capture"]
            assert node.statistics().drops["capture_failed"] > 100
            await asyncio.sleep(3)
            assert node.problems == []
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    earlier, written = files(path)
    assert (earlier, len(read_octets(written)) > 50) == (EARLIER, True)


async def test_a_capture_to_a_fifo_never_waits_for_its_reader(lobac_bus, tmp_path, monkeypatch):
    monkeypatch.setattr("aiolobac.capture.recorder.MAX_UNREAD", 1000)
    os.mkfifo(fifo := tmp_path / "fifo")

    async def problems_after(seconds):
        await asyncio.sleep(seconds)
        return [problem.message.rpartition(": ")[2] for problem in node.problems]

    async with open_lobac(lobac_bus, mac=1, max_master=1, capture=fifo) as node:
        for _ in range(2):  # each reader gets a capture of its own
            assert await problems_after(2) == ["nobody reads it"]
            with os.fdopen(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as reader:
                assert await problems_after(2) == []
                assert await problems_after(80) == ["its reader has stopped reading"]
                octets = reader.read()
                assert await problems_after(2) == []
                assert len(read_octets(octets + reader.read())) > 1000
