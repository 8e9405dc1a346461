"""The self-test's verdicts on simulated adapters, each with one flaw."""

import asyncio
from dataclasses import replace
from math import ceil
from random import Random

import pytest

from aiolobac import PortError, SettingsError
from aiolobac.link.mstp.selftest import LineInUseError, SelfTest
from aiolobac.link.simulation import Simulation
from aiolobac.mstp.fitness import judge
from aiolobac.mstp.frames import Frame, encode_frame
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.settings.model import Settings
from tests.support.stations import now

TOKEN = encode_frame(Frame(0, 2, 1))


class Adapter(Simulation, asyncio.Protocol):
    """A port of the bus. `rates` maps a rate to the one really used, or to None to refuse it."""

    def __init__(self, bus, *, rates=(), holds=0.0, sends=lambda data: data, hears_at=BAUD_RATES):
        self.bus, self.rates, self.holds, self.sends = bus, dict(rates), holds, sends
        self.hears_at, self.deaf_until, self.writes = hears_at, -1, 0

    def new_random(self):
        return Random(0)

    async def connect(self, request, protocol):
        self.baud, self.protocol = self.rates.get(request.baud, request.baud), protocol
        if self.baud is None:
            raise OSError("Invalid argument")
        self.port = await self.bus.connect(replace(request, baud=self.baud), self)
        return self

    def write(self, data):
        self.writes += 1
        if self.holds:
            self.deaf_until = now() + 10 * len(data) / self.baud + self.holds
        self.port.write(self.sends(data))

    def abort(self):
        self.port.abort()

    def data_received(self, data):
        missed = max(0, ceil(len(data) + (self.deaf_until - now()) * self.baud / 10))
        if self.baud in self.hears_at and data[missed:]:
            self.protocol.data_received(data[missed:])

    def connection_lost(self, exc):
        self.protocol.connection_lost(exc)


class A(Adapter):
    pass


class B(Adapter):
    pass


async def measure(one, other, **settings):
    test = SelfTest(one, other, Settings.parse(settings))
    directions = [each async for each in test.run()]
    return directions, judge(directions, test.refusals)


def kinds(verdict):
    return {(each.kind, each.port) for each in verdict.findings}


async def test_sound_adapters_are_fit_at_every_rate(lobac_bus):
    start = now()
    directions, verdict = await measure(A(lobac_bus), B(lobac_bus))
    assert (verdict.findings, verdict.fit_rates) == ([], list(BAUD_RATES))
    assert (len(directions), lobac_bus.collisions) == (12, 0)
    assert now() - start < 45
    for way in directions:
        assert (way.short.sent, way.answers.sent, way.full.sent) == (24, 16, 3)
        assert way.full_size > 1500
        assert max(way.latencies) < 1e-5
        assert way.turnarounds == pytest.approx([40 / way.baud] * 16, abs=1e-5)


@pytest.mark.parametrize(
    ("flaws", "expected", "fit"),
    [
        ({"echo": True}, {("echo", "A"), ("echo", "B")}, True),
        ({"latency": 0.001}, set(), True),
        ({"latency": 0.008}, {("little_margin", "A"), ("little_margin", "B")}, True),
        ({"latency": 0.016}, {("latency", "A"), ("latency", "B")}, False),
        ({"latency": 0.255}, {("latency", "A"), ("latency", "B")}, False),
        (
            {"latency": 0.016, "echo": True},
            {("latency", "A"), ("latency", "B"), ("echo", "A"), ("echo", "B")},
            False,
        ),
        ({"bit_error_rate": 1e-4}, {("noise", None)}, False),
        ({"bit_error_rate": 1e-3}, {("noise", None)}, False),
        ({"drop_rate": 0.05}, {("noise", None)}, False),
    ],
)
async def test_a_flaw_of_the_line(lobac_bus, flaws, expected, fit):
    vars(lobac_bus).update(flaws)
    _, verdict = await measure(A(lobac_bus), B(lobac_bus), baud=57600)
    assert kinds(verdict) == expected
    assert (verdict.fit_rates, verdict.unfit_rates) == (([57600], []) if fit else ([], [57600]))


