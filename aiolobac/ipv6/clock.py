"""Time inside the stack. It advances only when the stack's caller passes a later `now`."""

from collections.abc import Callable, Hashable
from math import inf
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Clock:
    """The present, and the timers that all parts of one stack have running."""

    def __init__(self, now: float) -> None:
        self.now = now
        self.deadline = inf
        """No timer expires earlier. After a timer is stopped, none may be due then."""
        self._running: dict[Timer, float] = {}

    def advance(self, now: float) -> None:
        """Move to `now`, and run the timers that are due, earliest first."""
        self.now = max(self.now, now)
        while self.deadline <= self.now:
            timer = min(self._running, key=self._running.__getitem__, default=None)
            self.deadline = inf if timer is None else self._running[timer]
            if timer is not None and self.deadline <= self.now:
                timer.stop()
                timer.action()

    def time(self) -> float:
        return self.now

    def call_at(self, when: float, callback: Callable[[], object]) -> "Timer":
        """Like the event loop's method, so that `AnswerTimer` can use either."""
        timer = Timer(self, callback)
        timer.start_at(when)
        return timer

    def stop_all(self) -> None:
        self._running.clear()
        self.deadline = inf


class Timer:
    def __init__(self, clock: Clock, action: Callable[[], object]) -> None:
        self._clock = clock
        self.action = action

    @property
    def running(self) -> bool:
        return self in self._clock._running

    def start(self, delay: float) -> None:
        self.start_at(self._clock.now + delay)

    def start_at(self, when: float) -> None:
        """Run the action at `when`, in place of any time set before."""
        self._clock._running[self] = when
        self._clock.deadline = min(self._clock.deadline, when)

    def stop(self) -> None:
        self._clock._running.pop(self, None)

    cancel = stop


class ExpiringMap(Generic[K, V]):
    """A table of at most `limit` entries, each with a lifetime. It needs no timer."""

    def __init__(self, clock: Clock, limit: int) -> None:
        self._clock, self._limit = clock, limit
        self._entries: dict[K, tuple[V, float]] = {}

    def get(self, key: K) -> V | None:
        entry = self._entries.get(key)
        return entry[0] if entry is not None and entry[1] > self._clock.now else None

    def items(self) -> list[tuple[K, V]]:
        now = self._clock.now
        return [(key, value) for key, (value, until) in self._entries.items() if until > now]

    def has_room_for(self, key: K) -> bool:
        """Whether `put` would keep every other live entry."""
        if key not in self._entries and len(self._entries) >= self._limit:
            now = self._clock.now
            self._entries = {k: entry for k, entry in self._entries.items() if entry[1] > now}
        return key in self._entries or len(self._entries) < self._limit

    def put(self, key: K, value: V, lifetime: float) -> None:
        """Add or renew an entry. If the table is full, the one renewed longest ago goes."""
        self.discard(key if self.has_room_for(key) else next(iter(self._entries)))
        self._entries[key] = value, self._clock.now + lifetime

    def discard(self, key: K) -> None:
        self._entries.pop(key, None)
