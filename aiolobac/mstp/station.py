"""One MS/TP station: it connects the receiver and the send queue to the master node.

Its owner calls `receive`, `submit` and `handle_timer`. After each call, the owner writes the
`transmission` if there is one, calls `take_events`, and sets a timer for the `deadline`. The queue
has a deadline of its own, at which the owner calls `expire`.
"""

from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field, replace
from random import Random

from aiolobac.base.delays import DelayMeter
from aiolobac.base.drops import DropCounter
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, SendQueue
from aiolobac.mstp import service, timing
from aiolobac.mstp.address import MAX_RANDOM_DELAY, AddressCheck, AddressSearch
from aiolobac.mstp.echo import EchoFreeReceiver
from aiolobac.mstp.frames import BROADCAST, HEADER_SIZE, Frame, FrameType, with_octets
from aiolobac.mstp.line import Line
from aiolobac.mstp.master import (
    ANSWER_DATA_REQUEST,
    IDLE,
    PASS_TOKEN,
    USE_TOKEN,
    Master,
    MasterParameters,
    Transmission,
)
from aiolobac.mstp.monitor import RingMonitor
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.statistics import RingState, RingStatistics

T_NOISE_GUARD = 0.006
"""Silence to wait for after noise. It reaches a host in batches, whose gaps mean nothing."""
MAX_SEARCH_JITTER = 0.0015
LONG_STALL = 1.0
MAX_CACHED_TOKENS = 256
SHORT_SLEEP, LONGEST_SLEEP = 0.004, 0.020
T_QUICK_ANSWER = 0.004  # from a delivery, which leaves most of Tusage_delay to spare
ALLOWED_MISSES = 1
"""How many answers may be late or missing before the token stops waiting for them."""

_WATCHING = IDLE, PASS_TOKEN
NEVER = float("inf")
_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER
_POLL_REPLY, _JOINED = FrameType.REPLY_TO_POLL_FOR_MASTER, RingState.JOINED


@dataclass(frozen=True, slots=True, kw_only=True)
class StationConfig:
    mac: int | None
    """None to find a free address."""
    baud: int = 115200
    master: MasterParameters = field(default_factory=MasterParameters)
    draft: bool = False
    short_visit: bool = False


class _ReplyPredictor:
    """Predicts that the program is about to answer a frame, so that the token can wait for that.

    The token can reach us a millisecond after a neighbour's frame, just before the program's
    answer does. If we passed it on, that answer would wait for a whole rotation.
    """

    def __init__(self) -> None:
        self._window_ends = -NEVER
        self._misses = ALLOWED_MISSES + 1
        self.answer_due = -NEVER
        """Until when we wait. It is set only if the program has lately answered that quickly."""

    def frame_delivered(self, now: float) -> None:
        self._window_ends = now + T_QUICK_ANSWER
        self.answer_due = self._window_ends if self._misses <= ALLOWED_MISSES else -NEVER
        self._misses += 1

    def frame_queued(self, now: float) -> None:
        if now <= self._window_ends:
            self._misses = 0
        self.answer_due = -NEVER


