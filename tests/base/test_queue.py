"""The queue and its backlog, alone."""

from collections import Counter, defaultdict
from math import inf
from random import Random

import pytest

from aiolobac.base.backlog import (
    MEMORY,
    OVERHEAD,
    SHEDDABLE_MEMORY,
    Backlog,
    Kind,
    Outcome,
    Priority,
    QueuedMessage,
)
from aiolobac.base.queue import SendQueue


class Rig:
    """Both sides. With `lag`, commands wait for `cross`, as they do on their way to a worker."""

    def __init__(self, room=32, lag=False):
        self.queue, self.backlog, self.now = SendQueue(), Backlog(room, self), 0.0
        self.lag, self.commands, self.crossings = lag, [], 0

    def enqueue(self, entry):
        self.crossings += 1
        self.command(lambda: self.queue.put(entry, self.now))

    def withdraw(self, number):
        self.command(lambda: self.queue.withdraw(number))

    def command(self, action):
        self.commands.append(action)
        if not self.lag:
            self.cross()

    def cross(self):
        while self.commands:
            self.commands.pop(0)()
        while self.queue.settled:
            self.backlog.report(self.queue.settled.pop(0))

    def send(self, name, *flow, size=100, parts=1, kind=Kind.SOCKETS, **terms):
        queued = QueuedMessage((kind, *flow), **terms)
        if self.backlog.admit(queued, size, self.now):
            self.backlog.submit(queued, (name,) * parts)
        return queued

    def forward(self, name, *flow, size=1400):
        return self.send(name, *flow, size=size, kind=Kind.FORWARDED, sheddable=True)

    def turn(self):
        place = self.queue.head(self.now)
        part = place and place.part
        if place:
            self.queue.sent(place, self.now, self.now)
        if not self.lag:
            self.cross()
        return part

    def rest(self):
        return "".join(iter(self.turn, None))


def test_kinds_take_turns_and_more_flows_gain_nothing():
    rig = Rig()
    for port in range(6):
        rig.forward("a", "greedy", port)
    for _ in range(2):
        rig.forward("b", "modest", 0)
    for _ in range(3):
        rig.send("S", "socket")
    assert rig.rest() == "aSbSaSbaaaa"


def test_a_newcomer_goes_before_the_flow_that_was_just_served():
    rig = Rig()
    for _ in range(3):
        rig.send("u", "upload")
    rig.turn()
    rig.send("p", "ping")
    assert rig.rest() == "puu"


def test_priority_holds_within_its_own_share_only():
    rig = Rig()
    for level in 0, 0, 3, 1, 3:
        rig.send(str(level), Priority(level), kind=Kind.FRAMES)
    for _ in range(2):
        rig.send("S")
    assert rig.rest() == "3S3S100"


def test_a_replacement_keeps_the_place_but_spares_what_has_begun_to_leave():
    rig = Rig()
    first = rig.send("a", key=1, parts=2)
    rig.send("b", key=2)
    rig.send("c")
    assert rig.turn() == "a"
    rig.send("A", key=1)
    rig.send("B", key=2)
    assert rig.rest() == "aBcA"
    assert first.outcome is Outcome.LEFT
    assert rig.backlog.drops == {"send_replaced": 1}


def test_offline_timeout_is_used_up_only_while_stalled_and_adds_up():
    rig = Rig()
    queued = rig.send("a", offline_timeout=5)
    rig.queue.stall(100)
    rig.queue.resume(103)
    assert rig.queue.deadline == inf
    rig.queue.stall(200)
    assert rig.queue.deadline == 202
    rig.now = 202
    assert (rig.rest(), queued.outcome) == ("", Outcome.EXPIRED)


def test_deadlines_are_kept_while_the_mac_does_not_answer():
    rig = Rig(lag=True)
    handed_over, patient = rig.send("h", offline_timeout=3), rig.send("p")
    rig.backlog.pause(0)
    late, old = rig.send("l", expires=2), rig.send("o", key=1)
    rig.send("w")
    rig.send("n", key=1)
    assert (rig.crossings, rig.backlog.deadline) == (2, 2)
    rig.backlog.advance(3)
    outcomes = [each.outcome for each in (handed_over, patient, late, old)]
    assert outcomes == [Outcome.UNKNOWN, None, Outcome.EXPIRED, Outcome.REPLACED]
    assert rig.backlog.drops == {"worker_died": 1, "send_expired": 1, "send_replaced": 1}
    rig.backlog.resume(4)
    rig.cross()
    assert rig.rest() == "pnw"


def test_a_withdrawal_that_comes_too_late_says_so():
    rig = Rig(lag=True)
    messages = rig.send("a"), rig.send("b")
    rig.cross()
    for queued in messages:
        queued.withdraw()
    assert rig.turn() == "a"
    rig.cross()
    assert [queued.outcome for queued in messages] == [Outcome.LEFT, Outcome.WITHDRAWN]


