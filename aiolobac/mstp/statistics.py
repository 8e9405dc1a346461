"""The state of the ring, as one station sees it."""

from dataclasses import dataclass
from enum import StrEnum

from aiolobac.base.delays import Delays


class RingState(StrEnum):
    LISTENING = "listening"
    JOINING = "joining"
    JOINED = "joined"
    SOLE_MASTER = "sole_master"
    OFFLINE = "offline"


@dataclass(frozen=True, slots=True, kw_only=True)
class RingStatistics:
    state: RingState = RingState.OFFLINE
    successor: int | None = None
    stations: tuple[int, ...] = ()
    """The other masters heard lately."""
    rotation: float | None = None
    """Seconds between our tokens, smoothed."""
    answer_delay: Delays | None = None
    """From reading a token or poll to writing our answer."""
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
