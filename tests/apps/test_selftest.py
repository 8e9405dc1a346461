"""`aiolobac selftest` on the referee's ports."""

import os
import threading

import pytest

from aiolobac.link.mstp import selftest
from aiolobac.mstp.frames import Frame, encode_frame
from tests.support.refbus import Referee

pytestmark = pytest.mark.realtime


@pytest.fixture(autouse=True)
def brief_listening(monkeypatch):
    monkeypatch.setattr(selftest, "LISTEN", 0.03)


def test_an_echoing_port_is_named_and_fit(cli, tmp_path):
    with Referee(tmp_path, "--echo", 1) as bus:
        result = cli("selftest", *bus.ports, "--baud", "115.2k")
        report = bus.report()
    text = " ".join(result.out.split())
    assert f"{bus.ports[1]} hears its own frames" in text
    assert f"{bus.ports[0]} hears its own frames" not in text
    assert text.endswith("Fit for a trunk at 115200 bit/s.")
    assert (result.code, report["collisions"], report["bad_frames"]) == (0, 0, 0)
    assert [counts["type_34"] for counts in report["stations"].values()] == [3, 3]
    assert not any("early" in counts for counts in report["stations"].values())


def test_slow_ports_are_not_fit_and_get_their_cure(cli, tmp_path):
    with Referee(tmp_path, "--latency-ms", 16) as bus:
        result = cli("selftest", *bus.ports, "--baud", 115200)
    text = " ".join(result.out.split())
    assert all(f"{port} is too slow" in text for port in bus.ports)
    assert "Cure: Set the adapter's latency timer to 1 ms" in text
    assert "noise" not in text
    assert result.code == 1


def test_a_noisy_line_is_not_fit(cli, tmp_path):
    with Referee(tmp_path, "--ber", 1e-4) as bus:
        result = cli("selftest", *bus.ports, "--baud", 115200, "--json")
    (report,) = result.objects
    assert [each["kind"] for each in report["findings"] if each["severity"] == "fault"] == ["noise"]
    assert (result.code, report["fit"], report["unfit_rates"]) == (1, False, [115200])
    assert sum(each["full_size_frames"]["arrived"] for each in report["measurements"]) < 6


def test_a_line_with_traffic_is_refused_untouched(cli, tmp_path):
    done = threading.Event()

    def poll(fd):
        while not done.wait(0.02):
            os.write(fd, encode_frame(Frame(1, 2, 1)))
        os.close(fd)

    with Referee(tmp_path, "--baud", 9600, ports=3) as bus:
        fd = os.open(bus.ports[2], os.O_RDWR | os.O_NOCTTY)
        station = threading.Thread(target=poll, args=[fd])
        station.start()
        try:
            result = cli("selftest", *bus.ports[:2])
        finally:
            done.set()
            station.join()
        assert list(bus.report()["stations"]) == ["1"]
    assert (result.code, result.out) == (1, "")
    assert "the line has traffic" in result.err
