"""The whole sending path under seeded load: full flows, unresolved neighbours and outages.

The model keeps its own record of what was sent, and judges by what was on the wire.
"""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass
from math import inf
from random import Random

import pytest

from aiolobac import LinkEventKind, Outcome
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.stations import now

DIRECT, RESOLVED, ABSENT = "fe80::ff:fe00:2", ("fd00::2", "fd00::3"), "fd00::99"


@dataclass
class Record:
    line: tuple
    key: object
    expires: float
    offline_timeout: float
    mode: str
    message: object = None
    task: object = None
    given_up_at: float = inf
    offline: float = 0


class Model:
    def __init__(self, seed, segment, node):
        self.rng, self.segment, self.link = Random(seed), segment, segment.stations[1]
        self.sockets, self.records = [node.udp(), node.udp()], []
        self.outages = []
        segment.lose = lambda sent: not isinstance(sent.message, UdpMessage) and self.is_lossy()

    def is_lossy(self):
        return self.rng.random() < 0.4

    async def send(self):
        rng = self.rng
        sock, host = rng.choice(self.sockets), rng.choice([DIRECT, *RESOLVED, *RESOLVED, ABSENT])
        flow = rng.choice([(), (), ("other",)])
        options = {
            "replace": rng.choice([None, None, *range(4)]),
            "expires": rng.choice([None, None, rng.uniform(0, 3)]),
            "offline_timeout": rng.choice([None, None, rng.uniform(0.1, 2)]),
        }
        record = Record(
            (sock, flow, host),
            options["replace"],
            inf if options["expires"] is None else now() + options["expires"],
            options["offline_timeout"] or inf,
            rng.choice(["await", "await", "queue", "queue", "raise", "drop"]),
        )
        record.sent_at, data = now(), str(len(self.records)).encode()
        self.records.append(record)
        if record.mode == "await":
            record.task = asyncio.create_task(sock.sendto(data, (host, 7), flow=flow, **options))
            await asyncio.sleep(0)
            return
        try:
            record.message = sock.sendto_nowait(
                data, (host, 7), flow=flow, if_full=record.mode, **options
            )
        except BlockingIOError:
            record.given_up_at = -inf

    async def give_up(self):
        record = self.rng.choice(self.records[-30:])
        record.given_up_at = min(record.given_up_at, now())
        if record.task and not record.task.done():
            record.task.cancel()
        elif message := self.message_of(record):
            message.withdraw()

    async def wait(self):
        await asyncio.sleep(self.rng.expovariate(8))

    async def flap(self):
        if self.link.joined:
            self.outages.append([now(), inf])
        else:
            self.outages[-1][1] = now()
        self.link.report(LinkEventKind.TOKEN_LOST if self.link.joined else LinkEventKind.JOINED)

    @staticmethod
    def message_of(record):
        if record.task is None:
            return record.message
        return None if record.task.cancelled() else record.task.result()

    async def run(self):
        await self.send()
        actions = self.send, self.give_up, self.wait, self.flap
        for action in self.rng.choices(actions, [20, 2, 4, 0.4], k=500):
            await action()
        if not self.link.joined:
            await self.flap()
        self.segment.lose = lambda sent: False
        async with asyncio.timeout(300):
            await asyncio.wait([record.task for record in self.records if record.task])
            for sock in self.sockets:
                await sock.drain()

    def offline_between(self, start, end):
        return sum(max(0, min(end, until) - max(start, since)) for since, until in self.outages)


@pytest.mark.parametrize("seed", range(6))
async def test_model(segment, any_node, seed):
    quiet = {"router_discovery": False, "linger": 0}
    node = await any_node(1, addresses="fd00::1", send_queue=[2, 8, 32][seed % 3], **quiet)
    for mac, address in enumerate(RESOLVED, 2):
        (await segment.host(mac, addresses=address, **quiet)).udp(7)
    await node.wait_address()
    segment.delay = 0.05
    model = Model(seed, segment, node)
    await model.run()

    on_wire = [(int(sent.message.data), sent.time) for sent in segment.sent(UdpMessage, by=1)]
    order = defaultdict(list)
    for number, time in on_wire:
        record = model.records[number]
        assert time <= min(record.expires, record.given_up_at)
        assert model.offline_between(record.sent_at, time) <= record.offline_timeout + 1e-6
        order[record.line, record.key].append(number)
    # In order and never twice, so the last value of a key to arrive is the newest.
    assert all(numbers == sorted(set(numbers)) for numbers in order.values())

    left, outcomes = {number for number, _ in on_wire}, Counter()
    for number, record in enumerate(model.records):
        if (message := model.message_of(record)) is None:
            continue
        outcomes[outcome := message.outcome] += 1
        assert (number in left) == (outcome is Outcome.LEFT)
        later = {(each.line, each.key) for each in model.records[number + 1 :]}
        assert {
            Outcome.LEFT: record.line[2] != ABSENT,
            Outcome.EXPIRED: min(record.expires, record.offline_timeout) < inf,
            Outcome.WITHDRAWN: record.given_up_at < inf,
            Outcome.REPLACED: record.key is not None and (record.line, record.key) in later,
            Outcome.SHED: record.mode == "drop",
            Outcome.UNREACHABLE: record.line[2] != DIRECT,
        }[outcome]
    assert len(outcomes) >= 5
    await asyncio.sleep(1)
    for backlog in model.link.backlog, node._backend.backlog:
        assert not any((backlog, backlog.unresolved, backlog._roomless, backlog._by_key))
        assert backlog._kept_octets == backlog._sheddable.octets == 0
