import asyncio
import json
from contextlib import suppress

import pytest

from aiolobac.link.transport import PortRequest
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import Receiver
from aiolobac_apps.scan.scanning import Outputs, scan_port
from tests.capture.samples import pcap, wire
from tests.support import needs
from tests.support.stations import POLL, POLL_REPLY, TOKEN


@pytest.fixture
async def ring(lobac_node):
    async def form(*macs, max_master=5):
        nodes = [await lobac_node(mac, max_master=max_master, linger=0) for mac in macs]
        for node in nodes:
            await asyncio.wait_for(node.wait_joined(), 30)
        await asyncio.sleep(0.5)
        return nodes

    return form


@pytest.fixture
def scan(lobac_bus, capsys):
    async def run(stage=None, seconds=2, **keywords):
        """Scan the bus, and stage a fault once the scan has seen it healthy."""
        task = asyncio.create_task(scan_port(lobac_bus, keywords, Outputs(as_json=True), seconds))
        if stage:
            await asyncio.sleep(0.4)
            if asyncio.iscoroutine(staging := stage()):
                await staging
        await task
        return json.loads(capsys.readouterr().out)

    return run


def findings(report, severity="fault"):
    return {f["kind"]: f["stations"] for f in report["findings"] if f["severity"] == severity}


class Stranger(asyncio.Protocol):
    """Somebody else's station, which knows its successor and never listens before it speaks."""

    def __init__(self, mac, successor, delay=0.0004, answers=(TOKEN, POLL)):
        self.mac, self.successor, self.delay, self.answers = mac, successor, delay, answers
        self.receiver = Receiver()

    async def attach(self, bus):
        self.port = await bus.connect(PortRequest(url="", baud=bus.baud), self)
        await asyncio.sleep(0.5)  # until it has been polled

    def data_received(self, data):
        for frame in self.receiver.feed(data):
            if isinstance(frame, Frame) and frame.destination == self.mac:
                if frame.frame_type not in self.answers:
                    continue
                kind, to = (POLL_REPLY, frame.source) if frame.frame_type else (0, self.successor)
                answer = wire(kind, to, self.mac)
                asyncio.get_running_loop().call_later(self.delay, self.port.write, answer)


@pytest.mark.lobac(baud=38400)
async def test_a_healthy_trunk(lobac_bus, ring, scan):
    first, _, last = await ring(1, 2, 5)
    senders = set()

    async def talk():
        await asyncio.sleep(2)  # the search for the baud rate
        await first.ping(last.link_local)

    with lobac_bus.tap(lambda _, frame: senders.add(frame.source)):
        report = await scan(talk, seconds=3)
    turnaround, token = 40 / 38.4, 80 / 38.4  # in milliseconds
    assert (report["baud"], report["ring"], senders) == (38400, [1, 2, 5], {1, 2, 5})
    assert report["rotation_ms"] == pytest.approx(3 * (token + turnaround), rel=0.01)
    assert 0.4 < report["utilisation"] < token / (token + turnaround)
    assert report["free_addresses"] == [0, 3, 4, *range(6, 128)]
    for station in report["stations"]:
        assert station["answer_ms"] == pytest.approx(turnaround, rel=0.01)
        assert (station["role"], station["retries"], station["errors"]) == ("master", 0, 0)
    assert report["stations"][0]["ipv6"]
    assert report["stations"][2]["max_master"] == 5
    assert findings(report) == {}


async def test_a_silent_trunk(scan):
    report = await scan()
    assert (report["baud"], findings(report)) == (None, {"silent": []})


async def test_the_wrong_baud_rate(ring, scan):
    await ring(1, 2)
    assert findings(await scan(baud=9600)) == {"no_valid_frames": []}


@pytest.mark.parametrize("rate", [0.0002, 0.002, 0.01])
async def test_noise_is_not_taken_for_a_duplicate(lobac_bus, ring, scan, rate):
    await ring(1, 2, 5)
    report = await scan(lambda: setattr(lobac_bus, "bit_error_rate", rate))
    assert "noise" in findings(report)
    assert "duplicate_address" not in findings(report)
    assert report["errors"]["mstp_bad_header_crc"] > 0


async def test_dropped_frames(lobac_bus, ring, scan):
    await ring(1, 2, 5)
    report = await scan(lambda: setattr(lobac_bus, "drop_rate", 0.02))
    assert (findings(report)["missed_tokens"], report["findings"][0]["affected"]) == ([], [1, 2, 5])
    assert "noise" not in findings(report)
    assert all(station["retries"] for station in report["stations"])


@pytest.mark.parametrize("fault", ["cut", "mute"])
async def test_a_station_that_is_cut_off(lobac_bus, ring, scan, fault):
    await ring(1, 2, 5)
    report = await scan(lambda: getattr(lobac_bus, fault)(2))
    assert (report["ring"], findings(report)["station_lost"]) == ([1, 5], [2])
    assert 2 not in report["free_addresses"]


async def test_a_station_that_dies_with_the_token(lobac_bus, ring, scan):
    await ring(1, 2, 5)

    async def die_after_polling():
        polled = asyncio.Event()
        with lobac_bus.tap(lambda _, f: (f.frame_type, f.source) == (POLL, 2) and polled.set()):
            await polled.wait()
        await asyncio.sleep(0.01)
        lobac_bus.cut(2)

    report = await scan(die_after_polling)
    assert findings(report) == {"station_lost": [2]}
    assert [effect["kind"] for effect in report["findings"][0]["effects"]] == ["token_lost"]


