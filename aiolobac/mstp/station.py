"""One MS/TP station: the receiver and the master node, with what a host needs around them.

Drive it with `receive`, `submit` and `handle_timer`. After each, make the `transmission` if
there is one, take the `events`, and come back at the `deadline`.
"""

from collections import Counter
from dataclasses import dataclass, field
from random import Random

from aiolobac.base.drops import DropCounter
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.mstp import service, timing
from aiolobac.mstp.admission import MAX_HESITATION, Admission, choose_address
from aiolobac.mstp.conversation import Conversation
from aiolobac.mstp.diagnosis import Diagnosis
from aiolobac.mstp.echo import EchoFilter
from aiolobac.mstp.frames import (
    BROADCAST,
    HEADER_SIZE,
    SOURCE_OFFSET,
    Frame,
    FrameType,
    with_octets,
)
from aiolobac.mstp.line import Line
from aiolobac.mstp.master import Master, MasterParameters, State, Transmission
from aiolobac.mstp.receiver import InvalidFrame, Receiver
from aiolobac.mstp.statistics import DelayMeter, RingState, RingStatistics

T_NOISE_GUARD = 0.006
"""Silence to wait for after noise. It reaches a host in batches, whose gaps mean nothing."""
MAX_SEARCH_JITTER = 0.0015

NEVER = float("inf")
_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER


@dataclass(frozen=True, slots=True, kw_only=True)
class StationConfig:
    mac: int | None
    """None to find a free address."""
    baud: int = 115200
    master: MasterParameters = field(default_factory=MasterParameters)
    draft: bool = False
    capture: bool = False


