"""Judges a capture's clock, and turns the times of frames into the silences between them."""

from collections import Counter, deque
from statistics import median
from typing import NamedTuple

from aiolobac.mstp.timing import BAUD_RATES, octet_time

_EVIDENCE = 3
_SLACK = 2
"""Octets. A token and its turnaround take the time of 12, which a clock's ticks may halve."""
_LONGEST_BATCH = 0.1
"""Seconds. Times in larger steps are useless, since the timeouts of MS/TP are shorter."""
_IMPOSSIBLE_SILENCE = 2.0
"""Seconds. By then any master would have made a new token (Tno_token and 128 slots)."""


class Gap(NamedTuple):
    """The silence before a frame lies between `least` and `most` seconds."""

    time: float
    """Of the frame's end."""
    interval: float
    """From the end of the last frame."""
    least: float
    most: float

    def since(self, earlier: float) -> float:
        """The least time from `earlier` to the frame's first octet."""
        return self.time - self.interval + self.least - earlier


class Period(NamedTuple):
    """When something was first and last seen, by the capture's clock."""

    first: float
    last: float


class FrameTiming:
    """Works with or without the baud rate. Once the clock has proved bad, it gives no more gaps."""

    def __init__(self, baud: int | None) -> None:
        self.baud = baud
        self.duration = 0.0
        """Seconds from the first frame to the last."""
        self.clock_fault: str | None = None
        """Why the times cannot be true."""
        self.now: float | None = None
        """The time of the latest frame."""
        self._time: float | None = None
        self._intervals = self._backward_steps = self._long_silences = 0
        self._wire_time = 0.0
        self._bunched = 0
        """Frames that were stamped sooner after the last than the wire allows."""
        self._needed: Counter[int] = Counter()
        """The others, by the lowest rate at which they could have come so soon."""
        self._last_step = 0.0
        self._batch_steps: deque[float] = deque(maxlen=32)
        """The step of the clock before each of the latest bunches."""
        self._periods: dict[tuple[str, int | None], Period] = {}
        """At most one for each kind of event and each address."""

    @property
    def is_coarse(self) -> bool:
        """True if the listener gets its frames in batches."""
        return self._bunched >= max(_EVIDENCE, self._intervals / 10)

    @property
    def batch_time(self) -> float:
        """By about how many seconds a frame's time may be late."""
        return median(self._batch_steps) if self.is_coarse and self._batch_steps else 0.0

    @property
    def least_baud(self) -> int:
        """The rate, or else the lowest that fits the times."""
        if self.baud:
            return self.baud
        frames = 0
        for baud in () if self.is_coarse else reversed(BAUD_RATES):
            frames += self._needed[baud]
            if frames >= max(_EVIDENCE, self._intervals / 10):
                return baud
        return BAUD_RATES[0]

    def forget(self) -> None:
        self._time = None

    def gap(self, time: float | None, size: int, *, uses_token: bool) -> Gap | None:
        """Note a frame of `size` octets that ended at `time`."""
        previous, self._time, self.now = self._time, time, time
        if time is None or previous is None or self.clock_fault:
            return None
        interval = time - previous
        self._intervals += 1
        least = most = interval - size * octet_time(self.baud or BAUD_RATES[-1])
        if interval < 0:
            self._backward_steps += 1
        else:
            self.duration += interval
            self._wire_time += size * octet_time(BAUD_RATES[-1])
            self._long_silences += uses_token and most > _IMPOSSIBLE_SILENCE * (1 + size / 500)
            self._note_bunching(interval, is_bunched=most < 0)
        self.clock_fault = self._judge_clock()
        if interval < 0 or self.clock_fault:
            return None
        if not self.baud and most >= 0:
            possible = (b for b in BAUD_RATES if (size - _SLACK) * octet_time(b) <= interval)
            self._needed[next(possible)] += 1
            least = interval - size * octet_time(self.least_baud)
        return Gap(time, interval, least, most)

    def note(self, event: str, mac: int | None = None) -> None:
        """Remember that this has just happened."""
        if (now := self.now) is not None:
            first = self._periods.get((event, mac), (now,))[0]
            self._periods[event, mac] = Period(first, now)

    def period(self, events: tuple[str, ...], macs: tuple[int, ...]) -> Period | None:
        """When these events happened at these stations or, if there is no record, at any."""
        periods = {key: period for key, period in self._periods.items() if key[0] in events}
        found = [period for key, period in periods.items() if key[1] in macs] or [*periods.values()]
        if self.clock_fault or not found:
            return None
        return Period(min(each.first for each in found), max(each.last for each in found))

    def _note_bunching(self, interval: float, *, is_bunched: bool) -> None:
        self._bunched += is_bunched
        if is_bunched and self._last_step:
            self._batch_steps.append(self._last_step)
        self._last_step = 0.0 if is_bunched else interval

    def _judge_clock(self) -> str | None:
        """A clock that is set once, or a listener that is held up now and then, is not bad."""
        if self._backward_steps >= max(_EVIDENCE, self._intervals / 1000):
            return "its times run backwards"
        if self._long_silences >= max(_EVIDENCE, self._intervals / 20):
            return "its clock runs too fast"
        if self._wire_time > 2 * self.duration + 0.4:
            return "its frames follow each other faster than any wire allows"
        is_stepwise = self._bunched > 0.8 * self._intervals and len(self._batch_steps) >= _EVIDENCE
        if is_stepwise and min(self._batch_steps) > _LONGEST_BATCH:
            return f"its times advance in steps of {self.batch_time:.1f} s"
        return None
