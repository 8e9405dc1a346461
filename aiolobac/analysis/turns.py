"""Follows the token, and checks for each frame whether its sender was allowed to send it."""

from aiolobac.analysis.station import Addresses, Station
from aiolobac.analysis.timing import Gap, Timing
from aiolobac.mstp.frames import (
    BROADCAST,
    HEADER_SIZE,
    REPLY_TYPES,
    REQUEST_TYPES,
    Frame,
    FrameType,
)
from aiolobac.mstp.timing import T_NO_TOKEN, T_REPLY_DELAY

CLOCK_SLACK = 0.020
"""An adapter may hold octets back for 16 ms."""
LEAST_USAGE_TIMEOUT = 0.020
STRAY_OCTETS = 2
"""An RS-485 driver may put this many octets on the wire as it switches off."""

_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER
_POLL_REPLY = FrameType.REPLY_TO_POLL_FOR_MASTER
_REPLIES = REPLY_TYPES | {FrameType.REPLY_POSTPONED}
_LATE = T_REPLY_DELAY + 0.005  # a station's timers need be no finer (Clause 9.5.3)
_LONGEST_POLL_REPLY = HEADER_SIZE + 1 + STRAY_OCTETS  # with its pad


class Turns:
    """Its results are the counters of each `Station`."""

    def __init__(self, addresses: Addresses, timing: Timing) -> None:
        self._timing = timing
        self._addresses = addresses
        self.has_token = False
        """Whether any token or poll has been heard."""
        self.tokens_lost = 0
        self.polling_time = 0.0
        """Seconds spent on polls that nobody answered."""
        self.previous: Frame | None = None
        """None after garbage, which may have been any frame."""
        self._holder: int | None = None
        self._reply: Frame | None = None
        """The latest reply that came directly after its request."""
        self._garbled_poll: Station | None = None
        self._garbage = 0
        self._just_late: Station | None = None
        self._given_up: dict[int, tuple[int, float]] = {}
        """By the station that has not replied: who asked it, and when."""

    def forget(self) -> None:
        """Something has been missed."""
        self.previous = self._holder = self._garbled_poll = None

    def garbage(self, octets: int) -> None:
        previous = self.previous
        if previous and previous.frame_type in (_TOKEN, _POLL):
            station = self._addresses[previous.destination]
            station.garbled_answers += 1
            self._garbled_poll = station if previous.frame_type == _POLL else None
            self._garbage = 0
        self._garbage += octets
        if self._garbled_poll and self._garbage > _LONGEST_POLL_REPLY:
            self._garbled_poll.overlaps += 1
            self._garbled_poll = None
        self.previous = self._holder = None

    def add(self, frame: Frame, gap: Gap | None) -> None:
        station, previous = self._addresses[frame.source], self.previous
        if self._just_late and gap and gap.interval == 0 and not self._timing.is_coarse:
            self._just_late.late_replies -= 1  # one read brought both: it was we who were late
        late = station.late_replies
        self._judge(station, frame, gap)
        self._just_late = station if station.late_replies > late else None
        if previous and previous.destination != frame.source:
            self._note_no_answer(previous, frame, gap)
        self._given_up.pop(station.mac, None)
        if frame.frame_type in (_TOKEN, _POLL, _POLL_REPLY):
            self.has_token = station.is_master = True
        if frame.frame_type == _POLL:
            _note_poll(station, frame.destination)
        station.requests_sent += frame.frame_type in REQUEST_TYPES
        station.postponed += frame.frame_type == FrameType.REPLY_POSTPONED
        self.previous, self._garbled_poll = frame, None

    def _judge(self, station: Station, frame: Frame, gap: Gap | None) -> None:
        previous, holder = self.previous, self._holder
        if frame.frame_type == _TOKEN:
            self._holder = frame.destination
        if previous is None:
            return
        is_asked = previous.destination == station.mac and _asks_for_answer(previous)
        is_reply = previous.frame_type in REQUEST_TYPES and frame.frame_type in _REPLIES
        if is_asked and is_reply:
            _note_reply(station, gap and gap.least)
            self._reply = frame
            return
        if station.mac != holder and self._is_late_reply(station, frame, gap):
            return
        if gap and gap.least >= T_NO_TOKEN - CLOCK_SLACK:
            self.tokens_lost += self.has_token
            station.last_poll = None
        elif is_asked:
            self._note_answer(station, previous, frame, gap)
            return
        elif _is_double(previous, frame, gap):
            station.double_answers += 1
            return
        elif _speaks_before_retry(previous, frame, gap):
            station.out_of_turn += 1
            return
        elif holder not in (None, station.mac) and not self._takes_over(previous, frame, gap):
            return
        if frame.frame_type not in (_TOKEN, _POLL_REPLY):
            self._holder = station.mac

    def _takes_over(self, previous: Frame, frame: Frame, gap: Gap | None) -> bool:
        """Counts a frame from a station without the token, and says if it acts as if it had one.

        If it does not, the true holder must not be blamed for going on.
        """
        if previous.source == frame.source and previous is not self._reply:
            # Its token was not taken, or this is more of what has been counted.
            return previous.frame_type == _TOKEN or _asks_for_answer(frame)
        is_poll = frame.frame_type == _POLL
        # Without times, a poll may be the making of a new token after a silence.
        self._addresses[frame.source].out_of_turn += gap is not None or not is_poll
        return is_poll

    def _is_late_reply(self, station: Station, frame: Frame, gap: Gap | None) -> bool:
        """Notes a reply that comes when the asker has moved on."""
        if not (gap and station.mac in self._given_up and frame.frame_type in _REPLIES):
            return False
        asker, when = self._given_up[station.mac]
        if frame.destination != asker or gap.since(when) <= _LATE:
            return False
        station.requests_unanswered -= 1
        _note_reply(station, gap.since(when))
        return True

    def _note_answer(
        self, station: Station, question: Frame, answer: Frame, gap: Gap | None
    ) -> None:
        if question.frame_type == _TOKEN:
            station.is_master = True  # though the capture may end before it passes the token
            station.tokens_used += 1
            station.missed_in_a_row = 0
            self._addresses[question.source].successor = station.mac
        elif question.frame_type == _POLL:
            station.polls_answered += 1
        else:
            return
        # Without the baud rate, only a frame without data is short enough to neglect.
        if gap and (self._timing.baud or not answer.data):
            station.answers.add(gap.most)

    def _note_no_answer(self, question: Frame, frame: Frame, gap: Gap | None) -> None:
        if not _asks_for_answer(question):
            return
        station = self._addresses[question.destination]
        if question.frame_type == _POLL:
            station.polls_unanswered += 1
            self.polling_time += min(gap.interval if gap else 0, T_NO_TOKEN)
        elif question.frame_type != _TOKEN:
            station.requests_unanswered += 1
            if gap:
                self._given_up[station.mac] = question.source, gap.time - gap.interval
        elif frame.source == question.source:
            if _is_double(question, frame, gap) or _speaks_before_retry(question, frame, gap):
                return
            station.tokens_missed += 1
            station.missed_in_a_row += 1
            sender = self._addresses[question.source]
            if station.missed_in_a_row > 1:
                sender.successor = sender.last_poll = None