class Station:
    def __init__(self, config: StationConfig, rng: Random, now: float) -> None:
        self._config = config
        self._rng = rng
        self.events: list[service.Event] = []
        """The owner empties this after every call, which bounds it."""
        self.drops: DropCounter = Counter()
        self._counts: Counter[str] = Counter()
        self._delays = DelayMeter()
        self._queue = service.SendQueue()
        self._accepted: frozenset[int] = frozenset()
        self._request_id = rng.getrandbits(32)  # so that a restart does not reuse them
        self._receiver = Receiver(draft=config.draft)
        self._echo = EchoFilter()
        self._conversation = Conversation()
        self._choosing = config.mac is None
        self._taken: set[int] = set()
        self._highest_usable = config.master.max_master
        self._muted = False
        self.mac = config.mac or 0
        self.restart(now)

    def restart(self, now: float) -> None:
        """Start by listening, as on a port that has just been opened. Queued frames stay."""
        config = self._config
        if self._choosing:
            choice = choose_address(self._rng, self._highest_usable, self._taken)
            self._muted = choice is None
            self.mac = self.mac if choice is None else choice
        self.line = Line(config.baud, now)
        self._master = Master(self.mac, config.master, self.line, self._queue, self, self._counts)
        self._admission = Admission(self._rng, now, automatic=self._choosing)
        self._diagnosis = Diagnosis(
            self.mac, config.baud, config.master.max_master, self._report, self._counts
        )
        self._previous: Frame | None = None
        self._heard_at = now
        self._echo_so_far = 0
        self._asked_at: float | None = None

    def suspend(self) -> None:
        """The port is gone. Nothing more happens until `restart`."""
        self._master.stop_waiting()
        self._forgo()
        self._abort_frame()
        self._diagnosis.state = RingState.OFFLINE

    def leave(self) -> None:
        """Take no further turn. One that has begun goes on while `busy`."""
        self._muted, self._choosing = True, False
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
        if self._muted and not self.busy:
            return NEVER
        deadline = self.line.silent_since + master.timeout
        if self._receiver.partial:
            return min(deadline, self._heard_at + timing.T_FRAME_ABORT)
        return deadline

    @property
    def holds_token(self) -> bool:
        state = self._master.state
        return (
            state is State.USE_TOKEN
            or state is State.POLL_FOR_MASTER
            or state is State.WAIT_FOR_REPLY
            or state is State.DONE_WITH_TOKEN
        )

    @property
    def busy(self) -> bool:
        """Whether other stations are waiting for us."""
        master = self._master
        answering = master.state is State.ANSWER_DATA_REQUEST
        return answering or self.holds_token or master.transmission is not None

    @property
    def rotation(self) -> float | None:
        return self._diagnosis.rotation

    def statistics(self, now: float) -> RingStatistics:
        successor = self._master.next_station
        return RingStatistics(
            state=self._diagnosis.state,
            successor=None if successor == self.mac else successor,
            stations=self._diagnosis.stations(now),
            rotation=self._diagnosis.rotation,
            answer_delay=self._delays.summary(),
            echo=self._echo.detected,
            late_answers=self._delays.late,
            noise_octets=self._receiver.noise,
            **self._counts,
        )

    # Inputs

    def receive(self, octets: bytes, now: float, earliest: float) -> None:
        """Take octets that were read at `now`, and cannot have arrived before `earliest`."""
        receiver, line = self._receiver, self.line
        self._master.stop_waiting()  # so that these octets bear on a transmission as usual
        if receiver.partial and earliest - self._heard_at > timing.T_FRAME_ABORT:
            self._abort_frame()
        self._heard_at = now
        line.heard(now, earliest)
        noise = receiver.noise
        frames = receiver.feed(octets)

        # Our echo must not pass for the successor using the token (EventCount).
        foreign, echo = len(octets) + self._echo_so_far, self._echo
        self._echo_so_far = 0
        for frame in frames:
            if self._bears_our_address(frame.octets) and echo.consume(frame.octets, earliest):
                foreign -= len(frame.octets)
            elif isinstance(frame, Frame):
                echo.frames_heard += 1
                self._frame_received(frame, now)
            else:
                self._invalid_frame_received(frame, now)
        if (partial := receiver.partial) and echo.is_arriving(partial, earliest):
            self._echo_so_far = len(partial)
        elif len(partial) > (SOURCE_OFFSET if now < line.sent_until else 0):
            # Someone else has started to speak. While we still send, there is time to be sure.
            self._forgo()
        line.event_count += foreign - self._echo_so_far
        if line.event_count > timing.N_MIN_OCTETS:
            self._master.line_active()

        if receiver.noise > noise:
            self._noise_heard(receiver.noise - noise, now)
        if receiver.pads:
            line.expect_pads()

    def submit(self, command: service.Command, now: float) -> None:
        match command:
            case service.DataRequest(frame_type, destination, data, lane, reply_to):
                frame = Frame(frame_type, destination, self.mac, data)
                queued = service.QueuedFrame(with_octets(frame, draft=self._config.draft), lane)
                if reply_to != self._request_id or not self._master.reply(queued):
                    self._queue.put(queued)
                self._conversation.requested(now)
                self._master.stop_waiting()
            case service.Postpone(request_id) if request_id == self._request_id:
                self._master.postpone()
            case service.Accept(frame_types):
                self._accepted = frame_types

    def handle_timer(self, now: float) -> None:
        """Act on whatever has fallen due. The port must have been read dry first."""
        if self._receiver.partial and now >= self._heard_at + timing.T_FRAME_ABORT:
            self._abort_frame()
        master = self._master
        if master.transmission is not None or now < self.deadline:
            return
        was_given_token = master.state is State.USE_TOKEN
        master.timed_out(now)
        if was_given_token:
            return
        # Two token holders in step would collide for ever, deaf to each other or hearing only
        # garbage. Out of step, one of them hears the other and gives way.
        if self.line.event_count > 0:
            self.line.held_until = now + self._rng.uniform(0, MAX_HESITATION)
        elif master.next_station == self.mac:
            self.line.held_until = now + self._rng.uniform(0, MAX_SEARCH_JITTER)

    def sent(self, now: float) -> None:
        """The transmission was written at `now`."""
        assert self._master.transmission is not None
        frame, _, queued = self._master.transmission
        self.line.sent(len(frame.octets), now)
        self._echo.sent(frame.octets, self.line.sent_until)
        if self._receiver.partial and not self._echo_so_far:
            self._abort_frame()  # the line is half duplex, so that frame cannot go on
        if self._asked_at is not None:
            self._delays.add(now - self._asked_at)
            self._asked_at = None
        if queued is not None:
            self.events.append(service.DataConfirm(queued.lane))
        if self._config.capture:
            self.events.append(service.Captured(self.line.sent_until, frame))
        self._admission.listening = False
        self._master.sent()
        self._follow_ring(frame)

    def missed(self) -> None:
        """The transmission could not be written in time."""
        self._forgo()

    # MasterClient

    def deliver(self, frame: Frame, *, needs_reply: bool = False) -> bool:
        self._request_id += needs_reply
        if frame.frame_type not in self._accepted:
            self.drops["mstp_unwanted_type"] += 1
            return False
        self._conversation.delivered(self._heard_at)
        fields = frame.frame_type, frame.destination, frame.source, frame.data
        self.events.append(
            service.DataIndication(*fields, self._request_id if needs_reply else None)
        )
        return True

    def discard(self, frame: Frame) -> None:
        if frame.destination in (self.mac, BROADCAST):
            self.drops["mstp_unexpected_frame"] += 1

    def token_lost(self) -> None:
        self._diagnosis.token_lost()

    @property
    def answer_due(self) -> float:
        return self._conversation.answer_due

    # Internals

    def _bears_our_address(self, octets: bytes) -> bool:
        return len(octets) >= HEADER_SIZE and octets[SOURCE_OFFSET] == self.mac

    def _frame_received(self, frame: Frame, now: float) -> None:
        master = self._master
        if master.transmission is not None:
            self._forgo()  # what we were about to answer is history
        if self._config.capture:
            self.events.append(service.Captured(now, frame))
        if self._choosing:
            self._note_addresses(frame)
        previous, self._previous = self._previous, frame
        if frame.source == self.mac:
            self._own_address_heard(now)
            return
        self._diagnosis.frame_heard(frame, now)
        if frame.destination == self.mac:
            self._addressed(frame, previous, now)
        elif master.state is not State.IDLE or frame.destination == BROADCAST:
            master.frame_received(frame)
        if self._choosing and self._diagnosis.never_polled:
            self._highest_usable = max(self._diagnosis.highest_polled, 0)
            self.restart(now)

    def _addressed(self, frame: Frame, previous: Frame | None, now: float) -> None:
        master, admission = self._master, self._admission
        if (self._muted and not self.busy) or (
            admission.listening and not admission.admits(frame, previous, now)
        ):
            master.line_active()
            if frame.data:
                self.discard(frame)
            return
        ring_closed = master.next_station != self.mac
        master.frame_received(frame)
        will_answer = master.transmission is not None or master.state is State.USE_TOKEN
        if will_answer and frame.frame_type in (_TOKEN, _POLL):
            self._asked_at = now
            if not admission.established:
                self.line.held_until = self.line.clear_at + admission.hesitation(frame)
            if frame.frame_type == _TOKEN:
                self._diagnosis.token_received(now, ring_closed=ring_closed)

    def _invalid_frame_received(self, frame: InvalidFrame, now: float) -> None:
        self.drops[frame.reason] += 1
        if self._config.capture:
            self.events.append(service.Captured(now, frame))
        self._previous = None
        self.line.held_until = now + T_NOISE_GUARD
        if frame.header is None:
            self._diagnosis.garbage_heard(len(frame.octets), now)
        else:
            self._forgo()
        self._master.invalid_frame_received()

    def _noise_heard(self, octets: int, now: float) -> None:
        self._diagnosis.garbage_heard(octets, now)
        # A stray octet as a driver lets go of the line is common, and is no reason to wait.
        if octets > timing.N_MIN_OCTETS or now < self.line.held_until:
            self._previous = None
            self.line.held_until = now + T_NOISE_GUARD

    def _abort_frame(self) -> None:
        invalid, was_echo, self._echo_so_far = self._receiver.abort(), self._echo_so_far, 0
        if invalid is None or was_echo:
            return
        self.drops[invalid.reason] += 1
        if self._config.capture:
            self.events.append(service.Captured(self._heard_at, invalid))
        self._master.invalid_frame_received()

    def _forgo(self) -> None:
        self._asked_at = None
        if self._master.transmission is not None:
            self._master.forgo()

    def _follow_ring(self, sent: Frame) -> None:
        diagnosis, is_sole = self._diagnosis, self._master.sole_master
        if sent.frame_type == FrameType.REPLY_TO_POLL_FOR_MASTER:
            diagnosis.poll_answered(sent.destination)
        diagnosis.frame_sent(sole_master=is_sole)
        if self._choosing and (is_sole or (diagnosis.in_ring and self._admission.established)):
            self._choosing = False
            self.events.append(service.AddressSettled(self.mac))

    def _note_addresses(self, frame: Frame) -> None:
        self._taken.add(frame.source)
        # A slave node only ever shows as the destination of a request.
        if frame.frame_type != _POLL and frame.destination != self.mac:
            self._taken.add(frame.destination)

    def _own_address_heard(self, now: float) -> None:
        self._master.stand_down()
        if self._choosing:
            self.restart(now)
        elif self._muted:
            return
        elif self._admission.proves_conflict(now, in_ring=self._diagnosis.in_ring):
            self._muted = True
            self._diagnosis.state = RingState.OFFLINE
            message = f"another station uses address {self.mac}: give one of the two a new one"
            self._report(LinkEvent(LinkEventKind.ADDRESS_CONFLICT, message))
        else:
            self.drops["mstp_own_source"] += 1
            self._admission.listening = True

    def _report(self, event: LinkEvent) -> None:
        if not (self._choosing and event.kind is LinkEventKind.NEVER_POLLED):
            self.events.append(event)
