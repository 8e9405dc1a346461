"""A seeded ring under random faults. For many seeds:

python -m tests.link.mstp.ring_simulation FIRST COUNT
"""

import asyncio
import sys
from collections import Counter
from itertools import pairwise
from math import inf
from random import Random

from aiolobac.base.queue import Outcome, Settled
from aiolobac.mstp.service import DataIndication, Withdraw
from aiolobac.mstp.timing import BAUD_RATES, N_POLL, T_NO_TOKEN
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.stations import POLL_REPLY, TOKEN, Segment, now

FAULTS = ("join", "death", "stall", "noise", "cut", "drop", "garbage", "restart")


def one_token_bound(baud):
    """Seconds from the last fault until there is exactly one token.

    The longest frame ends, a missed slot comes round, and a search covers every address.
    """
    return 1519 * 10 / baud + 0.5 + 2 * 1.28 + 128 * poll_time(baud)


def poll_time(baud):
    return 0.036 + 12 * 10 / baud


def admission_bound(baud, stations, outsiders):
    """Further seconds until every station is in: one maintenance cycle for each outsider.

    A cycle is Npoll tokens and one more for each address, with every address polled twice.
    """
    rotation = stations * 12 * 10 / baud
    return (outsiders + 1) * ((N_POLL + 128) * rotation + 2 * 128 * poll_time(baud))


