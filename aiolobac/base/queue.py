"""The send queue: it decides whose frame goes next.

It runs in the MAC's process, so it chooses at the moment when the token comes, and it keeps its
deadlines while the program is blocked. `backlog.py` is the program's side, and limits its size.

A flow is a path, such as (kind, peer, port). At each step of the path the branches take turns, one
frame each, so a sender gains nothing by dividing its traffic into more flows.
"""

import heapq
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

Flow: TypeAlias = tuple[Hashable, ...]


class Priority(NamedTuple):
    """A step of a flow that goes before the other branches. The highest level goes first."""

    level: int


class Outcome(StrEnum):
    """What became of a message. Only after `LEFT` and `UNKNOWN` can it have arrived."""

    LEFT = "left"
    EXPIRED = "expired"
    WITHDRAWN = "withdrawn"
    REPLACED = "replaced"
    SHED = "shed"
    """It was dropped for lack of room, which its sender had allowed."""
    UNREACHABLE = "unreachable"
    """There was no route, or no neighbour answered for the address."""
    CLOSED = "closed"
    UNKNOWN = "unknown"
    """The process that held it has died or does not answer, so it may have left."""


class Entry(NamedTuple):
    """One message. Its owner hears of it again through exactly one `Settled`."""

    number: int
    flow: Flow
    parts: tuple[Any, ...]
    """What the link sends, one to a turn: a frame, or the fragments of a datagram."""
    expires: float = inf
    offline_timeout: float = inf
    """Seconds that it may wait while the queue is stalled."""
    replaces: int | None = None
    """The entry whose place it takes, if that has not begun to leave."""
    is_guest: bool = False
    """True for a forwarded packet. The master sends few of those before it passes the token."""


class Settled(NamedTuple):
    number: int
    outcome: Outcome
    parts_sent: int = 0
    started_at: float = inf
    """When its first part was written."""
    left_at: float = inf
    """When its last octet is off the wire."""


class _Timed(Protocol):
    expires: float
    offline_timeout: float
    """Seconds that it may still wait while sending is stalled."""


_T = TypeVar("_T", bound=_Timed)


class Deadlines(Generic[_T]):
    """Says which waiting messages must be given up. Both sides of the queue use it."""

    def __init__(self, *, stalled: bool = False) -> None:
        self._items: dict[int, tuple[_T, float]] = {}  # each with the time when it was added
        self._heap: list[tuple[float, int]] = []  # may still hold items that were removed
        self._resumed_at = -inf
        self.stalled_since = -inf if stalled else None
        self.earliest = inf
        """Nothing is due before this time."""

    def add(self, number: int, item: _T, now: float) -> None:
        if item.expires == item.offline_timeout == inf:
            return
        self._items[number] = item, now
        if len(self._heap) > 2 * len(self._items) + 16:
            self._rebuild()
        elif (deadline := self._deadline_of(item, now)) < inf:
            heapq.heappush(self._heap, (deadline, number))
            self.earliest = self._heap[0][0]

    def remove(self, number: int, now: float | None = None) -> None:
        """Give `now` if the item goes on waiting elsewhere, with the time that it has left."""
        if (found := self._items.pop(number, None)) and now is not None:
            self._charge(*found, now)

    def take_due(self, now: float) -> list[_T]:
        due, heap = [], self._heap
        while heap and heap[0][0] <= now:
            number = heapq.heappop(heap)[1]
            if (found := self._items.get(number)) and self._deadline_of(*found) <= now:
                due.append(self._items.pop(number)[0])
        self.earliest = heap[0][0] if heap else inf
        return due

    def stall(self, since: float) -> None:
        if self.stalled_since is None:
            self.stalled_since = max(since, self._resumed_at)
            self._rebuild()

    def resume(self, now: float) -> None:
        """Take what is due before calling this."""
        if self.stalled_since is not None:
            for item, since in self._items.values():
                self._charge(item, since, now)
            self.stalled_since, self._resumed_at = None, now
            self._rebuild()

    def _charge(self, item: _T, since: float, now: float) -> None:
        if self.stalled_since is not None:
            item.offline_timeout -= max(0, now - max(since, self.stalled_since))

    def _deadline_of(self, item: _T, since: float) -> float:
        if self.stalled_since is None:
            return item.expires
        return min(item.expires, max(since, self.stalled_since) + item.offline_timeout)

    def _rebuild(self) -> None:
        deadlines = ((self._deadline_of(*each), number) for number, each in self._items.items())
        self._heap = sorted(each for each in deadlines if each[0] < inf)
        self.earliest = self._heap[0][0] if self._heap else inf


@dataclass(slots=True, eq=False)
class _Share:
    """A node in the tree of flows. Its parts are further shares or, at the end, a flow's places."""

    parts: dict[Hashable, Any] = field(default_factory=dict)  # in the order of their turns
    served: Hashable = None
    """The part that had the last turn, until it has gone to the back."""
    has_priorities: bool = False

    def whose_turn(self) -> Any:
        parts = self.parts
        if self.served in parts and len(parts) > 1:
            # To the back only now, so that it also goes behind those that have just come.
            parts[self.served], self.served = parts.pop(self.served), None
        if self.has_priorities and (levels := [key for key in parts if type(key) is Priority]):
            return parts[max(levels)]
        return parts[next(iter(parts))]


@dataclass(slots=True, eq=False)
class Place:
    """An entry that waits."""

    entry: Entry
    expires: float
    offline_timeout: float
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
        self._deadlines = Deadlines[Place]()
        self.stalled_since: float | None = None
        self.deadline = inf
        """No entry expires earlier. The owner must call `expire` then."""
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
            self._deadlines.remove(twin.entry.number)
            place.entry, place.expires = entry, entry.expires
            place.offline_timeout = entry.offline_timeout
        else:
            place, share = Place(entry, entry.expires, entry.offline_timeout), self._root
            for step in (*entry.flow, _END):
                if type(step) is Priority:
                    share.has_priorities = True
                share = share.parts.get(step) or share.parts.setdefault(step, _Share())
            share.parts[place] = place
        self._places[entry.number] = place
        self._deadlines.add(entry.number, place, now)
        self.deadline = self._deadlines.earliest

    def withdraw(self, number: int) -> None:
        if place := self._places.get(number):
            self._remove(place, Outcome.WITHDRAWN)

    def clear(self) -> None:
        for place in list(self._places.values()):
            self._remove(place, Outcome.CLOSED)
        self.expire(inf)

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
        for place in self._deadlines.take_due(now):
            self._remove(place, Outcome.EXPIRED)
        self.deadline = self._deadlines.earliest

    def stall(self, since: float) -> None:
        """We have had no turn since then. From then on, each entry's `offline_timeout` runs."""
        self._deadlines.stall(since)
        self.stalled_since, self.deadline = self._deadlines.stalled_since, self._deadlines.earliest

    def resume(self, now: float) -> None:
        self.expire(now)
        self._deadlines.resume(now)
        self.stalled_since, self.deadline = None, self._deadlines.earliest

    def _remove(self, place: Place, outcome: Outcome, left_at: float = inf) -> None:
        number, steps = place.entry.number, (*place.entry.flow, _END, place)
        del self._places[number]
        self._deadlines.remove(number)
        self.settled.append(Settled(number, outcome, place.parts_sent, place.started_at, left_at))
        shares = [self._root]
        for step in steps[:-1]:
            shares.append(shares[-1].parts[step])
        for share, step in zip(reversed(shares), reversed(steps), strict=True):
            del share.parts[step]
            if share.parts:
                return
