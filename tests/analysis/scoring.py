"""Scores `scan`: one known fault at a time, in seeded trunks of 3 to 32 stations.

`python -m tests.analysis.scoring 0 100 [KIND...]` tries seeds 0 to 99 of each kind.
"""

import sys
from itertools import count
from math import ceil
from random import Random
from typing import NamedTuple

from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.capture.framing import Deframer, frames_of_record
from aiolobac.mstp.timing import BAUD_RATES, T_FRAME_ABORT
from tests.analysis.model_trunk import BACNET_STACK, MAKES, N_POLL, Station, Wire
from tests.analysis.trunks import ALL, DATA, REQUEST, WHO_IS, i_am, read

SECONDS = 30
"""How long a scan lasts. On a trunk with a slow token it lasts for 60 rotations instead."""
BACKGROUND = {"max_master", "wasted_polling", "coarse_timing"}
"""Advice that is true of many of these trunks, whatever else is staged."""
FAULTS = {}


class Site:
    """A sound trunk on which a supervisor reads the devices, and a listener beside it."""

    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.bus = Wire(BAUD_RATES[seed % len(BAUD_RATES)], rng)
        size = rng.choice([3, 3, 4, 6, 8, 12, 20, 32])
        self.top = rng.choice([size + 4, 40, 127, 127])
        spread = self.top if rng.random() < 0.3 else size + 2
        macs = sorted(rng.sample(range(spread + 1), size))
        self.stations = [Station(self.bus, mac, rng.choice(MAKES), self.top) for mac in macs]
        for station, successor in zip(self.stations, [*macs[1:], macs[0]], strict=True):
            station.successor, station.tokens = successor, rng.randrange(N_POLL)
        self.supervisor, self.culprit, *_ = rng.sample(self.stations, 3)
        self.servers = [each for each in self.stations if each is not self.supervisor]
        self.free = [mac for mac in range(self.top + 1) if mac not in macs]
        rotation = sum(12 * self.bus.octet_time + each.delay for each in self.stations)
        self.seconds = max(SECONDS, 60 * rotation)
        self.latency = rng.choice([0, 0, 0.001, 0.016])
        self.known_baud = rng.choice([self.bus.baud, self.bus.baud, None])
        self.change_capture = lambda reads: reads
        self.snap_length = self.missed_reads = None
        self.invoke_ids = count()
        self.stations[0].use_token()
        self.every(max(1, 6 * rotation), lambda: self.ask(rng.choice(self.servers).mac))
        self.every(self.seconds / 2.5, self.search)

    def every(self, period, action):
        def repeat():
            action()
            self.bus.at(self.bus.now + period * self.rng.uniform(0.7, 1.3), repeat)

        self.bus.at(self.bus.now + period * self.rng.random(), repeat)

    def during(self, share, action):
        """Act when this share of the scan is over."""
        self.bus.at(self.bus.now + share * self.seconds, action)

    def ask(self, mac, invoke_id=None):
        invoke_id = next(self.invoke_ids) % 256 if invoke_id is None else invoke_id
        self.supervisor.queue.append((REQUEST, mac, read(invoke_id)))

    def keep_asking(self, mac, invoke_id=None):
        self.every(self.seconds / 8, lambda: self.ask(mac, invoke_id))

    def search(self):
        self.supervisor.queue.append((DATA, ALL, WHO_IS))

    def add(self, mac, make=BACNET_STACK):
        return Station(self.bus, mac, make, self.top)

    def scan(self):
        self.bus.heard.clear()
        self.bus.run(self.seconds)
        survey, deframer, last = Survey(self.known_baud), Deframer(False), 0.0
        for number, (time, octets) in enumerate(self.change_capture(self.bus.heard)):
            if self.missed_reads and number % 400 in self.missed_reads:
                survey.count_lost(survey.lost_frames + 1)
                continue
            time = ceil(time / self.latency) * self.latency if self.latency else time
            silence = time - last - len(octets) * self.bus.octet_time
            for frame in deframer.finish() if silence > T_FRAME_ABORT else ():
                survey.add(last, frame)
            last = time
            if cut := self.snap_length:
                frames = frames_of_record(octets[:cut], max(len(octets) - cut, 0), False)
            else:
                frames = deframer.feed(octets)
            for frame in frames:
                survey.count_noise(deframer.noise)
                survey.add(time, frame)
        survey.count_noise(deframer.noise)
        return survey


