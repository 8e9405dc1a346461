"""Time for the MAC task, which needs more than an event loop offers.

It must not speak before Tturnaround, 0.35 ms at the least, and a loop's timers are good to a
millisecond or so. And it must not answer octets that sat in the port while this process was
kept waiting, so it has to know how old they may be.
"""

import asyncio
import time
from collections.abc import Callable

NEVER = float("inf")

HEARTBEAT = 0.005
"""The longest that we go without looking at the port while the token may come to us."""
STALL = 0.005
"""A timer later than this shows that we were kept waiting."""
TIMER_RESOLUTION = 0.001
_TOO_LATE = -TIMER_RESOLUTION / 2
SLACK = 0.002
"""How much too early the alarm may be left."""
MAX_LEAD, LEAD_STEP, LEAD_RETREAT = 100e-6, 0.1e-6, 2e-6
"""A sleep ends late, so we ask for less: by as much as leaves one in twenty too short."""


class HostClock:
    """The `MacClock` for real ports."""

    now = staticmethod(time.perf_counter)  # uvloop's own clock counts whole milliseconds

    def __init__(self, ring: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._ring = ring
        self._timer: asyncio.TimerHandle | None = None
        self._due = NEVER
        self._dry_at = self.now()
        """When the port was last known to hold nothing."""
        self._stalled = self._napped = False
        self._lead = 0.0

    def epoch(self) -> float:
        return time.time() - self.now()

    def offset(self) -> float:
        return self.now() - self._loop.time()

    def stamp_read(self) -> tuple[float, float]:
        now, earliest = self.now(), self._dry_at
        if now > self._due + STALL:
            self._recover(now)
        elif not self._stalled:
            self._dry_at, self._napped = now, False
        return now, earliest

    def set_alarm(self, when: float, watch_from: float) -> None:
        look_at = (watch_from if watch_from > self._dry_at else self._dry_at) + HEARTBEAT
        if when > look_at:
            when = look_at
        elif when == NEVER:
            return
        # Waking for nothing costs more than moving the alarm, though not for every read.
        if not (_TOO_LATE <= when - self._due < SLACK or self._stalled):
            self._arm(when)

    def keep_watch(self) -> None:
        if self._due < self._dry_at + TIMER_RESOLUTION and not self._stalled:
            self._arm(self._dry_at + HEARTBEAT)

    def nap(self, seconds: float) -> None:
        if not self._stalled:
            self._arm(self.now() + seconds + SLACK)
            self._napped = True
            time.sleep(seconds)

    def reach(self, when: float) -> bool:
        if self._stalled:
            return False
        remainder = when - self.now()
        if remainder > 2 * TIMER_RESOLUTION:
            self.set_alarm(when - 1.5 * TIMER_RESOLUTION, NEVER)
            return False
        if remainder > self._lead:
            time.sleep(remainder - self._lead)
            if (remainder := when - self.now()) > 0:
                self._lead = max(self._lead - LEAD_RETREAT, 0)
            elif self._lead < MAX_LEAD:
                self._lead += LEAD_STEP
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
            self._recover(now)
        elif self._napped:  # a loop may run its timers before it looks at the port again
            self._napped = False
            self._arm(now)
        else:
            self._due, self._dry_at, self._stalled = NEVER, now, False
            self._ring()

    def _recover(self, now: float) -> None:
        """Trust nothing until the loop has read the port and a timer has been punctual."""
        self._stalled = True
        self._arm(now)
