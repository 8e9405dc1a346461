"""The loopback bus's own time.

Its events run in order, each at its exact instant, however late the event loop comes to them.
So the stations on a bus keep perfect time even in real time on a busy machine.
"""

import asyncio
import heapq
import time
from collections.abc import Callable
from itertools import count

NEVER = float("inf")


class Timeline:
    def __init__(self) -> None:
        self._events: list[tuple[float, int, Callable[[], None]]] = []  # a few for each port
        self._order = count()
        self._timer: asyncio.TimerHandle | None = None
        self._instant: float | None = None
        self._latest = -NEVER
        self._epoch: float | None = None

    def epoch(self) -> float:
        """The Unix time of our zero. It is fixed, since virtual time outruns the wall clock."""
        if self._epoch is None:
            self._epoch = time.time() - self.now()
        return self._epoch

    def now(self) -> float:
        if self._instant is not None:
            return self._instant
        # uvloop's clock counts whole milliseconds, so it can be behind an instant that has run.
        loop_time = max(asyncio.get_running_loop().time(), self._latest)
        return min(loop_time, self._events[0][0]) if self._events else loop_time

    def call_at(self, when: float, callback: Callable[[], None]) -> None:
        earliest = not self._events or when < self._events[0][0]
        heapq.heappush(self._events, (when, next(self._order), callback))
        if earliest and self._instant is None:
            self._arm()

    def clear(self) -> None:
        self._events.clear()
        self._epoch = None
        self._latest = -NEVER
        self._arm()

    def _arm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        if self._events:
            self._timer = asyncio.get_running_loop().call_at(self._events[0][0], self._run)

    def _run(self) -> None:
        """One instant for each turn of the loop, so that applications can act in between."""
        events, self._timer = self._events, None
        self._instant = instant = events[0][0]
        self._latest = instant
        try:
            while events and events[0][0] <= instant:
                heapq.heappop(events)[2]()
        finally:
            self._instant = None
            self._arm()


class StationClock:
    """The `MacClock` of one station on a timeline."""

    def __init__(self, timeline: Timeline, ring: Callable[[], None]) -> None:
        self.now, self.epoch = timeline.now, timeline.epoch
        self._timeline = timeline
        self._ring = ring
        self._wanted = NEVER
        self._booked: set[float] = set()
        self._due = NEVER
        self.stalled_since: float | None = None

    def stamp_read(self) -> tuple[float, float]:
        now = self.now()
        return now, now if self.stalled_since is None else self.stalled_since

    def set_alarm(self, when: float, watch_from: float) -> None:
        self._wanted = when
        if when < self._due and self.stalled_since is None:  # a later one can wait to be booked
            self._book(max(when, self.now()))

    def keep_watch(self) -> None:
        pass

    def nap(self, seconds: float) -> None:
        pass

    def reach(self, when: float) -> bool:
        if self.stalled_since is None and when <= self.now():
            return True
        self.set_alarm(when, NEVER)
        return False

    def cancel(self) -> None:
        self._wanted = NEVER

    def resume(self) -> None:
        """End a stall."""
        self.stalled_since = None
        if self._wanted < NEVER:
            self._ring()

    def _book(self, when: float) -> None:
        self._due = when
        if when not in self._booked:
            self._booked.add(when)
            self._timeline.call_at(when, lambda: self._fire(when))

    def _fire(self, when: float) -> None:
        self._booked.discard(when)
        self._due = min(self._booked, default=NEVER)
        if self.stalled_since is None and self._wanted < NEVER:
            self._ring()
