"""The counts that a listener keeps for each address on a trunk."""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from aiolobac.mstp.frames import MAX_MASTER
from aiolobac.mstp.timing import N_POLL

WINDOW = 256
"""Medians are over this many of the latest samples."""


class Times:
    """Durations, in seconds."""

    def __init__(self) -> None:
        self.count = 0
        self.worst: float | None = None
        self._latest: deque[float] = deque(maxlen=WINDOW)

    def add(self, seconds: float) -> None:
        seconds = max(seconds, 0)
        self.count += 1
        self.worst = max(seconds, self.worst or 0)
        self._latest.append(seconds)

    @property
    def median(self) -> float | None:
        return median(self._latest) if self._latest else None


@dataclass(slots=True)
class Station:
    """One address, whether or not anything answers to it."""

    mac: int
    frames: int = 0
    octets: int = 0
    data_frames: int = 0
    ipv6_frames: int = 0
    bad_frames: int = 0
    """Frames from it that had a good header and a bad body."""
    frames_to: int = 0
    """Data frames addressed to it."""
    oversize_frames: int = 0
    oversize_proven: bool = False
    """True if there is more evidence than a header CRC, which noise passes once in 256 times."""
    longest_data: int = 0

    is_master: bool = False
    successor: int | None = None
    tokens_passed: int = 0
    tokens_used: int = 0
    tokens_missed: int = 0
    """Tokens sent to it that met silence, so that the sender had to retry or give up."""
    missed_in_a_row: int = 0
    polls_answered: int = 0
    polls_unanswered: int = 0
    answers: Times = field(default_factory=Times)
    """The silences between a token or poll and its answer."""

    requests_sent: int = 0
    requests_unanswered: int = 0
    replies: Times = field(default_factory=Times)
    """The silences between a request and its reply, or its Reply Postponed."""
    late_replies: int = 0
    postponed: int = 0

    garbled_answers: int = 0
    """How often only garbage followed a token or poll for it."""
    overlaps: int = 0
    """Times that a poll brought more garbage than one reply has octets."""
    double_answers: int = 0
    """Second replies to one poll, and single tokens that it passed to two stations."""
    out_of_turn: int = 0

    highest_poll: int = 0
    last_poll: int | None = None
    has_wrapped: bool = False

    last_frame: int = 0
    """The number, in the survey, of the last frame from it."""

    @property
    def turns(self) -> int:
        """How often it was given the token or polled."""
        answered = self.tokens_used + self.polls_answered + self.garbled_answers
        return answered + self.tokens_missed + self.polls_unanswered

    @property
    def is_in_use(self) -> bool:
        collides = self.garbled_answers > 1 + self.polls_unanswered
        return bool(self.frames or self.frames_to or self.tokens_missed or collides)

    @property
    def max_master(self) -> int | None:
        """Its Max_Master. Only the station at which the ring wraps round shows this."""
        wraps = self.successor is not None and self.successor < self.mac
        never_polls_above = wraps and self.tokens_used > 3 * N_POLL and self.highest_poll < self.mac
        if self.has_wrapped or never_polls_above or self.highest_poll == MAX_MASTER:
            return max(self.highest_poll, self.mac)
        return None


class Addresses(dict[int, Station]):
    """At most 256, each made when it is first mentioned."""

    def __missing__(self, mac: int) -> Station:
        station = self[mac] = Station(mac)
        return station