@pytest.mark.parametrize(
    ("flaw", "expected", "unfit"),
    [
        ({"holds": 0.0004}, set(), []),  # within the 40 bit times
        ({"holds": 0.0008}, {("slow_turnaround", "A")}, [76800]),
        ({"sends": lambda data: data[:512]}, {("long_frames", None)}, [76800]),
        ({"sends": lambda data: b""}, {("nothing_heard", "A")}, [76800]),
        ({"sends": lambda data: bytes(~o & 255 for o in data)}, {("garbled", "A")}, [76800]),
        ({"sends": lambda data: b"\0" + data}, {("stray_octets", "B")}, []),
        ({"rates": {76800: None}}, {("rate_refused", None)}, [76800]),
        ({"rates": {76800: 57600}}, {("garbled", "A"), ("garbled", "B")}, [76800]),
    ],
)
async def test_a_flaw_of_one_adapter(lobac_bus, flaw, expected, unfit):
    _, verdict = await measure(A(lobac_bus, **flaw), B(lobac_bus), baud=76800)
    assert (kinds(verdict), verdict.unfit_rates) == (expected, unfit)


async def test_it_goes_on_past_a_rate_that_a_port_refuses(lobac_bus):
    _, verdict = await measure(A(lobac_bus), B(lobac_bus, rates={9600: None}))
    assert (verdict.fit_rates, verdict.unfit_rates) == (list(BAUD_RATES[1:]), [9600])


async def test_two_adapters_that_agree_on_a_wrong_rate_are_not_fit_at_it(lobac_bus):
    _, verdict = await measure(*(each(lobac_bus, rates={76800: 57600}) for each in (A, B)))
    assert kinds(verdict) == {("wrong_rate", "A"), ("wrong_rate", "B")}
    assert verdict.unfit_rates == [76800]


async def test_ports_with_one_fixed_rate_prove_only_that(lobac_bus):
    rates = dict.fromkeys(BAUD_RATES, 38400)
    _, verdict = await measure(A(lobac_bus, rates=rates), B(lobac_bus, rates=rates))
    assert kinds(verdict) == {("fixed_rate", None)}
    assert (verdict.fit_rates, verdict.unfit_rates) == ([38400], [])


async def test_adapters_that_are_not_wired_are_told_so_soon(lobac_bus):
    lobac_bus.drop_rate, start = 1, now()
    _, verdict = await measure(A(lobac_bus), B(lobac_bus))
    assert kinds(verdict) == {("nothing_heard", "A"), ("nothing_heard", "B")}
    assert not verdict.fit_rates
    assert now() - start < 15


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("baud", BAUD_RATES)
async def test_a_trunk_at_any_rate_is_refused_untouched(lobac_bus, lobac_node, baud, strict):
    """A strict port drops what arrives at another rate. The station has only just started."""
    await lobac_node(127, baud=baud)
    ports = [each(lobac_bus, hears_at=[baud] if strict else BAUD_RATES) for each in (A, B)]
    with pytest.raises(LineInUseError, match="has traffic"):
        await measure(*ports, baud=38400)
    assert [port.writes for port in ports] == [0, 0]


@pytest.mark.parametrize("octets", [TOKEN, b"\x01\x03\x00\x00\x00\x02\xc4\x0b"])
async def test_traffic_that_begins_later_ends_the_test(lobac_bus, octets):
    ports = A(lobac_bus), B(lobac_bus)
    test = asyncio.create_task(measure(*ports, baud=115200))
    while ports[0].writes < 5:
        await asyncio.sleep(0.001)
    while not test.done():
        lobac_bus.inject(octets)
        await asyncio.sleep(0.005)
    assert isinstance(test.exception(), LineInUseError)
    assert ports[0].writes + ports[1].writes < 12


async def test_a_port_that_never_opens_or_is_lost_is_no_verdict(lobac_bus):
    with pytest.raises(PortError, match="cannot open B"):
        await measure(A(lobac_bus), B(lobac_bus, rates=dict.fromkeys(BAUD_RATES)))
    other = B(lobac_bus)
    asyncio.get_running_loop().call_later(5, other.abort)
    with pytest.raises(PortError, match="lost the port B"):
        await measure(A(lobac_bus), other)


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        (("COM3", "COM3"), "one port"),
        (("COM3", "tcp://localhost:1"), "far end"),
        (("COM3", "zep://localhost"), "not an MS/TP port"),
    ],
)
def test_ports_that_cannot_be_tested(ports, message):
    with pytest.raises(SettingsError, match=message):
        SelfTest(*ports, Settings.parse({}))
