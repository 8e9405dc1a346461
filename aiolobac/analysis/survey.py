"""Follows the token as a bystander, and keeps count of what each station does. Pure.

A frame's time is when its last octet was heard. Everything is kept by address, so there are
at most 255 of anything.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from statistics import median

from aiolobac.mstp.frames import BROADCAST, MAX_MASTER, REQUEST_TYPES, Frame, FrameType
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.timing import BAUD_RATES, N_POLL, T_NO_TOKEN, octet_time

WINDOW = 256
"""Medians are over this many of the latest samples."""

_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER
_POLL_REPLY = FrameType.REPLY_TO_POLL_FOR_MASTER
_IPV6_TYPES = (FrameType.IPV6, FrameType.DRAFT_IPV6)
_TOO_SOON_FOR_A_RETRY = 0.010  # half of the least Tusage_timeout
_CLOCK_SLACK = 0.020  # an adapter may hold octets back for 16 ms


def _samples() -> deque[float]:
    return deque(maxlen=WINDOW)


@dataclass(slots=True)
class Station:
    """What has been seen of one address, whether or not anything answers to it."""

    mac: int
    frames: int = 0
    data_frames: int = 0
    ipv6_frames: int = 0
    bad_frames: int = 0
    """With a good header that names it as the source, and a bad body."""
    frames_to: int = 0
    """Data frames addressed to it."""

    is_master: bool = False
    successor: int | None = None
    tokens_passed: int = 0
    tokens_used: int = 0
    tokens_missed: int = 0
    """Tokens sent to it that met silence, so that the sender had to retry or give up."""
    missed_in_a_row: int = 0
    polls_answered: int = 0
    polls_unanswered: int = 0
    requests_unanswered: int = 0
    delays: deque[float] = field(default_factory=_samples)

    garbled_answers: int = 0
    """Times that its turn to speak brought only garbage."""
    double_answers: int = 0
    out_of_turn: int = 0

    highest_poll: int = 0
    last_poll: int | None = None
    has_wrapped: bool = False

    last_frame: int = 0
    """The number, in the survey, of the last frame from it."""
    last_turn: float | None = None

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
    def answer_delay(self) -> float | None:
        """The median silence between a token or poll and its answer."""
        return median(self.delays) if self.delays else None

    @property
    def max_master(self) -> int | None:
        """Its Max_Master. Only the station at which the ring wraps round shows this."""
        wraps = self.successor is not None and self.successor < self.mac
        never_polls_above = wraps and self.tokens_used > 3 * N_POLL and self.highest_poll < self.mac
        if self.has_wrapped or never_polls_above or self.highest_poll == MAX_MASTER:
            return max(self.highest_poll, self.mac)
        return None


class Survey:
    """Takes the frames of a trunk in order, with their times if those are known."""

    def __init__(self, baud: int | None = None) -> None:
        self.baud = baud
        self.frames = 0
        self.octets = 0
        self.errors: Counter[str] = Counter()
        self.noise = 0
        """Octets outside any frame."""
        self.duration = 0.0
        """Seconds from the first frame to the last."""
        self.tokens_lost = 0
        self.polling_time = 0.0
        """Seconds spent on polls that nobody answered."""
        self.bunched = 0
        """Frames that were stamped sooner after the last than the wire allows."""
        self.addresses: dict[int, Station] = {}
        self._noise_total = 0
        self._rotations = _samples()
        self._time: float | None = None
        self._previous: Frame | None = None
        """None after garbage, which may have been any frame."""
        self._holder: int | None = None

    @property
    def stations(self) -> list[Station]:
        """Those that have been heard. The token goes round in order of address."""
        return [station for _, station in sorted(self.addresses.items()) if station.frames]

    @property
    def ring(self) -> list[int]:
        """The masters that hold the token nowadays, in order."""
        masters = [station for station in self.stations if station.is_master]
        if not masters:
            return []
        latest = max(masters, key=lambda station: station.last_frame)
        walk: list[int] = []
        mac: int | None = latest.mac
        while mac is not None and mac not in walk:
            walk.append(mac)
            mac = self.addresses[mac].successor
        if mac is None:  # not yet a whole rotation, or a break in it
            return [station.mac for station in masters if station.missed_in_a_row < 2]
        return sorted(walk[walk.index(mac) :])

    @property
    def rotation(self) -> float | None:
        """The median time that the token takes to go round."""
        return median(self._rotations) if self._rotations else None

    @property
    def slowest_rotation(self) -> float | None:
        return max(self._rotations, default=None)

    @property
    def utilisation(self) -> float | None:
        """The share of the time for which the wire carried octets."""
        if not self.baud or not self.duration:
            return None
        return min((self.octets + self.noise) * octet_time(self.baud) / self.duration, 1.0)

    @property
    def free_addresses(self) -> list[int]:
        """Master addresses that nothing was heard from and nothing was sent to, polls aside."""
        used = {mac for mac, station in self.addresses.items() if station.is_in_use}
        return [mac for mac in range(MAX_MASTER + 1) if mac not in used]

    def count_noise(self, total: int) -> None:
        """Note how many octets so far have belonged to no frame."""
        octets, self._noise_total = total - self._noise_total, total
        self.noise += octets
        if octets > 2:  # a driver that switches off may leave a stray octet or two
            self._garbage()

    def add(self, time: float | None, frame: Frame | InvalidFrame) -> None:
        self.frames += 1
        self.octets += len(frame.octets)
        interval = self._elapsed(time)
        if isinstance(frame, InvalidFrame):
            self.errors[frame.reason] += 1
            if frame.header:
                self._station(frame.header.source).bad_frames += 1
                self._previous = None  # a header does not survive a collision
            self._garbage()
            return
        if self.frames == 1:
            self.noise = 0  # listening may begin in the middle of a frame
        silence = None
        if interval is not None:
            silence = interval - len(frame.octets) * octet_time(self.baud or BAUD_RATES[-1])
            self.bunched += silence < 0
        station = self._station(frame.source)
        self._judge_turn(station, frame, silence)
        if self._previous and self._previous.destination != frame.source:
            self._note_no_answer(self._previous, frame, interval)
        self._count(station, frame, time)
        self._previous = frame

    def _station(self, mac: int) -> Station:
        if mac not in self.addresses:
            self.addresses[mac] = Station(mac)
        return self.addresses[mac]

    def _elapsed(self, time: float | None) -> float | None:
        previous, self._time = self._time, time
        if time is None or previous is None or time < previous:
            return None
        self.duration += time - previous
        return time - previous

    def _garbage(self) -> None:
        previous = self._previous
        if previous and previous.frame_type in (_TOKEN, _POLL):
            self._station(previous.destination).garbled_answers += 1
        self._previous = self._holder = None

    def _judge_turn(self, station: Station, frame: Frame, silence: float | None) -> None:
        """Work out by what right `station` speaks."""
        previous, holder = self._previous, self._holder
        if frame.frame_type == _TOKEN:
            self._holder = frame.destination
        if previous is None:
            return
        if silence is not None and silence >= T_NO_TOKEN - _CLOCK_SLACK:
            self.tokens_lost += 1
            station.last_poll = None
        elif previous.destination == station.mac and _asks_for_answer(previous):
            self._note_answer(station, previous, frame, silence)
            return
        elif _is_double(previous, frame, silence):
            station.double_answers += 1
            return
        elif holder is not None and station.mac not in (holder, previous.source):
            # Without times, a poll may be the making of a new token after a silence.
            station.out_of_turn += silence is not None or frame.frame_type != _POLL
            if frame.frame_type != _POLL:
                return
        if frame.frame_type not in (_TOKEN, _POLL_REPLY):
            self._holder = station.mac

    def _note_answer(
        self, station: Station, question: Frame, answer: Frame, silence: float | None
    ) -> None:
        if question.frame_type == _TOKEN:
            station.tokens_used += 1
            station.missed_in_a_row = 0
            self._station(question.source).successor = station.mac
        elif question.frame_type == _POLL:
            station.polls_answered += 1
        else:
            return
        # Without the baud rate, only a frame without data is short enough to neglect.
        if silence is not None and (self.baud or not answer.data):
            station.delays.append(max(silence, 0))

    def _note_no_answer(self, question: Frame, frame: Frame, interval: float | None) -> None:
        if question.frame_type == _POLL:
            self._station(question.destination).polls_unanswered += 1
            self.polling_time += min(interval or 0, T_NO_TOKEN)
        elif question.frame_type == _TOKEN:
            if frame.source != question.source or _is_double(question, frame, interval):
                return
            station = self._station(question.destination)
            station.tokens_missed += 1
            station.missed_in_a_row += 1
            sender = self._station(question.source)
            if station.missed_in_a_row > 1:
                sender.successor = sender.last_poll = None
        elif _asks_for_answer(question):
            self._station(question.destination).requests_unanswered += 1

    def _count(self, station: Station, frame: Frame, time: float | None) -> None:
        station.frames += 1
        station.last_frame = self.frames
        station.is_master |= frame.frame_type in (_TOKEN, _POLL, _POLL_REPLY)
        if frame.frame_type == _TOKEN:
            self._count_token(station, frame, time)
        elif frame.frame_type == _POLL:
            self._count_poll(station, frame.destination)
        elif frame.data:
            station.data_frames += 1
            station.ipv6_frames += frame.frame_type in _IPV6_TYPES
            if frame.destination != BROADCAST:
                self._station(frame.destination).frames_to += 1

    def _count_token(self, station: Station, frame: Frame, time: float | None) -> None:
        if frame == self._previous:  # a retry
            return
        station.tokens_passed += 1
        if time is not None and station.last_turn is not None and time >= station.last_turn:
            self._rotations.append(time - station.last_turn)
        station.last_turn = time

    def _count_poll(self, station: Station, mac: int) -> None:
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


def _is_double(previous: Frame, frame: Frame, silence: float | None) -> bool:
    """Whether one address has taken its turn twice over."""
    if previous.source != frame.source:
        return False
    if previous.frame_type == _POLL_REPLY:
        return frame.frame_type == _POLL_REPLY
    if previous.frame_type != _TOKEN:
        return False
    if frame.frame_type == _TOKEN and frame.destination != previous.destination:
        return True
    return silence is not None and silence < _TOO_SOON_FOR_A_RETRY
