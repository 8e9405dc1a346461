"""The loopback bus's own time.

Its events run in order, each at its exact instant, however late the event loop comes to them.
So the stations on a bus keep perfect time even in real time on a busy machine.

A timeline can also be paused. Its time then stands still while the loop's goes on, and afterwards
it is behind the loop's by the length of the pause. The stations never notice.
"""

import asyncio
import heapq
import time
from collections.abc import Callable
from itertools import count
from math import inf


class Timeline:
    loop: asyncio.AbstractEventLoop
    """Each new port sets this. It is kept because a task can be cancelled while no loop runs."""

    def __init__(self) -> None:
        self._events: list[tuple[float, int, Callable[[], None]]] = []  # a few for each port
        self._order = count()
        self._timer: asyncio.TimerHandle | None = None
        self._instant: float | None = None
        """The time of the events that are running."""
        self._latest = -inf
        self._epoch: float | None = None
        self._behind = 0.0
        self.paused_at: float | None = None

    def now(self) -> float:
        if self._instant is not None:
            return self._instant
        if self.paused_at is not None:
            return self.paused_at
        # uvloop's clock counts whole milliseconds, so it can be behind an instant that has run.
        now = max(self.loop.time() - self._behind, self._latest)
        return min(now, self._events[0][0]) if self._events else now

    def offset(self) -> float:
        """What to add to a time of the event loop to get ours."""
        if self.paused_at is None:
            return -self._behind
        return min(-self._behind, self.paused_at - self.loop.time())

    def epoch(self) -> float:
        """The Unix time of our zero."""
        if self._epoch is None:  # read once, because virtual time outruns the wall clock
            self._epoch = time.time() - self.loop.time()
        return self._epoch - self.offset()

    def call_at(self, when: float, callback: Callable[[], None]) -> None:
        earliest = not self._events or when < self._events[0][0]
        heapq.heappush(self._events, (when, next(self._order), callback))
        if earliest and self._instant is None:
            self._set_timer()

    def pause(self) -> None:
        """Only an event may call this."""
        self.paused_at = self._instant

    def resume(self) -> None:
        if self.paused_at is not None:
            self._behind, self.paused_at = -self.offset(), None
            if self._instant is None:
                self._set_timer()

    def clear(self) -> None:
        self._events.clear()
        self._latest, self.paused_at = -inf, None
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        if self._events and self.paused_at is None:
            when = self._events[0][0] + self._behind
            self._timer = self.loop.call_at(when, self._run)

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
            self._set_timer()


class StationClock:
    """The `MacClock` of one station on a timeline. A station that uses it ends a pause."""

    def __init__(self, timeline: Timeline, on_alarm: Callable[[], None]) -> None:
        self.now, self.epoch, self.offset = timeline.now, timeline.epoch, timeline.offset
        self._timeline = timeline
        self._on_alarm = on_alarm
        self._wanted = inf
        self._scheduled: set[float] = set()
        self._first_scheduled = inf
        self.stalled_since: float | None = None

    def stamp_read(self) -> tuple[float, float]:
        now = self.now()
        return now, now if self.stalled_since is None else self.stalled_since

    def set_alarm(self, when: float, watch_from: float) -> None:
        if self._timeline.paused_at is not None:
            self._timeline.resume()
        self._wanted = when
        # An alarm may come early, so a later time is scheduled only when the earlier one is due.
        if when < self._first_scheduled and self.stalled_since is None:
            self._schedule(max(when, self.now()))

    def keep_watch(self) -> None:
        pass

    def nap(self, seconds: float) -> None:
        pass

    def reach(self, when: float) -> bool:
        if self.stalled_since is None and when <= self.now():
            return True
        self.set_alarm(when, inf)
        return False

    def cancel(self) -> None:
        self._wanted = self._first_scheduled = inf
        self._scheduled.clear()  # the timeline drops them if its last port has gone

    def resume(self) -> None:
        """End a stall."""
        self.stalled_since = None
        if self._wanted < inf:
            self._on_alarm()

    def _schedule(self, when: float) -> None:
        self._first_scheduled = when
        if when not in self._scheduled:
            self._scheduled.add(when)
            self._timeline.call_at(when, lambda: self._fire(when))

    def _fire(self, when: float) -> None:
        self._scheduled.discard(when)
        self._first_scheduled = min(self._scheduled, default=inf)
        if self.stalled_since is None and self._wanted < inf:
            self._on_alarm()
