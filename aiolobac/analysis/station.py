"""The counts that a listener keeps for each address on a trunk."""

from collections import deque
from dataclasses import dataclass, field
from statistics import fmean, median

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

    @property
    def mean(self) -> float:
        return fmean(self._latest) if self._latest else 0.0


@dataclass(slots=True, eq=False)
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
    tokens_dropped: int = 0
    """How often the trunk fell silent while it held the token."""
    polls_answered: int = 0
    polls_missed_in_a_row: int = 0
    has_just_joined: bool = False
    joins_in_vain: int = 0
    """How often it has answered a poll and then not used the token, since it last used one."""
    joined_meanwhile: bool = False
    """True if it was first heard when it answered a poll of a ring that was running already."""
    answers_after_timeout: int = 0
    """Tokens and polls that it answered after their sender had moved on."""
    polls_unanswered: int = 0
    answers: Times = field(default_factory=Times)
    """The silences between a token or poll and its answer."""

    requests_sent: int = 0
    broadcasts: int = 0
    searches: int = 0
    """Its Who-Is and Who-Has requests."""
    requests_unanswered: int = 0
    replies: Times = field(default_factory=Times)
    """The silences between a request and its reply, or its Reply Postponed."""
    late_replies: int = 0
    garbled_after_timeout: int = 0
    """Requests that it left unanswered, and after which garbage came within a second."""
    postponed: int = 0

    garbled_answers: int = 0
    """How often garbage came when it was its turn to send."""
    overlaps: int = 0
    """How often that garbage had the length of two overlapping tokens or poll replies."""
    double_answers: int = 0
    """Second replies to one poll, and single tokens that it passed to two stations."""
    second_uses: int = 0
    """How often it used a token again after passing it on, too soon for a retry."""
    backward_polls: int = 0
    """Polls of an address that its sweep had passed: the sign of two sweeps at once."""
    out_of_turn: int = 0

    highest_poll: int = 0
    last_poll: int | None = None
    has_wrapped: bool = False

    last_frame: int = 0
    """The number, in the survey, of the last frame from it."""

    def forget_times(self) -> None:
        """Reset every count that depends on the times of frames."""
        self.answers, self.replies = Times(), Times()
        self.late_replies = self.answers_after_timeout = self.garbled_after_timeout = 0
        self.tokens_dropped = self.second_uses = self.double_answers = self.out_of_turn = 0

    @property
    def turns(self) -> int:
        """How often it was given the token or polled."""
        answered = self.tokens_used + self.polls_answered + self.garbled_answers
        return answered + self.tokens_missed + self.polls_unanswered

    @property
    def is_visitor(self) -> bool:
        """True if it joined while we listened and only asked questions, as a tool does."""
        has_asked = self.requests_sent or self.searches or self.ipv6_frames
        return bool(self.joined_meanwhile and has_asked and not self.replies.count)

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
