"""The MAC's clock on a real port. It does two things that an event loop's timers cannot.

It waits for Tturnaround, which can be as short as 0.35 ms, while a loop's timers are accurate to
about a millisecond. And it knows how old the octets in a read may be, so that the MAC does not
answer a frame that lay in the port while this process was not running.
"""

import asyncio
import time
from collections.abc import Callable

NEVER = float("inf")

MAX_UNWATCHED = 0.005
"""The longest that we go without looking at the port while the token may come to us."""
STALL = 0.005
"""A timer that is later than this shows that this process was not running."""
TIMER_RESOLUTION = 0.001
_TOO_LATE = -TIMER_RESOLUTION / 2
SLACK = 0.002
"""An alarm that is set at most this much too early is not moved."""
MAX_OVERSLEEP, STEP_UP, STEP_DOWN = 100e-6, 0.1e-6, 2e-6
"""A sleep ends late, so we ask for less. The amount adapts until one sleep in 20 is too short."""


class HostClock:
    """The `MacClock` for real ports."""

    now = staticmethod(time.perf_counter)  # uvloop's own clock counts whole milliseconds

    def __init__(self, on_alarm: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_alarm = on_alarm
        self._timer: asyncio.TimerHandle | None = None
        self._due = NEVER
        self._empty_at = self.now()
        """When the port was last known to hold nothing."""
        self._stalled = self._napped = False
        self._oversleep = 0.0

    def epoch(self) -> float:
        return time.time() - self.now()

    def offset(self) -> float:
        return self.now() - self._loop.time()

    def stamp_read(self) -> tuple[float, float]:
        now, earliest = self.now(), self._empty_at
        if now > self._due + STALL:
            self._mark_stalled(now)
        elif not self._stalled:
            self._empty_at, self._napped = now, False
        return now, earliest

    def set_alarm(self, when: float, watch_from: float) -> None:
        look_at = (watch_from if watch_from > self._empty_at else self._empty_at) + MAX_UNWATCHED
        if when > look_at:
            when = look_at
        elif when == NEVER:
            return
        # Moving the alarm is cheaper than waking for nothing, but too costly for every read.
        if not (_TOO_LATE <= when - self._due < SLACK or self._stalled):
            self._arm(when)

    def keep_watch(self) -> None:
        if self._due < self._empty_at + TIMER_RESOLUTION and not self._stalled:
            self._arm(self._empty_at + MAX_UNWATCHED)

    def nap(self, seconds: float) -> None:
        if not self._stalled:
            self._arm(self.now() + seconds + SLACK)
            self._napped = True
            time.sleep(seconds)

    def expect_more(self) -> None:
        """A read was large. After a stall, the next read may hold more of the old octets."""
        if self._stalled:
            self._arm(self.now() + STALL)

    def reach(self, when: float) -> bool:
        if self._stalled:
            return False
        remainder = when - self.now()
        if remainder > 2 * TIMER_RESOLUTION:
            self.set_alarm(when - 1.5 * TIMER_RESOLUTION, NEVER)
            return False
        if remainder > self._oversleep:
            time.sleep(remainder - self._oversleep)
            if (remainder := when - self.now()) > 0:
                self._oversleep = max(self._oversleep - STEP_DOWN, 0)
            elif self._oversleep < MAX_OVERSLEEP:
                self._oversleep += STEP_UP
        if remainder > 0:
            time.sleep(remainder)
        return True

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._due, self._stalled = None, NEVER, False

    def _arm(self, when: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        now = self.now()
        # uvloop rounds a shorter delay to zero, which would make waiting a spin.
        delay = when - now if when - now > TIMER_RESOLUTION else TIMER_RESOLUTION
        self._due = now + delay
        self._timer = self._loop.call_later(delay, self._fire)

    def _fire(self) -> None:
        now, self._timer = self.now(), None
        if now > self._due + STALL:
            self._mark_stalled(now)
        elif self._napped:  # a loop may run its timers before it looks at the port again
            self._napped = False
            self._arm(now)
        else:
            self._due, self._empty_at, self._stalled = NEVER, now, False
            self._on_alarm()

    def _mark_stalled(self, now: float) -> None:
        """Treat all octets as old, and send nothing, until a timer fires on time again."""
        self._stalled = True
        self._arm(now)
