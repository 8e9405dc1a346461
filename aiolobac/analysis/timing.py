"""Turns the times of frames into the silences between them, with or without the baud rate."""

from collections import Counter
from typing import NamedTuple

from aiolobac.mstp.timing import BAUD_RATES, octet_time

_EVIDENCE = 3
_SLACK = 2
"""Octets. A token and its turnaround take the time of 12, which a clock's ticks may halve."""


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


class Timing:
    def __init__(self, baud: int | None) -> None:
        self.baud = baud
        self.duration = 0.0
        """Seconds from the first frame to the last."""
        self._time: float | None = None
        self._intervals = 0
        self._bunched = 0
        """Frames that were stamped sooner after the last than the wire allows."""
        self._needed: Counter[int] = Counter()
        """The others, by the lowest rate at which they could have come so soon."""

    @property
    def is_coarse(self) -> bool:
        """Whether the listener gets its frames in batches."""
        return self._bunched >= max(_EVIDENCE, self._intervals / 10)

    def forget(self) -> None:
        self._time = None

    def gap(self, time: float | None, size: int) -> Gap | None:
        """Note a frame of `size` octets that ended at `time`."""
        previous, self._time = self._time, time
        if time is None or previous is None or time < previous:
            return None
        interval = time - previous
        self.duration += interval
        self._intervals += 1
        least = most = interval - size * octet_time(self.baud or BAUD_RATES[-1])
        self._bunched += most < 0
        if not self.baud and most >= 0:
            possible = (b for b in BAUD_RATES if (size - _SLACK) * octet_time(b) <= interval)
            self._needed[next(possible)] += 1
            least = interval - size * octet_time(self._least_baud())
        return Gap(time, interval, least, most)

    def _least_baud(self) -> int:
        """A long frame on a slow trunk must not pass for a silence."""
        frames = 0
        for baud in () if self.is_coarse else reversed(BAUD_RATES):
            frames += self._needed[baud]
            if frames >= max(_EVIDENCE, self._intervals / 10):
                return baud
        return BAUD_RATES[0]