async def test_a_duplicate_address(lobac_bus, ring, scan):
    await ring(1, 5)
    await Stranger(2, 5).attach(lobac_bus)
    report = await scan(lambda: Stranger(2, 5, delay=0.0006).attach(lobac_bus), seconds=4)
    assert findings(report)["duplicate_address"] == [2]
    assert "noise" not in findings(report)


async def test_a_slow_station(lobac_bus, ring, scan):
    await ring(1, 5)
    await Stranger(2, 5, delay=0.025).attach(lobac_bus)
    report = await scan()
    assert findings(report) == {"slow_answers": [2]}
    assert report["stations"][1]["answer_ms"] == pytest.approx(25, abs=0.1)


async def test_a_station_that_never_uses_the_token(lobac_bus, ring, scan):
    await ring(1, 5)
    await Stranger(2, 5, answers=(POLL,)).attach(lobac_bus)
    assert findings(await scan()) == {"token_unused": [2]}


@pytest.mark.parametrize("macs", [(1, 2), (0, 2)])
async def test_a_max_master_that_keeps_a_station_out(lobac_node, ring, scan, macs):
    await ring(*macs, max_master=10)
    await lobac_node(40, linger=0)
    report = await scan()
    assert (report["ring"], findings(report, "advice")) == (list(macs), {"max_master": [2]})
    assert "only up to 10" in report["findings"][0]["message"]


async def test_a_max_master_that_pushes_a_station_out(lobac_node, ring, scan):
    await ring(1, 2, 20, max_master=20)
    report = await scan(lambda: lobac_node(5, max_master=10, linger=0), seconds=4)
    assert (findings(report), report["findings"][0]["affected"]) == ({"max_master": [5]}, [20])
    assert "to at least 20" in report["findings"][0]["message"]


async def test_wasted_polling(ring, scan):
    await ring(1, 2, max_master=127)
    report = await scan(seconds=6)
    assert (findings(report), findings(report, "advice")) == ({}, {"wasted_polling": []})


async def test_a_sole_master(ring, scan):
    await ring(3)
    assert findings(await scan(), "advice")["sole_master"] == [3]


@pytest.mark.lobac(echo=True, latency=0.016)
async def test_echo_and_batching_are_no_fault_of_the_trunk(ring, scan):
    await ring(1, 2, 5)
    assert findings(await scan()) == {}


async def test_watch_reports_every_second_and_once_more_when_stopped(lobac_bus, ring, capsys):
    await ring(1, 2)
    with suppress(TimeoutError):
        async with asyncio.timeout(2.5):
            await scan_port(lobac_bus, {"baud": 115200}, Outputs(as_json=True), watch=True)
    reports = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [report["seconds"] for report in reports] == pytest.approx([1, 2, 2.5], abs=0.1)


@pytest.mark.parametrize(
    ("name", "stations", "ring"),
    [
        ("mstp_20090227094623.pcap", [0, 11, 12, 27], [0, 11, 12]),  # 27 falls silent near the end
        ("BACnet-MSTP-SNAP-Mixed.pcap", [1, 114], [1, 114]),
    ],
)
def test_real_captures(cli, name, stations, ring):
    path = needs.shared(f"captures/mstp/{name}")
    (report,) = cli("scan", path, "--json").objects
    assert ([station["mac"] for station in report["stations"]], report["ring"]) == (stations, ring)
    assert {"wasted_polling"} <= findings(report, "advice").keys()
    text = cli("scan", path).out
    assert " > ".join(map(str, ring)) in text
    assert "Wasted polling" in text


ROUND = [wire(TOKEN, 2, 1), wire(TOKEN, 3, 2), wire(TOKEN, 1, 3)]


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        (ROUND, {}),
        ([wire(TOKEN, 2, 1), wire(TOKEN, 7, 2), *ROUND[1:]], {"duplicate_address": [2]}),
        ([*ROUND, wire(6, 1, 2, b"again")], {"out_of_turn": [2]}),
        ([wire(5, 9, 1, b"?"), wire(6, 1, 9, b"!"), *ROUND], {}),
        ([wire(5, 9, 1, b"?"), *ROUND], {"unanswered_requests": [9]}),
        ([*ROUND, wire(6, 1, 2, b"a"), wire(6, 1, 3, b"b")], {"out_of_turn": [2, 3]}),
    ],
)
def test_dumps_without_times(cli, tmp_path, frames, expected):
    (tmp_path / "dump").write_bytes(b"".join(frames) * 10)
    (report,) = cli("scan", tmp_path / "dump", "--json").objects
    assert findings(report) == expected
    assert report["rotation_ms"] is None


@needs.posix  # for a control character in a name
def test_a_truncated_capture_is_still_judged(cli, tmp_path):
    (tmp_path / "[red]cut\x1b").write_bytes(pcap(ROUND * 3)[:-1])
    result = cli("scan", tmp_path / "[red]cut\x1b", "--baud", 9600)
    assert result.code == 1
    assert "1 > 2 > 3" in result.out
    assert "9600 bit/s" in result.out
    assert r"[red]cut\x1b: truncated" in result.err
    assert "\x1b" not in result.out
