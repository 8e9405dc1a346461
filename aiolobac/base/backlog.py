"""The client's side of the queue: room, memory, and telling each owner what became of its entry.

It decides what gets in, so a flood is shed before it is compressed or crosses to a worker.
"""

import errno
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import count
from math import inf
from typing import Any, Protocol

from aiolobac.base.delays import DelayMeter
from aiolobac.base.drops import DropCounter
from aiolobac.base.queue import Entry, Flow, Outcome, Priority, Settled

__all__ = ["Backlog", "Kind", "Outcome", "Priority", "Ticket"]

MEMORY = 4 * 1024 * 1024
"""Octets for all flows together, with each entry counted as its data and `OVERHEAD`."""
OVERHEAD = 256
SHEDDABLE_MEMORY = MEMORY // 16
"""The part of it for what cannot wait for room. A slow link sends less before it expires."""
DISCOVERY_ROOM = 160
"""For one peer's neighbour discovery, which must work however small `send_queue` is."""


class Kind(IntEnum):
    """The first step of every flow."""

    DISCOVERY = 0
    SOCKETS = 1
    REPLIES = 2
    FORWARDED = 3
    FRAMES = 4


_PROGRAMS = {
    Outcome.EXPIRED: "send_expired",
    Outcome.SHED: "send_shed",
    Outcome.WITHDRAWN: "send_withdrawn",
    Outcome.REPLACED: "send_replaced",
}
_DROP_REASONS: dict[Hashable, dict[Outcome, str]] = {
    # Neighbour discovery withdraws and replaces only what has become needless.
    Kind.DISCOVERY: {Outcome.EXPIRED: "nd_expired", Outcome.SHED: "nd_queue_full"},
    Kind.SOCKETS: _PROGRAMS,
    Kind.REPLIES: _PROGRAMS | {Outcome.EXPIRED: "icmp_expired", Outcome.SHED: "icmp_congested"},
    Kind.FORWARDED: _PROGRAMS
    | {Outcome.EXPIRED: "uplink_expired", Outcome.SHED: "uplink_queue_full"},
    Kind.FRAMES: _PROGRAMS,
}
_ANY_KIND = {
    Outcome.UNREACHABLE: "nd_unreachable",
    Outcome.CLOSED: "closed_unsent",
    Outcome.UNKNOWN: "worker_died",
}


@dataclass(slots=True, eq=False)
class Ticket:
    """The terms on which a message waits, and its owner's hold on it."""

    flow: Flow = ()
    expires: float = inf
    """It never leaves after this time."""
    patience: float = inf
    """Seconds that it may wait for its address to be resolved, or for us to be in the ring."""
    key: Hashable = None
    """It takes the place of a waiting message of its flow that has this key."""
    sheddable: bool = False
    """Whether it may be dropped for want of room, since nobody can be made to wait."""
    on_settled: "Callable[[Ticket], object] | None" = None

    outcome: Outcome | None = field(default=None, init=False)
    left_at: float = field(default=inf, init=False)
    queued_at: float = field(default=inf, init=False)
    _claim: "_Claim | None" = field(default=None, init=False, repr=False)

    def withdraw(self) -> None:
        """Take it back. Its `outcome`, once there is one, says whether that was in time."""
        if self._claim is not None:
            self._claim.backlog.recall(self, Outcome.WITHDRAWN)


@dataclass(slots=True, eq=False)
class _Claim:
    """What a ticket holds while it waits."""

    backlog: "Backlog"
    number: int
    octets: int
    replaces: int | None = None
    packets: int = 0
    """Zero until it is in the queue."""
    recalled_as: Outcome | None = None


class QueueService(Protocol):
    """A `SendQueue`, wherever it is. Each entry comes back through `Backlog.report`."""

    def enqueue(self, entry: Entry) -> None: ...

    def withdraw(self, number: int) -> None: ...