def _note_reply(station: Station, seconds: float | None) -> None:
    if seconds is not None:
        station.replies.add(seconds)
        station.late_replies += seconds > _LATE


def _note_poll(station: Station, mac: int) -> None:
    last = station.last_poll
    if last is not None:
        # A sweep that ends at station 0 shows its wrap only by starting again.
        restarts = station.successor == 0 and mac == station.mac + 1 and mac <= last
        station.has_wrapped |= mac == 0 or restarts
        if station.mac == 0 and station.successor is None:
            station.has_wrapped |= mac == 1
    station.last_poll = mac
    station.highest_poll = max(station.highest_poll, mac)


def _asks_for_answer(frame: Frame) -> bool:
    asks = frame.frame_type in (_TOKEN, _POLL) or frame.frame_type in REQUEST_TYPES
    return asks and frame.destination != BROADCAST


def _is_double(previous: Frame, frame: Frame, gap: Gap | None) -> bool:
    """Whether two state machines have answered at one address."""
    if (previous.source, previous.frame_type) != (frame.source, frame.frame_type):
        return False
    if frame.frame_type == _TOKEN:
        # After a timeout, one device may well try another successor.
        timed_out = gap is not None and gap.most >= LEAST_USAGE_TIMEOUT
        return frame.destination != previous.destination and not timed_out
    return frame.frame_type == _POLL_REPLY


def _speaks_before_retry(previous: Frame, frame: Frame, gap: Gap | None) -> bool:
    """Whether a station that has passed the token speaks again, well before a retry is due."""
    passed = previous.frame_type == _TOKEN and previous.source == frame.source
    return passed and gap is not None and 0 <= gap.most < LEAST_USAGE_TIMEOUT / 2
