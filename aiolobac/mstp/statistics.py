"""The state of the ring, as one station sees it."""

from collections import deque
from dataclasses import dataclass
from enum import StrEnum

from aiolobac.mstp.timing import T_USAGE_DELAY

DELAY_WINDOW = 256


class RingState(StrEnum):
    LISTENING = "listening"
    JOINING = "joining"
    JOINED = "joined"
    SOLE_MASTER = "sole_master"
    OFFLINE = "offline"


@dataclass(frozen=True, slots=True, kw_only=True)
class AnswerDelay:
    """Seconds from reading a token or poll to writing our answer, over the last 256."""

    median: float
    p99: float
    max: float


@dataclass(frozen=True, slots=True, kw_only=True)
class RingStatistics:
    state: RingState = RingState.OFFLINE
    successor: int | None = None
    stations: tuple[int, ...] = ()
    """The other masters heard lately."""
    rotation: float | None = None
    """Seconds between our tokens, smoothed."""
    answer_delay: AnswerDelay | None = None
    echo: bool = False
    """Whether the adapter hands back what we send."""
    tokens_received: int = 0
    tokens_generated: int = 0
    tokens_lost: int = 0
    token_retries: int = 0
    polls_answered: int = 0
    late_answers: int = 0
    """Answers written more than Tusage_delay after their cause was read."""
    turns_forgone: int = 0
    """Times that we kept silent because our turn to speak had passed."""
    reply_timeouts: int = 0
    replies_postponed: int = 0
    noise_octets: int = 0


class DelayMeter:
    """Collects answer delays."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=DELAY_WINDOW)
        self.late = 0

    def add(self, delay: float) -> None:
        self._recent.append(delay)
        if delay > T_USAGE_DELAY:
            self.late += 1

    def summary(self) -> AnswerDelay | None:
        if not self._recent:
            return None
        delays = sorted(self._recent)
        median, p99 = delays[len(delays) // 2], delays[len(delays) * 99 // 100]
        return AnswerDelay(median=median, p99=p99, max=delays[-1])