class Backlog:
    """A message is admitted, then submitted once its link address is known, then settled."""

    def __init__(self, room: int, queue: QueueService) -> None:
        self._room, self._queue = room, queue
        self._numbers = count()
        self._tickets: dict[int, Ticket] = {}
        self._by_key: dict[tuple[Flow, Hashable], Ticket] = {}
        self._by_flow: dict[Flow, int] = {}
        self._kept_octets = 0
        self._sheddable = _Load()
        self.packets: Counter[Hashable] = Counter()
        """In the queue now, by kind."""
        self.frames_sent = 0
        self.delays = DelayMeter()
        self.drops: DropCounter = Counter()
        self.settled: deque[Ticket] = deque()
        """Tickets whose `on_settled` is due. `wake` asks for them to be taken."""
        self.wake: Callable[[], None] = lambda: None

    def __len__(self) -> int:
        return len(self._tickets)

    def __iter__(self) -> Iterator[Ticket]:
        return iter(list(self._tickets.values()))

    @property
    def ipv6_packets(self) -> int:
        return self.packets.total() - self.packets[Kind.FRAMES]

    def has_twin(self, ticket: Ticket) -> bool:
        return ticket.key is not None and (ticket.flow, ticket.key) in self._by_key

    def is_full(self, flow: Flow) -> bool:
        room = DISCOVERY_ROOM if flow[0] == Kind.DISCOVERY else self._room
        return self._by_flow.get(flow, 0) >= room

    def has_memory(self, ticket: Ticket, size: int) -> bool:
        # The second half is kept for flows that have nothing waiting.
        limit = MEMORY // 2 if ticket.flow in self._by_flow else MEMORY - SHEDDABLE_MEMORY
        return self._kept_octets + size + OVERHEAD <= limit

    def has_room(self, ticket: Ticket, size: int) -> bool:
        """Whether a sender that is able to wait may go on."""
        full = self.is_full(ticket.flow) and not self.has_twin(ticket)
        return not full and self.has_memory(ticket, size)

    def admit(self, ticket: Ticket, size: int, now: float) -> bool:
        """False if it is shed. One that may not be, and finds no memory, is an `OSError`."""
        octets = size + OVERHEAD
        if not ticket.sheddable:
            if self._kept_octets + octets > MEMORY - SHEDDABLE_MEMORY:
                raise OSError(errno.ENOBUFS, "the send queue has no memory left")
            self._kept_octets += octets
        elif self._make_room(ticket, octets):
            self._sheddable.add((*ticket.flow, ticket), octets)
        else:
            self.settle(ticket, Outcome.SHED)
            return False
        ticket.queued_at = now
        ticket._claim = claim = _Claim(self, next(self._numbers), octets)
        self._tickets[claim.number] = ticket
        if ticket.key is not None:
            if (twin := self._by_key.get((ticket.flow, ticket.key))) and (older := twin._claim):
                claim.replaces = older.number if older.packets else older.replaces
                if not older.packets:
                    self.settle(twin, Outcome.REPLACED)
            self._by_key[ticket.flow, ticket.key] = ticket
        return True

    def submit(self, ticket: Ticket, parts: tuple[Any, ...]) -> None:
        """Put an admitted message in the queue, unless it has been settled meanwhile."""
        if (claim := ticket._claim) is None:
            return
        claim.packets = len(parts)
        self._count(ticket.flow, claim.packets)
        # Owners may name a flow by any object, and numbers can cross to a worker.
        flow = tuple(step if type(step) is Priority else hash(step) for step in ticket.flow)
        terms = ticket.expires, ticket.patience, claim.replaces, flow[0] == Kind.FORWARDED
        self._queue.enqueue(Entry(claim.number, flow, parts, *terms))

    def recall(self, ticket: Ticket, outcome: Outcome) -> None:
        """Ask for a message back. It has this outcome, unless it has left."""
        if (claim := ticket._claim) is None or claim.recalled_as is not None:
            return
        if not claim.packets:
            self.settle(ticket, outcome)
            return
        self._free_memory(ticket, claim)
        claim.recalled_as = outcome
        self._queue.withdraw(claim.number)

    def report(self, settled: Settled) -> None:
        """Take the queue's word."""
        self.frames_sent += settled.parts_sent
        ticket, outcome = self._tickets.get(settled.number), settled.outcome
        if ticket is None or ticket._claim is None:
            return
        if outcome is Outcome.WITHDRAWN:
            outcome = ticket._claim.recalled_as or outcome
        elif outcome is Outcome.LEFT:
            self.delays.add(max(0, settled.started_at - ticket.queued_at))
        self.settle(ticket, outcome, settled.left_at)

    def settle(self, ticket: Ticket, outcome: Outcome, left_at: float = inf) -> None:
        """End a ticket that is not in the queue, or no longer, and count it if it is lost."""
        if ticket.outcome is not None:
            return
        ticket.outcome, ticket.left_at = outcome, left_at
        if reason := _DROP_REASONS[ticket.flow[0]].get(outcome) or _ANY_KIND.get(outcome):
            self.drops[reason] += 1
        claim, ticket._claim = ticket._claim, None
        if claim is not None:
            del self._tickets[claim.number]
            self._free_memory(ticket, claim)
            self._count(ticket.flow, -claim.packets)
            if self._by_key.get((ticket.flow, ticket.key)) is ticket:
                del self._by_key[ticket.flow, ticket.key]
        if ticket.on_settled is not None:
            self.settled.append(ticket)
        if claim is not None or ticket.on_settled is not None:
            self.wake()

    def close(self) -> None:
        """The link has ended."""
        for ticket in self:
            self.settle(ticket, Outcome.CLOSED)

    def _count(self, flow: Flow, packets: int) -> None:
        self.packets[flow[0]] += packets
        if remaining := self._by_flow.pop(flow, 0) + packets:
            self._by_flow[flow] = remaining

    def _free_memory(self, ticket: Ticket, claim: _Claim) -> None:
        octets, claim.octets = claim.octets, 0
        if not ticket.sheddable:
            self._kept_octets -= octets
        elif octets:
            self._sheddable.add((*ticket.flow, ticket), -octets)

    def _make_room(self, ticket: Ticket, octets: int) -> bool:
        if self.is_full(ticket.flow) and not self.has_twin(ticket):
            return False
        while self._sheddable.octets + octets > SHEDDABLE_MEMORY:
            if (loser := self._sheddable.loser(ticket.flow, octets)) is None:
                return False
            self.recall(loser, Outcome.SHED)
        return True


@dataclass(slots=True, eq=False)
class _Load:
    """The memory that one step of some flows holds. The last step is a ticket."""

    octets: int = 0
    parts: "dict[Hashable, _Load]" = field(default_factory=dict)
    _largest: Hashable = None  # remembered, so that a flood is refused at a glance

    def add(self, steps: Flow, octets: int) -> None:
        load = self
        for step in steps:
            load.octets, load._largest = load.octets + octets, None
            part = load.parts.get(step) or load.parts.setdefault(step, _Load())
            if not part.octets + octets:
                del load.parts[step]
                return
            load = part
        load.octets += octets

    def largest(self) -> Hashable:
        """Of equals, the newest."""
        if self._largest is None:
            self._largest = max(reversed(self.parts), key=lambda step: self.parts[step].octets)
        return self._largest

    def loser(self, flow: Flow, octets: int) -> Ticket | None:
        """Who must go for a newcomer to this flow. None if its own share would be the largest."""
        load = self
        for step in flow:
            own, largest = load.parts.get(step), load.parts[load.largest()]
            if largest.octets > (own.octets if own else 0) + octets:
                while not isinstance(key := largest.largest(), Ticket):
                    largest = largest.parts[key]
                return key
            if own is None:
                break
            load = own
        return None