class Simulation:
    def __init__(self, seed, size=None):
        self.rng = rng = Random(seed)
        size = size or round(2 ** (1 + 6 * rng.random() ** 2))  # 2 to 128, mostly small
        self.addresses = rng.sample(range(rng.choice([size, min(2 * size, 128), 128])), size)
        self.bus = LoopbackBus(rng.choice(BAUD_RATES), seed=seed, echo=rng.random() < 0.2)
        self.live = {}
        self.everyone = []
        self.sent = {}
        self.entries = {}
        self.on_wire = {}

    async def run(self):
        rng = self.rng
        async with Segment(self.bus) as self.segment:
            self.segment.enter_context(self.bus.tap(self.overhear))
            for mac in self.addresses[: max(2, len(self.addresses) - rng.randrange(3))]:
                await self.start(mac)
            for _ in range(rng.randint(4, 12)):
                await asyncio.sleep(rng.uniform(0, 0.8))
                self.send_some()
                await self.fault(rng.choice(FAULTS))
            await asyncio.sleep(0.6)  # the longest stall
            self.bus.restore()
            self.bus.bit_error_rate = self.bus.drop_rate = 0
            figures = await self.recovery()
        self.check_deliveries()
        self.check_entries()
        return figures

    async def start(self, mac):
        # Any Max_Master will do that hides nobody.
        max_master = self.rng.randint(max(*self.addresses, 1), 127)
        frames = self.rng.choice([1, 1, 3])
        self.live[mac] = await self.segment.start(
            mac, max_master=max_master, max_info_frames=frames
        )
        self.live[mac].on_data = self.answer
        self.everyone.append((mac, self.live[mac]))

    def send_some(self):
        rng = self.rng
        for _ in range(3):
            source, destination = rng.choice(list(self.live)), rng.choice([*self.addresses, 255])
            self.send(source, destination, rng.choice([0, 20, 200, 1498]))

    def send(self, source, destination, size):
        if source in self.live:
            data = len(self.sent).to_bytes(2) + self.rng.randbytes(size)
            self.sent[data] = source, destination
            station, rng = self.live[source], self.rng
            terms = {
                "flow": (rng.randrange(2), rng.randrange(2)),
                "expires": rng.choice([inf, inf, now() + rng.uniform(0, 2)]),
                "offline_timeout": rng.choice([inf, inf, rng.uniform(0, 1)]),
                "replaces": station.entries if rng.random() < 0.1 else None,
            }
            number = station.send(destination, data, **terms)
            self.entries[station, number] = data, terms
            if rng.random() < 0.2:
                asyncio.get_running_loop().call_later(
                    rng.choice([0.001, 0.05, 1]), station.task.submit, Withdraw(number)
                )

    def overhear(self, end, frame):
        if frame.data:
            assert frame.data not in self.on_wire, "sent twice"
            self.on_wire[frame.data] = end - len(frame.octets) * 10 / self.bus.baud

    def answer(self, frame):
        """Often promptly enough that the token is held for it."""
        if frame.destination != 255 and self.rng.random() < 0.9:
            delay, ends = self.rng.uniform(0, 0.005), (frame.destination, frame.source)
            asyncio.get_running_loop().call_later(delay, self.send, *ends, 4)

    async def fault(self, kind):
        rng, bus, macs = self.rng, self.bus, list(self.live)
        absent = [mac for mac in self.addresses if mac not in self.live]
        if kind == "join" and absent:
            await self.start(rng.choice(absent))
        elif kind == "death" and len(macs) > 2:
            victim = rng.choice(macs)
            bus.mute(victim)  # so that it takes the token with it, if it has it
            await self.live.pop(victim).task.aclose()
        elif kind == "restart":  # as a worker is killed, and another opens the port
            victim = rng.choice(macs)
            bus.mute(victim)
            await self.live.pop(victim).task.aclose()
            await self.start(victim)
        elif kind == "stall":
            bus.stall(rng.choice(macs), rng.uniform(0.001, 0.6))
        elif kind == "noise":
            bus.bit_error_rate = rng.choice([1e-5, 1e-4, 1e-3, 1e-2])
        elif kind == "cut":
            bus.cut(*rng.sample(macs, rng.randint(1, len(macs) - 1)))
        elif kind == "drop":
            bus.drop_rate = rng.choice([0.01, 0.1])
        elif kind == "garbage":
            bus.inject(rng.randbytes(rng.randint(1, 300)))

    async def recovery(self):
        start, baud, log = now(), self.bus.baud, self.segment.log
        log.clear()
        bound = one_token_bound(baud)
        outsiders = len(self.live)
        limit = bound + admission_bound(baud, len(self.live), outsiders)
        while not self.ring_is_whole():
            assert now() - start < limit, "some station never got the token"
            await asyncio.sleep(0.1)
        whole = now() - start
        await asyncio.sleep(1)
        single = max(self.last_disorder(), start) - start
        assert single <= bound, f"one token only after {single:.1f} s"
        assert not any(station.failure for station in self.live.values())
        return {"stations": len(self.live), "baud": baud, "one_token": single, "whole": whole}

    def ring_is_whole(self):
        """Whether the latest tokens make two full rotations in address order."""
        order = sorted(self.live)
        successor = dict(zip(order, order[1:] + order[:1], strict=True))
        recent = [f for _, f in self.segment.log[-6 * len(order) :] if f.frame_type == TOKEN]
        recent = recent[-2 * len(order) :]
        return (
            len(recent) == 2 * len(order)
            and all(successor.get(token.source) == token.destination for token in recent)
            and all(a.destination == b.source for a, b in pairwise(recent))
        )

    def last_disorder(self):
        """When there was last no token, or more than one."""
        log, octet = self.segment.log, 10 / self.bus.baud
        last, holder = log[0][0], log[0][1].source
        for (before_end, before), (end, frame) in pairwise(log):
            if before.frame_type != POLL_REPLY:
                holder = before.destination if before.frame_type == TOKEN else before.source
            silence = end - len(frame.octets) * octet - before_end
            in_turn = frame.source in (holder, before.source) or frame.frame_type == POLL_REPLY
            if not (in_turn and 0 < silence < T_NO_TOKEN):
                last = end
        return last

    def check_deliveries(self):
        deliveries = Counter()
        for mac, station in self.everyone:
            for frame in station.of(DataIndication):
                assert frame.data in self.sent, "corrupted"
                assert self.sent[frame.data] == (frame.source, frame.destination), "misaddressed"
                assert frame.destination in (mac, 255), "delivered to the wrong station"
                deliveries[mac, frame.data] += 1
        assert max(deliveries.values(), default=1) == 1, "delivered twice"

    def check_entries(self):
        for _, station in self.everyone:
            reports, latest = station.of(Settled), {}
            numbers = sorted(report.number for report in reports)
            assert numbers == list(range(1, station.entries + 1)), "not settled exactly once"
            for report in reports:
                data, terms = self.entries[station, report.number]
                if report.outcome is not Outcome.LEFT:
                    assert data not in self.on_wire, f"sent, though {report.outcome}"
                    continue
                assert self.on_wire.get(data, 0) <= terms["expires"] + 1e-6, "sent too late"
                assert report.number > latest.get(terms["flow"], 0), "out of order"
                latest[terms["flow"]] = report.number


async def simulate(seed, size=None):
    with virtual_time():
        return await Simulation(seed, size).run()


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    failed = 0
    for seed in range(first, first + count):
        try:
            print(seed, asyncio.run(simulate(seed)), flush=True)
        except AssertionError as error:
            failed += 1
            print(seed, "FAILED", error, flush=True)
    sys.exit(bool(failed))