class Station:
    def __init__(self, config: StationConfig, rng: Random, now: float) -> None:
        self._config = config
        self._rng = rng
        self.events: list[service.Event] = []
        self.drops: DropCounter = Counter()
        self.queue = SendQueue()
        self._counts: Counter[str] = Counter()
        self._delays = DelayMeter()
        self._accepted: frozenset[int] = frozenset()
        self._capturing = False
        self._request_id = rng.getrandbits(32)  # so that a restart does not reuse them
        self._input = EchoFreeReceiver(draft=config.draft)
        self._receiver = self._input.receiver
        self._predictor = _ReplyPredictor()
        search = AddressSearch(rng, config.master.max_master, short_visit=config.short_visit)
        self._search = search if config.mac is None else None
        self._visit_check = search if config.mac is not None and config.short_visit else None
        """Listens until it can say whether the address that we were given will stall the ring."""
        self._silenced = False
        self.mac = config.mac or 0
        self.restart(now)

    def restart(self, now: float) -> None:
        """Start by listening, as on a port that has just been opened. Queued frames stay."""
        config, parameters = self._config, self._config.master
        if self._search:
            choice = self._search.choose()
            self._silenced = choice is None
            self.mac = self.mac if choice is None else choice
            if config.short_visit:  # do not poll the addresses that the ring has no use for
                last = min(parameters.max_master, self._search.last_address)
                parameters = replace(parameters, max_master=last)
        self.line = Line(config.baud, now)
        self._master = Master(self.mac, parameters, self.line, self.queue, self, self._counts)
        self._address_check = AddressCheck(
            self._rng, now, automatic=self._search is not None, short_visit=config.short_visit
        )
        self.monitor = RingMonitor(
            self.mac, config.baud, config.master.max_master, self._report, self._counts
        )
        self._previous: Frame | None = None
        self._token_cache: dict[bytes, Frame] = {}
        self._asked_at: float | None = None
        """When we read the token or poll that we are about to answer."""
        self._ring_closed: bool | None = None
        """Whether we knew our successor when that token came. None if it was a poll."""
        self.queue.stall(now)

    def suspend(self, now: float) -> None:
        """The port is gone. Nothing more happens until `restart`."""
        self._master.stop_waiting()
        self.forgo()
        self._frame_aborted(self._input.abort())
        self.monitor.go_offline()
        self.queue.stall(now)

    def leave(self) -> None:
        """Take no more turns. A turn that has begun goes on until `busy` is false."""
        self._silenced, self._search = True, None
        self._token_cache.clear()
        self._master.finish()

    # What the owner asks

    @property
    def transmission(self) -> Transmission | None:
        """To be written between `line.clear_at` and its own `not_after`."""
        return self._master.transmission

    @property
    def deadline(self) -> float:
        """When to call `handle_timer`, unless there is a transmission to make."""
        master = self._master
        if self._silenced and not self.busy:
            return NEVER
        deadline = self.line.silent_since + master.timeout
        if self._receiver.partial:
            return min(deadline, self._input.heard_at + timing.T_FRAME_ABORT)
        return deadline

    @property
    def turn_due(self) -> float:
        """When to call `monitor.check_turn`. When it is set, it is at least `T_NO_TURN` ahead."""
        return NEVER if self._silenced else self.monitor.turn_due

    @property
    def holds_token(self) -> bool:
        return self._master.holds_token

    @property
    def busy(self) -> bool:
        """Whether other stations are waiting for us."""
        master = self._master
        answering = master.state is ANSWER_DATA_REQUEST
        return answering or self.holds_token or master.transmission is not None

    @property
    def safe_sleep(self) -> float:
        """How long the owner may sleep in the middle of a long frame without missing its end.

        An adapter may be holding octets back, so this is at most half of the frame's remaining
        time. A virtual port can be faster than a wire, so it is short early in the frame.
        """
        receiver = self._receiver
        if not receiver.partial or self.busy:
            return 0
        limit = max(SHORT_SLEEP, len(receiver.partial) * self.line.octet_time)
        return min(receiver.missing * self.line.octet_time / 2, limit, LONGEST_SLEEP)

    def is_idle(self, others: Set[int]) -> bool:
        """Whether more rotations with exactly these other stations would change nothing.

        That is so if we are in the ring, and have nothing to send and nothing left to report.
        """
        return not self.queue and self._may_cache_tokens and self.monitor.has_reported(others)

    def take_events(self) -> list[service.Event]:
        events: list[service.Event] = [*self.queue.settled, *self.events]
        self.queue.settled.clear()
        self.events.clear()
        return events

    def statistics(self, now: float) -> RingStatistics:
        successor = self._master.next_station
        has_successor = successor != self.mac and self.monitor.state is not RingState.OFFLINE
        return RingStatistics(
            state=self.monitor.state,
            successor=successor if has_successor else None,
            stations=self.monitor.stations(now),
            rotation=self.monitor.rotation,
            answer_delay=self._delays.summary(),
            echo=self._input.echo.detected,
            noise_octets=self._receiver.noise,
            **self._counts,
        )

    # Inputs

    def receive_cached_token(self, octets: bytes, now: float, earliest: float) -> bool:
        """Handle a read that is exactly a token that we know. If False, call `receive`.

        Nearly every read is one, and this takes less than half the CPU time of `receive`. Unless
        it leaves a transmission, it causes no event and makes no deadline earlier.
        """
        token, master = self._token_cache.get(octets), self._master
        if token is None or master.state not in _WATCHING or master.transmission is not None:
            return False
        is_ours = token.destination == self.mac
        if is_ours and (self.queue or self._predictor.answer_due > now):
            return False
        if not self._input.feed_token(self.line, now, earliest):
            return False
        self._previous = token
        self.monitor.token_heard(token.source, now)
        if is_ours:
            self._asked_at, self._ring_closed = now, master.next_station != self.mac
            master.pass_straight_on()
        else:
            master.line_active()
        return True

    def receive(self, octets: bytes, now: float, earliest: float) -> None:
        """Take octets that were read at `now`, and cannot have arrived before `earliest`."""
        receiver, line = self._receiver, self.line
        if self._master.state is USE_TOKEN:
            self._master.stop_waiting()  # so that these octets can cancel its transmission
        if receiver.partial and earliest - self._input.heard_at > timing.T_FRAME_ABORT:
            self._frame_aborted(self._input.abort())
        noise = receiver.noise
        for frame in self._input.feed(octets, self.mac, line, now, earliest):
            if isinstance(frame, Frame):
                self._frame_received(frame, now)
            else:
                self._invalid_frame_received(frame, now)
        if self._input.other_station_transmitting:
            self.forgo()
        if line.event_count > timing.N_MIN_OCTETS:
            self._master.line_active()
        if receiver.noise > noise:
            self._noise_heard(receiver.noise - noise, now)

    def submit(self, command: service.Command, now: float) -> None:
        match command:
            case Entry():
                self._enqueue(command, now)
            case service.Withdraw(number):
                self.queue.withdraw(number)
                self._master.queue_changed()
            case service.Postpone(request_id) if request_id == self._request_id:
                self._master.postpone()
            case service.Accept(frame_types):
                self._accepted = frame_types
            case service.Capture(wanted):
                self._capturing = wanted
                self._token_cache.clear()

    def expire(self, now: float) -> None:
        self.queue.expire(now)
        self._master.queue_changed()

    def handle_timer(self, now: float) -> None:
        """Act on whatever has fallen due. The port must have been read dry first."""
        if self._receiver.partial and now >= self._input.heard_at + timing.T_FRAME_ABORT:
            self._frame_aborted(self._input.abort())
        master = self._master
        if master.transmission is not None or now < self.deadline:
            return
        was_given_token = master.state is USE_TOKEN
        master.timed_out(now)
        if was_given_token:
            return
        # Two token holders that send at the same moments never hear each other, and collide for
        # ever. After a random delay, one of them hears the other and gives up its token.
        if self.line.event_count > 0:
            self.line.held_until = now + self._rng.uniform(0, MAX_RANDOM_DELAY)
        elif master.next_station == self.mac:
            self.line.held_until = now + self._rng.uniform(0, MAX_SEARCH_JITTER)

    def sent(self, now: float) -> None:
        """The transmission was written at `now`."""
        master, line, queue = self._master, self.line, self.queue
        assert master.transmission is not None
        frame, place = master.transmission.frame, master.transmission.place
        line.sent(len(frame.octets), now)
        if aborted := self._input.sent(frame.octets, line.sent_until):
            self._frame_aborted(aborted)
        if self._asked_at is not None:
            self._delays.add(now - self._asked_at)
            if now - self._asked_at > timing.T_USAGE_DELAY:
                self._counts["late_answers"] += 1
            if self._ring_closed is not None:
                self.monitor.token_used(self._asked_at, ring_closed=self._ring_closed)
            self._asked_at = None
        in_turn = master.state is not IDLE  # rather than in answer to another station
        if place is not None:
            queue.sent(place, now, line.sent_until, in_turn=in_turn)
        if queue.stalled_since is not None and in_turn and self._has_turns(frame):
            queue.resume(now)
        if self._capturing:
            self.events.append(service.Captured(line.sent_until, frame))
        self._address_check.listening = False
        master.sent()
        if in_turn:
            self.monitor.turn.last_turn = line.sent_until
        if frame.frame_type != _TOKEN or self.monitor.state is not _JOINED or self._search:
            self._follow_ring(frame, now)

    def forgo(self) -> None:
        """Keep silent, because the moment for the transmission has passed."""
        if self._asked_at is not None and self._ring_closed is not None:
            self.monitor.token_forgone()
        self._asked_at = None
        if self._master.transmission is not None:
            self._master.forgo()
            self.queue.stall(self.line.earliest)  # long ago, if this process was stopped

    # MasterClient

    def deliver(self, frame: Frame, *, needs_reply: bool = False) -> bool:
        self._request_id += needs_reply
        if frame.frame_type not in self._accepted:
            self.drops["mstp_unwanted_type"] += 1
            return False
        self._predictor.frame_delivered(self._input.heard_at)
        fields = frame.frame_type, frame.destination, frame.source, frame.data
        request_id = self._request_id if needs_reply else None
        earliest = min(self.line.earliest, self._input.heard_at)
        self.events.append(service.DataIndication(*fields, request_id, earliest))
        return True

    def discard(self, frame: Frame) -> None:
        if frame.destination in (self.mac, BROADCAST):
            self.drops["mstp_unexpected_frame"] += 1

    def token_lost(self) -> None:
        self.monitor.token_lost()

    @property
    def answer_due(self) -> float:
        return self._predictor.answer_due

    # Internals

    @property
    def _may_cache_tokens(self) -> bool:
        """Whether tokens may be cached. Whatever makes this false must clear the cache."""
        return self._address_check.confirmed and not (
            self._capturing or self._search or self._silenced
        )

    def _has_turns(self, sent: Frame) -> bool:
        # A search for a successor is no turn: it may be that nobody hears us.
        joined = self.monitor.state is _JOINED and sent.frame_type != _POLL
        return joined or self._master.sole_master

    def _enqueue(self, entry: Entry, now: float) -> None:
        # Encoded now, so that the token does not wait for that.
        frames = tuple(
            with_octets(Frame(kind, destination, self.mac, data), draft=self._config.draft)
            for kind, destination, data, _ in entry.parts
        )
        self.queue.put(entry._replace(parts=frames), now)
        self._master.queue_changed()
        if entry.parts[0].reply_to == self._request_id and (place := self.queue.get(entry.number)):
            self._master.reply(place)
        self._predictor.frame_queued(now)
        self._master.stop_waiting()

    def _frame_received(self, frame: Frame, now: float) -> None:
        master = self._master
        if master.transmission is not None:
            self.forgo()  # it is too late to answer the frame before this one
        if self._capturing:
            self.events.append(service.Captured(now, frame))
        if self._search:
            self._continue_search(self._search, frame, now)
            master = self._master
        elif self._visit_check:
            self._check_visit(self._visit_check, frame)
        previous, self._previous = self._previous, frame
        if frame.source == self.mac:
            self._own_address_heard(now)
            return
        if frame.data:
            self.monitor.data_heard(frame.source, previous, master.next_station, now)
        if self.monitor.frame_heard(frame, now) and self._may_cache_tokens:
            if len(self._token_cache) >= MAX_CACHED_TOKENS:
                self._token_cache.clear()
            self._token_cache[frame.octets] = frame
        if frame.destination == self.mac:
            self._addressed(frame, previous, now)
        elif master.state is not IDLE or frame.destination == BROADCAST:
            master.frame_received(frame)
        if self._search and self.monitor.never_polled:
            self._search.highest = max(self.monitor.highest_polled, 0)
            self.restart(now)

    def _continue_search(self, search: AddressSearch, frame: Frame, now: float) -> None:
        has_sent = not self._address_check.listening
        if search.frame_heard(frame, self.mac, has_sent=has_sent) and not has_sent:
            is_better = self._config.short_visit and search.choose() not in (self.mac, None)
            if is_better or (frame.destination == self.mac and frame.data):
                self.restart(now)

    def _check_visit(self, search: AddressSearch, frame: Frame) -> None:
        search.frame_heard(frame, self.mac, has_sent=True)
        if not search.knows_ring:
            return
        self._visit_check = None
        poll_time = HEADER_SIZE * self.line.octet_time + self._config.master.usage_timeout
        if (stall := search.empty_above(self.mac) * poll_time) > LONG_STALL:
            message = (
                f"address {self.mac} stalls the whole trunk for {stall:.1f} s when we join, and "
                f'again when we leave; mac="auto" (--mac auto) avoids that'
            )
            self._report(LinkEvent(LinkEventKind.ADDRESS_STALLS_RING, message, (self.mac,)))

    def _addressed(self, frame: Frame, previous: Frame | None, now: float) -> None:
        master, check = self._master, self._address_check
        if (self._silenced and not self.busy) or (
            check.listening and not check.may_answer(frame, previous, now)
        ):
            master.line_active()
            if frame.data:
                self.discard(frame)
            return
        ring_closed = master.next_station != self.mac
        master.frame_received(frame)
        will_answer = master.transmission is not None or master.state is USE_TOKEN
        if will_answer and frame.frame_type in (_TOKEN, _POLL):
            self._asked_at = now
            self._ring_closed = ring_closed if frame.frame_type == _TOKEN else None
            if not check.confirmed:
                self.line.held_until = self.line.clear_at + check.random_delay(frame)

    def _invalid_frame_received(self, frame: InvalidFrame, now: float) -> None:
        self.drops[frame.reason] += 1
        if self._capturing:
            self.events.append(service.Captured(now, frame))
        self._previous = None
        self.line.held_until = now + T_NOISE_GUARD
        if frame.header is None:
            self.monitor.garbage_heard(len(frame.octets), now)
        else:
            self.monitor.damaged_frame_heard(frame.header, frame.octets, now)
            self.forgo()
        self._master.invalid_frame_received()

    def _noise_heard(self, octets: int, now: float) -> None:
        self.monitor.garbage_heard(octets, now)
        # A stray octet as a driver lets go of the line is common, and is no reason to wait.
        if octets > timing.N_MIN_OCTETS or now < self.line.held_until:
            self._previous = None
            self.line.held_until = now + T_NOISE_GUARD

    def _frame_aborted(self, invalid: InvalidFrame | None) -> None:
        if invalid is None:
            return
        self.drops[invalid.reason] += 1
        if self._capturing:
            self.events.append(service.Captured(self._input.heard_at, invalid))
        self._master.invalid_frame_received()

    def _follow_ring(self, sent: Frame, now: float) -> None:
        monitor, is_sole = self.monitor, self._master.sole_master
        if sent.frame_type == _POLL_REPLY:
            self.queue.stall(now)  # only those outside the ring are polled
            monitor.poll_answered(sent.destination)
        monitor.frame_sent(now, sole_master=is_sole)
        if self._search and (is_sole or (monitor.in_ring and self._address_check.confirmed)):
            self._search = None
            self.events.append(service.AddressSettled(self.mac))

    def _own_address_heard(self, now: float) -> None:
        self._master.stand_down()
        self._token_cache.clear()
        if self._search:
            self.restart(now)
        elif self._silenced:
            return
        elif self._address_check.proves_conflict(now, in_ring=self.monitor.in_ring):
            self._silenced = True
            self.monitor.go_offline()
            message = f"another station uses address {self.mac}: give one of the two a new one"
            self._report(LinkEvent(LinkEventKind.ADDRESS_CONFLICT, message, (self.mac,)))
        else:
            self.drops["mstp_own_source"] += 1
            self._address_check.listening = True

    def _report(self, event: LinkEvent) -> None:
        if event.kind is LinkEventKind.TOKEN_LOST:
            self.queue.stall(self.line.earliest)
        if not (self._search and event.kind is LinkEventKind.NEVER_POLLED):
            self.events.append(event)