@pytest.mark.parametrize(
    "flood", [lambda n: ("x", 0), lambda n: ("x", n)], ids=["one flow", "many flows"]
)
def test_a_flood_is_shed_before_it_crosses_and_the_largest_share_loses(flood):
    rig = Rig()
    for number in range(5000):
        rig.forward("x", *flood(number))
    assert rig.crossings <= SHEDDABLE_MEMORY // (1400 + OVERHEAD)
    others = [rig.forward("y", "y", 0) for _ in range(20)]
    for number in range(5000):
        rig.forward("x", *flood(number))
    assert rig.rest()[:40] == "xy" * 20
    assert {queued.outcome for queued in others} == {Outcome.LEFT}
    assert rig.backlog.drops["uplink_queue_full"] == 10_020 - rig.backlog.frames_sent


def test_memory_has_one_bound_and_a_backlog_leaves_others_their_room():
    rig, size = Rig(room=1024), 60_000
    while rig.backlog.has_room(QueuedMessage((Kind.SOCKETS, "big")), size):
        rig.send("b", "big", size=size)
    assert rig.backlog.has_room(QueuedMessage((Kind.SOCKETS, "other")), size)
    fits = MEMORY // (size + OVERHEAD)
    for _ in range(fits - len(rig.backlog)):
        rig.send("b", "big", size=size)
    with pytest.raises(OSError, match="no memory"):
        rig.send("b", "big", size=size)
    assert rig.forward("f", "peer").outcome is None
    assert not rig.backlog.drops


class Model:
    """Acts at random, and keeps its own record of what may happen."""

    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.rig = Rig(room=rng.choice([2, 8, 64]), lag=rng.random() < 0.5)
        self.messages, self.parts, self.withdrawn = [], [], set()
        self.left = Counter()
        self.order = defaultdict(list)
        self.passed_over, self.places = Counter(), set()
        self.stalled = False
        self.outage = defaultdict(float)

    def send(self):
        rng, rig = self.rng, self.rig
        kind = rng.choice([Kind.SOCKETS, Kind.FORWARDED, Kind.FRAMES])
        self.parts.append(rng.choice([1, 1, 1, 3]))
        queued = rig.send(
            len(self.messages),
            *(rng.randrange(2) for _ in range(rng.randint(1, 2))),
            size=rng.choice([10, 1400, 30_000 if kind is Kind.FORWARDED else 500]),
            parts=self.parts[-1],
            kind=kind,
            sheddable=kind is Kind.FORWARDED,
            key=rng.choice([None, None, 0, 1]),
            expires=rng.choice([inf, rig.now + rng.uniform(0, 20)]),
            offline_timeout=rng.choice([inf, rng.uniform(0, 3)]),
        )
        self.messages.append(queued)

    def withdraw(self):
        number = self.rng.randrange(len(self.messages))
        self.messages[number].withdraw()
        self.rig.cross()
        self.withdrawn.add(number)

    def waiting(self):
        return [place.part for place in self.rig.queue._places.values()]

    def wait(self):
        self.rig.now += (seconds := self.rng.uniform(0, 1))
        for number in self.waiting() if self.stalled else ():
            self.outage[number] += seconds

    def flap(self):
        self.stalled = not self.stalled
        (self.rig.queue.stall if self.stalled else self.rig.queue.resume)(self.rig.now)

    def turn(self):
        if self.stalled or (number := self.rig.turn()) is None:
            return
        queued = self.messages[number]
        assert self.rig.now < queued.expires
        assert self.outage[number] <= queued.offline_timeout + 1e-9
        assert number not in self.withdrawn
        self.left[number] += 1
        if queued.key is None:
            self.order[queued.flow].append(number)
        places = set(self.rig.queue._places.values())
        flows = {self.messages[place.part].flow for place in places & self.places} - {queued.flow}
        self.passed_over = Counter({flow: self.passed_over[flow] + 1 for flow in flows})
        self.places = places
        # Three kinds, two peers, and at most three parts under a peer.
        assert max(self.passed_over.values(), default=0) <= 3 * 2 * 3

    def run(self):
        self.send()
        actions = self.send, self.turn, self.wait, self.rig.cross, self.withdraw, self.flap
        for action in self.rng.choices(actions, [12, 10, 3, 4, 2, 0.4], k=600):
            action()
        if self.stalled:
            self.flap()
        self.rig.cross()
        while self.rig.queue:
            self.turn()
        self.rig.cross()


@pytest.mark.parametrize("seed", range(40))
def test_model(seed):
    model = Model(seed)
    model.run()
    backlog, outcomes = model.rig.backlog, [queued.outcome for queued in model.messages]
    whole = [model.left[number] == parts for number, parts in enumerate(model.parts)]
    assert whole == [outcome is Outcome.LEFT for outcome in outcomes]
    assert 0 < sum(whole) == len(outcomes) - backlog.drops.total()
    assert all(numbers == sorted(numbers) for numbers in model.order.values())
    assert all(queued.sheddable for queued in model.messages if queued.outcome is Outcome.SHED)
    assert (len(backlog), backlog.packets.total()) == (0, 0)
    assert backlog._by_key == backlog._by_flow == backlog._sheddable.parts == {}
    assert backlog._kept_octets == backlog._sheddable.octets == 0
