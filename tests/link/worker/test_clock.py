"""The worker's clock, on a host whose time the test moves."""

import asyncio
from random import Random
from types import SimpleNamespace

import pytest

from aiolobac.link.worker import host_clock as module
from aiolobac.link.worker.host_clock import MAX_UNWATCHED, NEVER, HostClock


class Host:
    def __init__(self):
        self.time, self.timer, self.rings, self.sleeps = 0.0, None, 0, 0
        self.oversleep = lambda: 0

    def sleep(self, seconds):
        self.sleeps += 1
        self.time += seconds + self.oversleep()

    def call_later(self, delay, callback):
        self.timer = self.time + delay, callback
        return SimpleNamespace(cancel=lambda: None)

    def fire(self):
        when, callback = self.timer
        self.time = max(self.time, when)
        callback()

    def ring(self):
        self.rings += 1


@pytest.fixture
def host(monkeypatch):
    host = Host()
    monkeypatch.setattr(module, "time", host)
    monkeypatch.setattr(asyncio, "get_running_loop", lambda: host)
    monkeypatch.setattr(HostClock, "now", lambda _: host.time)
    host.clock = HostClock(host.ring)
    return host


@pytest.mark.parametrize("usual", [20e-6, 60e-6, 1e-3])
def test_a_turnaround_is_never_short_and_loses_less_than_a_sleep_does(host, usual):
    rng, late = Random(0), []
    host.oversleep = lambda: usual * rng.uniform(0.8, 1.2)
    for _ in range(5000):
        when = host.time + 0.00035
        assert host.clock.reach(when)
        late.append(host.time - when)
    assert min(late) > -1e-12
    assert sorted(late[-1000:])[500] <= max(usual / 4, usual - 90e-6) + 1e-12
    assert host.sleeps < 5000 * 1.06


def test_the_watch_begins_when_our_own_frame_has_left(host):
    host.clock.set_alarm(NEVER, 0.13)
    assert host.timer[0] == 0.13 + MAX_UNWATCHED


def test_octets_that_come_in_a_nap_are_taken_for_as_old_as_the_nap(host):
    host.oversleep = lambda: 0.003  # so that the alarm rings before the port is looked at
    host.clock.nap(0.02)
    host.fire()
    assert (host.rings, host.clock.stamp_read()) == (0, (pytest.approx(0.023), 0))


def test_a_nap_is_no_stall_and_hides_none(host):
    host.clock.nap(0.02)
    host.clock.stamp_read()
    assert host.clock.reach(host.time)
    host.oversleep = lambda: 0.05
    host.clock.nap(0.02)
    host.clock.stamp_read()
    assert not host.clock.reach(host.time)


def test_the_alarm_rings_after_a_nap_in_which_nothing_came(host):
    host.clock.nap(0.02)
    host.fire()
    host.fire()
    assert host.rings == 1
