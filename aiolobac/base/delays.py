"""How long things have taken lately."""

from collections import deque
from dataclasses import dataclass

WINDOW = 256


@dataclass(frozen=True, slots=True, kw_only=True)
class Delays:
    """Seconds, over the last 256."""

    median: float
    p99: float
    max: float


class DelayMeter:
    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=WINDOW)
        self.add = self._recent.append

    def summary(self) -> Delays | None:
        if not self._recent:
            return None
        delays = sorted(self._recent)
        median, p99 = delays[len(delays) // 2], delays[len(delays) * 99 // 100]
        return Delays(median=median, p99=p99, max=delays[-1])