def fault(stage):
    """`stage` is named for the finding that it should cause, and returns the stations at fault."""
    FAULTS[stage.__name__] = stage
    return stage


@fault
def none(site):
    return []


@fault
def silent(site):
    site.change_capture = lambda reads: []
    return []


@fault
def no_valid_frames(site):
    site.change_capture = lambda reads: [(t, site.rng.randbytes(len(o))) for t, o in reads]
    return []


@fault
def noise(site):
    site.bus.bit_error_rate = site.rng.choice([2e-4, 5e-4, 2e-3])
    return []


@fault
def duplicate_address(site):
    """Two devices that both carry on. One of ours would fall silent, and end the fault."""
    site.culprit.make = site.rng.choice(MAKES[1:])
    twin = site.add(site.culprit.mac, site.rng.choice([site.culprit.make, BACNET_STACK]))
    twin.number += 500
    if twin.make == site.culprit.make:
        twin.delay, twin.waits_for_silence = site.culprit.delay, site.culprit.waits_for_silence
    return [twin.mac]


@fault
def garbled_answers(site):
    site.culprit.garble_rate = site.rng.choice([0.1, 0.3, 0.6])
    return [site.culprit.mac]


@fault
def out_of_turn(site):
    slave = site.add(site.rng.choice([*site.free, 200]))
    slave.is_master, slave.answers_who_is_at_once, slave.waits_for_silence = False, True, True
    site.seconds *= 2
    site.every(site.seconds / 6, site.search)
    return [slave.mac]


@fault
def oversize_frames(site):
    site.culprit.value = b"\x21\x01" * 300
    site.keep_asking(site.culprit.mac)
    return [site.culprit.mac]


@fault
def station_lost(site):
    site.during(site.rng.uniform(0.2, 0.5), site.culprit.power_off)
    return [site.culprit.mac]


@fault
def token_unused(site):
    site.during(site.rng.choice([0, 0.2]), lambda: setattr(site.culprit, "uses_token", False))
    return [site.culprit.mac]


@fault
def missed_tokens(site):
    site.culprit.miss_rate = site.rng.choice([0.05, 0.1, 0.2])
    return [site.culprit.mac]


@fault
def token_lost(site):
    """A station restarts while it holds the token."""

    def restart_after_a_frame():
        site.culprit.dies_with_token = True
        site.culprit.queue.append((DATA, ALL, i_am(site.culprit.number)))

    for share in 0.1, 0.6:
        site.during(share, restart_after_a_frame)
    return [site.culprit.mac]


@fault
def no_token(site):
    for station in site.stations:
        station.is_master, station.reply_delay = False, 0.01
        station.restart()
    site.bus.run(1)
    ids, ask = site.invoke_ids, site.supervisor.send
    site.every(0.5, lambda: ask(REQUEST, site.rng.choice(site.servers).mac, read(next(ids) % 256)))
    return [site.supervisor.mac]


@fault
def slow_answers(site):
    site.culprit.delay = site.rng.choice([0.025, 0.03, 0.045])
    return [site.culprit.mac]


@fault
def late_replies(site):
    site.culprit.reply_delay = site.rng.choice([0.28, 0.32, 0.5])
    site.culprit.waits_for_silence = True
    site.keep_asking(site.culprit.mac)
    return [site.culprit.mac]


@fault
def unanswered_requests(site):
    mac = site.rng.choice([site.culprit.mac, 200])
    site.culprit.replies = mac == 200
    site.keep_asking(mac)
    return [mac]


@fault
def max_master(site):
    """The highest master but one stops short of the highest, which is read all the same."""
    *_, limited, hidden = site.stations
    if site.supervisor is hidden:
        site.supervisor = site.stations[0]
        site.servers = site.stations[1:]
    limited.max_master, hidden.reply_delay = hidden.mac - 1, 0.01
    site.during(0.2, limited.restart)
    site.keep_asking(hidden.mac)
    return [limited.mac]


@fault
def sole_master(site):
    for station in site.servers:
        station.is_master, station.serves, station.reply_delay = False, True, 0.01
        station.restart()
    site.supervisor.restart()
    site.bus.run(2)
    return [site.supervisor.mac]


@fault
def wasted_polling(site):
    for station in site.stations:
        station.max_master = 127
    for station in site.stations[3:]:
        station.power_off()
    site.supervisor, *site.servers = site.stations[:3]
    site.bus.run(40)
    return []


