"""The one queue: whose frame goes next.

It stands beside the MAC, so that it chooses when the turn has come, and keeps its deadlines while
the program is blocked. `backlog.py` is its client's side, and bounds it.

A flow is a path, such as (kind, peer, port). At each step of it the parts take turns, an entry's
frame to a turn, so that a sender gains nothing by dividing its traffic further.
"""

import heapq
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from typing import Any, NamedTuple, TypeAlias

Flow: TypeAlias = tuple[Hashable, ...]


class Priority(NamedTuple):
    """A step of a flow that takes no turns: among these, the highest level goes first."""

    level: int


class Outcome(StrEnum):
    """What became of an entry. Only after LEFT and UNKNOWN can it have arrived."""

    LEFT = "left"
    EXPIRED = "expired"
    WITHDRAWN = "withdrawn"
    REPLACED = "replaced"
    SHED = "shed"
    UNREACHABLE = "unreachable"
    CLOSED = "closed"
    UNKNOWN = "unknown"


class Entry(NamedTuple):
    """One message. Its owner hears of it again through exactly one `Settled`."""

    number: int
    flow: Flow
    parts: tuple[Any, ...]
    """What the link sends, one to a turn: a frame, or the fragments of a datagram."""
    expires: float = inf
    patience: float = inf
    """Seconds that it may wait while the queue is stalled."""
    replaces: int | None = None
    """The entry whose place it takes, if that has not begun to leave."""
    is_guest: bool = False
    """Whether it is forwarded, and so no reason to keep the others waiting for their turn."""


class Settled(NamedTuple):
    number: int
    outcome: Outcome
    parts_sent: int = 0
    started_at: float = inf
    """When its first part was written."""
    left_at: float = inf
    """When its last octet is off the wire."""


@dataclass(slots=True, eq=False)
class _Share:
    """One step of some flows: the steps that follow it or, at the end, a flow's places."""

    parts: dict[Hashable, Any] = field(default_factory=dict)  # in the order of their turns
    served: Hashable = None
    """The part that had the last turn, until it has gone to the back."""

    def whose_turn(self) -> Any:
        parts = self.parts
        if self.served in parts and len(parts) > 1:
            # To the back only now, so that it also goes behind those that have just come.
            parts[self.served], self.served = parts.pop(self.served), None
        key = next(iter(parts))
        if type(key) is Priority:
            key = max(other for other in parts if type(other) is Priority)
        return parts[key]

    def places(self) -> "Iterator[Place]":
        for part in self.parts.values():
            yield from part.places() if type(part) is _Share else [part]


@dataclass(slots=True, eq=False)
class Place:
    """An entry that waits."""

    entry: Entry
    since: float
    patience: float
    parts_sent: int = 0
    started_at: float = inf

    @property
    def part(self) -> Any:
        """What is to be sent next."""
        return self.entry.parts[self.parts_sent]


_END = "end"
"""The last step of every flow, so that one flow may be the beginning of another."""


class SendQueue:
    """Ask for the `head` when there is a turn, and call `sent` if it was used."""

    def __init__(self) -> None:
        self._root = _Share()
        self._places: dict[int, Place] = {}
        self._deadlines: list[tuple[float, int]] = []  # a heap; gone entries linger in it
        self._resumed_at = -inf
        self.stalled_since: float | None = None
        self.deadline = inf
        """No entry expires earlier. The owner then owes a call of `expire`."""
        self.settled: list[Settled] = []
        """The owner empties this after every call."""

    def __len__(self) -> int:
        return len(self._places)

    def get(self, number: int) -> Place | None:
        return self._places.get(number)

    def put(self, entry: Entry, now: float) -> None:
        twin = None if entry.replaces is None else self._places.get(entry.replaces)
        if twin is not None and twin.started_at == inf and twin.entry.flow == entry.flow:
            place = self._places.pop(twin.entry.number)
            self.settled.append(Settled(twin.entry.number, Outcome.REPLACED))
            place.entry, place.since, place.patience = entry, now, entry.patience
        else:
            place, share = Place(entry, now, entry.patience), self._root
            for step in (*entry.flow, _END):
                share = share.parts.get(step) or share.parts.setdefault(step, _Share())
            share.parts[place] = place
        self._places[entry.number] = place
        if len(self._deadlines) > 2 * len(self._places) + 16:
            self._reschedule()
        elif (deadline := self._deadline_of(place)) < inf:
            heapq.heappush(self._deadlines, (deadline, entry.number))
            self.deadline = self._deadlines[0][0]

    def withdraw(self, number: int) -> None:
        if place := self._places.get(number):
            self._remove(place, Outcome.WITHDRAWN)

    def clear(self) -> None:
        for place in list(self._places.values()):
            self._remove(place, Outcome.CLOSED)
        self._reschedule()

    def hand_over(self, now: float) -> list[Entry]:
        """Take out every entry, each flow's in order, to wait on in another queue."""
        self.resume(now)
        self.stall(now)
        places = list(self._root.places())
        self._root, self._places = _Share(), {}
        return [place.entry._replace(patience=place.patience) for place in places]

    def head(self, when: float) -> Place | None:
        """The entry whose turn it is, among those that may still leave at `when`."""
        if when >= self.deadline:
            self.expire(when)
        if not self._places:
            return None
        found = self._root.whose_turn()
        while type(found) is _Share:
            found = found.whose_turn()
        place: Place = found
        return place

    def sent(self, place: Place, now: float, ends_at: float, *, in_turn: bool = True) -> None:
        """Its next part was written. A reply that needed no token was not sent `in_turn`."""
        if in_turn:
            share = self._root
            for step in (*place.entry.flow, _END):
                share.served, share = step, share.parts[step]
        place.started_at = min(place.started_at, now)
        place.parts_sent += 1
        if place.parts_sent == len(place.entry.parts):
            self._remove(place, Outcome.LEFT, ends_at)

    def expire(self, now: float) -> None:
        deadlines = self._deadlines
        while deadlines and deadlines[0][0] <= now:
            if place := self._places.get(heapq.heappop(deadlines)[1]):
                self._remove(place, Outcome.EXPIRED)
        self.deadline = deadlines[0][0] if deadlines else inf

    def stall(self, since: float) -> None:
        """We have had no turns since then, and entries use up their patience."""
        if self.stalled_since is None:
            self.stalled_since = max(since, self._resumed_at)
            self._reschedule()

    def resume(self, now: float) -> None:
        if self.stalled_since is not None:
            self.expire(now)
            for place in self._places.values():
                place.patience -= max(0, now - max(place.since, self.stalled_since))
            self.stalled_since, self._resumed_at = None, now
            self._reschedule()

    def _deadline_of(self, place: Place) -> float:
        if self.stalled_since is None:
            return place.entry.expires
        return min(place.entry.expires, max(place.since, self.stalled_since) + place.patience)

    def _reschedule(self) -> None:
        deadlines = ((self._deadline_of(place), number) for number, place in self._places.items())
        self._deadlines = sorted(each for each in deadlines if each[0] < inf)
        self.deadline = self._deadlines[0][0] if self._deadlines else inf

    def _remove(self, place: Place, outcome: Outcome, left_at: float = inf) -> None:
        number, steps = place.entry.number, (*place.entry.flow, _END, place)
        del self._places[number]
        self.settled.append(Settled(number, outcome, place.parts_sent, place.started_at, left_at))
        shares = [self._root]
        for step in steps[:-1]:
            shares.append(shares[-1].parts[step])
        for share, step in zip(reversed(shares), reversed(steps), strict=True):
            del share.parts[step]
            if share.parts:
                return
