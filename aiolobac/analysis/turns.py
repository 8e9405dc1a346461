"""Follows the token, and checks for each frame whether its sender was allowed to send it."""

from aiolobac.analysis.garbage import GarbageRuns
from aiolobac.analysis.station import Addresses, Station
from aiolobac.analysis.timing import FrameTiming, Gap
from aiolobac.analysis.token_use import TokenUse
from aiolobac.mstp.frames import BROADCAST, REPLY_TYPES, REQUEST_TYPES, Frame, FrameType
from aiolobac.mstp.timing import T_NO_TOKEN, T_REPLY_DELAY

CLOCK_SLACK = 0.020
"""An adapter may hold octets back for 16 ms."""
LEAST_USAGE_TIMEOUT = 0.020

_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER
_POLL_REPLY = FrameType.REPLY_TO_POLL_FOR_MASTER
_REPLIES = REPLY_TYPES | {FrameType.REPLY_POSTPONED}
_LATE = T_REPLY_DELAY + 0.005  # a station's timers need be no finer (Clause 9.5.3)
_SLOWEST_ANSWER = 0.25
"""Seconds. What a station sends later than this is not taken for its answer to a token or poll."""


class Turns:
    """Its results are the counters of each `Station`."""

    def __init__(self, addresses: Addresses, timing: FrameTiming) -> None:
        self._timing = timing
        self._addresses = addresses
        self.has_token = False
        """Whether any token or poll has been heard."""
        self.tokens_lost = 0
        self.garbage = GarbageRuns(timing)
        self.polling_time = 0.0
        """Seconds spent on polls that nobody answered."""
        self.previous: Frame | None = None
        """None after garbage, which may have been any frame."""
        self._holder: int | None = None
        self._reply: Frame | None = None
        """The latest reply that came directly after its request."""
        self._token_use = TokenUse(timing)
        self._just_late: Station | None = None
        self._unanswered: dict[int, tuple[int, float]] = {}
        """By the station that has not answered a token or poll: that frame's type and time."""
        self._given_up: dict[int, tuple[int, float]] = {}
        """By the station that has not replied: who asked it, and when."""

    def forget(self) -> None:
        """Something has been missed."""
        self.previous = self._holder = None
        self._unanswered.clear()
        self._token_use.forget()
        self.garbage.end()

    def add_garbage(self, octets: int, gap: Gap | None = None) -> None:
        if previous := self.previous:
            sender = self._next_sender(previous, gap)
            is_polled = previous.frame_type == _POLL and sender is not None
            is_polled &= sender is self._addresses.get(previous.destination)
            self.garbage.begin(sender, answers_poll=is_polled)
            for mac, (_, asked_at) in list(self._given_up.items()):
                if self.garbage.may_be_reply(asked_at):
                    self._addresses[mac].garbled_after_timeout += 1
                    self._timing.note("late_replies", mac)
                    del self._given_up[mac]
        self.garbage.extend(octets)
        self._token_use.forget()
        self.previous = self._holder = None

    def _next_sender(self, previous: Frame, gap: Gap | None) -> Station | None:
        """The station that had the right to send after this frame."""
        mac = self._holder
        if previous.frame_type == _POLL and gap and gap.most >= LEAST_USAGE_TIMEOUT - 0.005:
            mac = previous.source  # it has given up waiting
        elif _asks_for_answer(previous) or previous.frame_type == _POLL_REPLY:
            mac = previous.destination
        return None if mac is None else self._addresses[mac]

    def add(self, frame: Frame, gap: Gap | None) -> None:
        station, previous = self._addresses[frame.source], self.previous
        self.garbage.end()
        if self._just_late and gap and gap.interval == 0 and not self._timing.is_coarse:
            self._just_late.late_replies -= 1  # one read brought both: it was we who were late
        late = station.late_replies
        self._judge(station, frame, gap)
        if frame.frame_type in (_TOKEN, _POLL):
            self._token_use.add(station, frame, previous, gap)
        self._just_late = station if station.late_replies > late else None
        if previous and previous.destination != frame.source:
            self._note_no_answer(previous, frame, gap)
        self._given_up.pop(station.mac, None)
        self._unanswered.pop(station.mac, None)
        station.polls_missed_in_a_row = 0
        if frame.frame_type in (_TOKEN, _POLL, _POLL_REPLY):
            self.has_token = station.is_master = True
        station.requests_sent += frame.frame_type in REQUEST_TYPES
        station.postponed += frame.frame_type == FrameType.REPLY_POSTPONED
        self.previous = frame

    def _judge(self, station: Station, frame: Frame, gap: Gap | None) -> None:
        previous, holder = self.previous, self._holder
        if frame.frame_type == _TOKEN:
            self._holder = frame.destination
        if previous is None:
            return
        is_asked = previous.destination == station.mac and _asks_for_answer(previous)
        is_reply = previous.frame_type in REQUEST_TYPES and frame.frame_type in _REPLIES
        if is_asked and is_reply:
            self._note_reply(station, gap and gap.least)
            self._reply = frame
            return
        may_be_postponed = station.mac == holder and station.postponed
        if not may_be_postponed and self._is_late_reply(station, frame, gap):
            return
        if gap and gap.least >= T_NO_TOKEN - CLOCK_SLACK:
            self._note_silence(station, previous, frame)
        elif is_asked:
            self._note_answer(station, previous, frame, gap)
            return
        elif _is_double(previous, frame, gap):
            station.double_answers += 1
            self._timing.note("duplicate_address", station.mac)
            return
        elif _speaks_before_retry(previous, frame, gap):
            self._note_out_of_turn(station)
            return
        elif self._is_slow_answer(station, frame, gap) or (
            holder not in (None, station.mac) and not self._takes_over(previous, frame, gap)
        ):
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
        # A station that was sent a second token is not at fault for using it.
        if (gap is not None or not is_poll) and frame.source not in self._token_use.offered:
            self._note_out_of_turn(self._addresses[frame.source])
        return is_poll

    def _note_out_of_turn(self, station: Station) -> None:
        station.out_of_turn += 1
        self._timing.note("out_of_turn", station.mac)

    def _note_silence(self, station: Station, previous: Frame, frame: Frame) -> None:
        """Counts a lost token if a new sweep of polls begins. If not, the listener stalled."""
        continues = station.last_poll is not None and frame.destination == station.last_poll + 1
        if frame.frame_type != _POLL or not self.has_token:
            return
        if continues and frame.destination != station.mac + 1:
            return
        self.tokens_lost += 1
        self._timing.note("token_lost")
        station.last_poll = None
        self._unanswered.clear()
        if self._holder is not None and previous.frame_type != _TOKEN:
            self._addresses[self._holder].tokens_dropped += 1

    def _is_slow_answer(self, station: Station, frame: Frame, gap: Gap | None) -> bool:
        """Notes an answer to a token or poll that comes when its sender has moved on."""
        if not (gap and station.mac in self._unanswered):
            return False
        question, when = self._unanswered[station.mac]
        fits = (question == _POLL) == (frame.frame_type == _POLL_REPLY)
        if not fits or gap.since(when) > _SLOWEST_ANSWER:
            return False
        station.answers_after_timeout += 1
        self._time_answer(station, gap.since(when))
        return True

    def _time_answer(self, station: Station, seconds: float) -> None:
        station.answers.add(seconds)
        if seconds > LEAST_USAGE_TIMEOUT:
            self._timing.note("slow_answers", station.mac)

    def _note_reply(self, station: Station, seconds: float | None) -> None:
        if seconds is not None:
            station.replies.add(seconds)
            if seconds > _LATE:
                station.late_replies += 1
                self._timing.note("late_replies", station.mac)

    def _is_late_reply(self, station: Station, frame: Frame, gap: Gap | None) -> bool:
        """Notes a reply that comes when the asker has moved on."""
        if not (gap and station.mac in self._given_up and frame.frame_type in _REPLIES):
            return False
        asker, when = self._given_up[station.mac]
        if frame.destination != asker or gap.since(when) <= _LATE:
            return False
        station.requests_unanswered -= 1
        self._note_reply(station, gap.since(when))
        return True

    def _note_answer(
        self, station: Station, question: Frame, answer: Frame, gap: Gap | None
    ) -> None:
        if question.frame_type == _TOKEN:
            station.is_master = True  # though the capture may end before it passes the token
            station.tokens_used += 1
            station.missed_in_a_row = station.joins_in_vain = 0
            station.has_just_joined = False
            self._addresses[question.source].successor = station.mac
        elif question.frame_type == _POLL:
            station.polls_answered += 1
            station.has_just_joined = True
            if station.frames == 1:
                sender = self._addresses[question.source]
                station.joined_meanwhile = bool(station.polls_unanswered or sender.tokens_passed)
        else:
            return
        # Without the baud rate, only a frame without data is short enough to neglect.
        if gap and (self._timing.baud or not answer.data):
            # A token that was sent twice may be answered just after the second, and yet be slow.
            asked_at = gap.time - gap.interval
            first = self._unanswered.get(station.mac, (None, asked_at))
            waited = asked_at - first[1] if first[0] == question.frame_type == _TOKEN else 0
            self._time_answer(station, gap.most + (waited if waited < _SLOWEST_ANSWER else 0))

    def _note_no_answer(self, question: Frame, frame: Frame, gap: Gap | None) -> None:
        if not _asks_for_answer(question):
            return
        station = self._addresses[question.destination]
        if gap and question.frame_type in (_TOKEN, _POLL):
            earlier = self._unanswered.get(station.mac, (None, 0.0))
            if earlier[0] != _TOKEN or gap.since(earlier[1]) > _SLOWEST_ANSWER:
                self._unanswered[station.mac] = question.frame_type, gap.time - gap.interval
        if question.frame_type == _POLL:
            station.polls_unanswered += 1
            station.polls_missed_in_a_row += 1
            self.polling_time += min(gap.interval if gap else 0, T_NO_TOKEN)
        elif question.frame_type != _TOKEN:
            station.requests_unanswered += 1
            self._timing.note("unanswered_requests", station.mac)
            if gap:
                self._given_up[station.mac] = question.source, gap.time - gap.interval
        elif frame.source == question.source:
            if _is_double(question, frame, gap) or _speaks_before_retry(question, frame, gap):
                return
            station.tokens_missed += 1
            self._timing.note("missed_tokens", station.mac)
            station.missed_in_a_row += 1
            station.joins_in_vain += station.has_just_joined
            station.has_just_joined = False
            sender = self._addresses[question.source]
            if station.missed_in_a_row > 1:
                sender.successor = sender.last_poll = None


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