@fault
def duplicate_device(site):
    one, other = site.rng.sample(site.servers, 2)
    other.number = one.number
    return sorted([one.mac, other.mac])


@fault
def unconfigured_device(site):
    site.culprit.number = 4194303
    return [site.culprit.mac]


@fault
def device_renumbered(site):
    def renumber():
        site.culprit.queue.clear()
        site.culprit.queue.append((DATA, ALL, i_am(site.culprit.number)))
        site.culprit.number = 7
        site.search()

    site.during(0.3, renumber)
    return [site.culprit.mac]


@fault
def repeated_requests(site):
    site.culprit.serves = False
    site.keep_asking(site.culprit.mac, invoke_id=255)
    return [site.culprit.mac]


@fault
def broadcast_storm(site):
    site.every(0.05, lambda: site.culprit.queue.append((DATA, ALL, WHO_IS)))
    return [site.culprit.mac]


@fault
def visitor(site):
    """A tool joins at the address below a master, searches, reads, and leaves."""
    macs = {station.mac for station in site.stations}
    tool = site.add(next(mac for mac in site.free if mac - 1 in macs))
    tool.power_off()
    tool.serves = False
    tool.queue += [(DATA, ALL, WHO_IS), (REQUEST, site.culprit.mac, read(1))]
    site.during(0.1, tool.power_on)
    site.every(0.5, lambda: not tool.queue and tool.state == "idle" and tool.power_off())
    site.seconds *= 3  # it waits for up to 50 rotations to be polled
    return [tool.mac]


@fault
def telnet_mode(site):
    site.change_capture = lambda reads: [(t, o.replace(b"\xff", b"\xff\xff")) for t, o in reads]
    return []


@fault
def cut_records(site):
    site.snap_length = site.rng.choice([6, 8, 12])
    return []


@fault
def frames_missed(site):
    site.missed_reads = range(100, 100 + site.rng.choice([1, 7, 60]))
    return []


@fault
def coarse_timing(site):
    site.latency = 0.016 if site.bus.baud > 19200 else 0.05
    return []


@fault
def bad_clock(site):
    change = site.rng.choice(
        [
            int,  # whole seconds
            lambda time: int(time) + time % 1 / 1000,  # milliseconds in the microseconds' field
            lambda time: int(time) + time * 7 % 1,  # a fraction from another counter
            lambda time: time / 1000,
            lambda time: time * 1000,
        ]
    )
    site.latency, site.change_capture = 0, lambda reads: [(change(t), o) for t, o in reads]
    return []


class Result(NamedTuple):
    right: bool
    """The first finding names the true cause and exactly the stations at fault."""
    blames_another: bool
    findings: list
    site: Site


def run(kind, seed):
    site = Site(seed)
    site.bus.run(site.rng.uniform(1, 3))
    at_fault = FAULTS[kind](site)
    findings = diagnose(site.scan())
    relevant = [
        each
        for each in findings
        if each.severity == "fault" or each.kind == kind or each.kind not in BACKGROUND
    ]
    first = [(each.kind, list(each.stations)) for each in relevant[:1]]
    blamed = {mac for each in findings if each.severity == "fault" for mac in each.stations}
    expected = [] if kind == "none" else [(kind, at_fault)]
    return Result(first == expected, not blamed <= set(at_fault), findings, site)


def main(first, last, *kinds):
    seeds, right, wrong = range(int(first), int(last)), 0, 0
    for kind in kinds or FAULTS:
        results = {seed: run(kind, seed) for seed in seeds}
        named = sum(result.right for result in results.values())
        blamed = sum(result.blames_another for result in results.values())
        right, wrong = right + named, wrong + blamed
        print(f"{kind:20} right in {named} of {len(seeds)}, a healthy station blamed in {blamed}")
        for seed, result in results.items() if kinds else ():
            if result.blames_another or not result.right:
                site = result.site
                about = f"{len(site.stations)} stations, {site.bus.baud}, latency {site.latency}"
                found = [(each.kind, each.stations) for each in result.findings]
                print(f"    seed {seed} ({about}, culprit {site.culprit.mac}): {found}")
    runs = len(seeds) * len(kinds or FAULTS)
    print(f"{runs} runs: {right / runs:.1%} right, a healthy station blamed in {wrong / runs:.1%}")
    return right < 0.95 * runs or wrong > 0.01 * runs


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
