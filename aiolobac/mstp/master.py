"""The Master Node state machine (BACnet Clause 9.5.6).

Every transition is in this file, marked with the standard's name for it. A state that waits
has a method for each input that it reacts to: a frame, or silence that outlasts its timeout.
DONE_WITH_TOKEN does not wait, and USE_TOKEN only for a frame that the client is about to bring.

The machine never sends. It leaves one `transmission` for its owner, who answers with `sent`,
or with `forgo` if the moment for it has passed. Forgoing is not in the standard, which assumes
a station that is never kept waiting: it gives up the token, as for an unexpected frame, and
the other stations' timeouts repair the ring.

Two more departures: another station's frame counts as unexpected while we hold the token,
which clears a second token sooner; and a NO_TOKEN slot that we slept through comes round again.
"""

from collections import Counter
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Protocol

from aiolobac.base.queue import Place, SendQueue
from aiolobac.mstp import timing
from aiolobac.mstp.frames import (
    BROADCAST,
    CONTROL_TYPES,
    MAX_MASTER,
    REPLY_TYPES,
    REQUEST_TYPES,
    Frame,
    FrameType,
    with_octets,
)
from aiolobac.mstp.line import Line

T_POSTPONE = timing.T_REPLY_DELAY - 0.050  # early enough to cross a slow adapter in time
T_HOLD = timing.T_NO_TOKEN - 0.050  # after this, others may be about to replace our token
GUEST_OCTETS = 750
"""After this much with one token, forwarded packets wait for the next, whatever Max_Info_Frames."""

# Some devices answer with their first segment, which expects a reply. We still hold the token.
_TAKEN_AS_REPLY = REPLY_TYPES | (REQUEST_TYPES - {FrameType.TEST_REQUEST})
_NEVER_BROADCAST = CONTROL_TYPES | {FrameType.TEST_REQUEST}


class State(Enum):
    IDLE = auto()
    USE_TOKEN = auto()
    DONE_WITH_TOKEN = auto()
    WAIT_FOR_REPLY = auto()
    PASS_TOKEN = auto()
    NO_TOKEN = auto()
    POLL_FOR_MASTER = auto()
    ANSWER_DATA_REQUEST = auto()


# By these names, since Python 3.11 is slow to find an enum's members.
IDLE = State.IDLE
USE_TOKEN = State.USE_TOKEN
DONE_WITH_TOKEN = State.DONE_WITH_TOKEN
WAIT_FOR_REPLY = State.WAIT_FOR_REPLY
PASS_TOKEN = State.PASS_TOKEN
NO_TOKEN = State.NO_TOKEN
POLL_FOR_MASTER = State.POLL_FOR_MASTER
ANSWER_DATA_REQUEST = State.ANSWER_DATA_REQUEST
_TOKEN = FrameType.TOKEN

_WITH_TOKEN = (USE_TOKEN, DONE_WITH_TOKEN, WAIT_FOR_REPLY, POLL_FOR_MASTER)
_SENDING_DATA = (DONE_WITH_TOKEN, WAIT_FOR_REPLY)


@dataclass(frozen=True, slots=True, kw_only=True)
class MasterParameters:
    max_master: int = MAX_MASTER
    max_info_frames: int = 1
    usage_timeout: float = timing.T_USAGE_TIMEOUT


@dataclass(slots=True)
class Transmission:
    frame: Frame
    not_after: float
    place: Place | None = None
    """The entry that the frame is a part of. It stays in the queue until the frame is written."""


class MasterClient(Protocol):
    """The station around the machine."""

    def deliver(self, frame: Frame, *, needs_reply: bool = False) -> bool:
        """Hand a data frame up, and say whether anyone took it."""

    def discard(self, frame: Frame) -> None:
        """A frame came when none like it was expected."""

    def token_lost(self) -> None: ...

    @property
    def answer_due(self) -> float:
        """Until when a frame to send is worth waiting for."""


@lru_cache(maxsize=512)
def _control_frame(frame_type: int, destination: int, source: int) -> Frame:
    return with_octets(Frame(frame_type, destination, source))


class Master:
    def __init__(
        self,
        this_station: int,
        parameters: MasterParameters,
        line: Line,
        queue: SendQueue,
        client: MasterClient,
        counts: Counter[str],
    ) -> None:
        self._parameters = parameters
        self._line = line
        self._queue = queue
        self._client = client
        self._counts = counts
        self.transmission: Transmission | None = None
        self._window = T_HOLD
        """How much silence may precede the next frame that we send."""
        self._requester = BROADCAST

        # DoneInitializing
        self.this_station = self.next_station = self._poll_station = this_station
        self._next_address = self._after(this_station)
        self._token_count = timing.N_POLL
        self._frame_count = self._retry_count = self._octet_count = 0
        self.sole_master = False
        self.state = IDLE
        self.timeout = timing.T_NO_TOKEN
        """How much silence ends the present state."""

    @property
    def holds_token(self) -> bool:
        return self.state in _WITH_TOKEN

    # Inputs

    def line_active(self) -> None:
        """EventCount has passed Nmin_octets."""
        waiting = self.state is PASS_TOKEN or self.state is NO_TOKEN
        if waiting and self.transmission is None:
            self._enter_idle()  # SawTokenUser, SawFrame

    def frame_received(self, frame: Frame) -> None:
        """A valid frame from another station, to whatever destination."""
        if self.state is POLL_FOR_MASTER:
            self._poll_for_master(frame)
        elif self.state is WAIT_FOR_REPLY:
            self._wait_for_reply(frame)
        else:
            if self.state is not IDLE:
                self._enter_idle()
            self._idle(frame)

    def pass_straight_on(self) -> None:
        """ReceivedToken and NothingToSend in one step, for an owner who knows that both apply."""
        self._window, self.sole_master = timing.T_USAGE_DELAY, False
        self._frame_count = self._parameters.max_info_frames
        self._done_with_token()

    def invalid_frame_received(self) -> None:
        if self.transmission is not None:
            return
        if self.state is WAIT_FOR_REPLY:
            self._done_with_token()  # InvalidFrame
        elif self.state is POLL_FOR_MASTER:
            self._poll_unanswered()
        # Otherwise ReceivedInvalidFrame, which changes nothing.

    def timed_out(self, now: float) -> None:
        """The silence has lasted `timeout`."""
        match self.state:
            case State.IDLE:  # LostToken
                self._line.event_count = 0
                self._enter(NO_TOKEN, timing.T_NO_TOKEN + timing.T_SLOT * self.this_station)
                self._client.token_lost()
            case State.USE_TOKEN:
                self._use_token()
            case State.NO_TOKEN:
                self._no_token(now)
            case State.WAIT_FOR_REPLY:  # ReplyTimeout
                self._counts["reply_timeouts"] += 1
                self._frame_count = self._parameters.max_info_frames
                self._done_with_token()
            case State.PASS_TOKEN:
                self._token_unused()
            case State.POLL_FOR_MASTER:
                self._poll_unanswered()
            case State.ANSWER_DATA_REQUEST:
                self.postpone()

    def stop_waiting(self) -> None:
        """Use the token now, if we were holding it for the client."""
        if self.state is USE_TOKEN:
            self._use_token()

    def reply(self, place: Place) -> None:
        """Offer the reply to the request delivered last. If it is late, it waits for a token."""
        if self.state is ANSWER_DATA_REQUEST and place.part.destination == self._requester:
            self._send(place.part, place)  # Reply
            self._enter_idle()

    def queue_changed(self) -> None:
        """Choose again, if the frame that we chose has not been written yet."""
        if self.transmission is None or (place := self.transmission.place) is None:
            return
        if self.state in _SENDING_DATA:
            self._frame_count -= 1
            self.transmission = None
            self._use_token()
        elif not self._queue.get(place.entry.number) or place.part is not self.transmission.frame:
            self.state = ANSWER_DATA_REQUEST
            self.postpone()

    def postpone(self) -> None:
        if self.state is ANSWER_DATA_REQUEST:  # DeferredReply
            self._counts["replies_postponed"] += 1
            self._send_control(FrameType.REPLY_POSTPONED, self._requester)
            self._enter_idle()

    def sent(self) -> None:
        """The transmission has been written."""
        assert self.transmission is not None
        self._octet_count += len(self.transmission.frame.data)
        self.transmission = None
        self._window = T_HOLD
        if self.state is DONE_WITH_TOKEN:
            self._done_with_token()

    def forgo(self) -> None:
        """Keep silent instead of making the transmission."""
        self._counts["turns_forgone"] += 1
        self.transmission = None
        self.stand_down()

    def finish(self) -> None:
        """Send no more data: drop what is queued, and let the token go next."""
        self._queue.clear()
        if self.sole_master:
            self.transmission = None
            self.stand_down()
        else:
            self.queue_changed()

    def stand_down(self) -> None:
        """Give up the token, if we have it, since there may be another."""
        self.sole_master = False
        self._enter_idle()

    # States

    def _idle(self, frame: Frame) -> None:
        frame_type = frame.frame_type
        if frame.destination != self.this_station:
            if frame.destination == BROADCAST and frame_type not in _NEVER_BROADCAST:
                self._client.deliver(frame)  # ReceivedDataNoReply, BroadcastDataNeedingReply
            # Otherwise ReceivedUnwantedFrame.
        elif frame_type == _TOKEN:  # ReceivedToken
            self._window = timing.T_USAGE_DELAY
            self._frame_count = 0
            self.sole_master = False
            self._enter(USE_TOKEN, self._client.answer_due - self._line.silent_since)
            if self.timeout <= self._line.turnaround or self._queue:
                self._use_token()
        elif frame_type == FrameType.POLL_FOR_MASTER:  # ReceivedPFM
            self._window = timing.T_USAGE_DELAY
            self._send_control(FrameType.REPLY_TO_POLL_FOR_MASTER, frame.source)
        elif frame_type in REQUEST_TYPES:  # ReceivedDataNeedingReply
            self._answer_data_request(frame)
        elif frame_type in CONTROL_TYPES:  # ReceivedUnwantedFrame: a late reply
            self._client.discard(frame)
        else:
            self._client.deliver(frame)  # ReceivedDataNoReply

    def _answer_data_request(self, request: Frame) -> None:
        self._window = timing.T_REPLY_DELAY
        self._requester = request.source
        if request.frame_type == FrameType.TEST_REQUEST:  # Reply
            fields = FrameType.TEST_RESPONSE, request.source, self.this_station, request.data
            self._send(with_octets(Frame(*fields)))
            return
        self._enter(ANSWER_DATA_REQUEST, T_POSTPONE)
        if not self._client.deliver(request, needs_reply=True):
            self.postpone()  # nobody will reply, so do not keep the bus waiting

    def _use_token(self) -> None:
        place = self._queue.head(self._line.clear_at) if self._queue else None
        if not self._frame_count:
            self._octet_count = 0
        if place is None or (place.entry.is_guest and self._octet_count >= GUEST_OCTETS):
            # NothingToSend
            self._frame_count = self._parameters.max_info_frames
            self._done_with_token()
            return
        frame = place.part
        self._send(frame, place)
        self._frame_count += 1
        if frame.frame_type in REQUEST_TYPES and frame.destination != BROADCAST:
            self._enter(WAIT_FOR_REPLY, timing.T_REPLY_TIMEOUT)  # SendAndWait
        else:
            self._enter(DONE_WITH_TOKEN, 0)  # SendNoWait; `sent` goes on from here

    def _wait_for_reply(self, frame: Frame) -> None:
        for_us = frame.destination == self.this_station
        if for_us and frame.frame_type in _TAKEN_AS_REPLY:  # ReceivedReply
            self._client.deliver(frame)
            self._done_with_token()
        elif for_us and frame.frame_type == FrameType.REPLY_POSTPONED:  # ReceivedPostpone
            self._done_with_token()
        else:  # ReceivedUnexpectedFrame
            self._client.discard(frame)
            self.stand_down()

    def _done_with_token(self) -> None:
        this, successor = self.this_station, self.next_station
        if self._frame_count < self._parameters.max_info_frames:  # SendAnotherFrame
            self._use_token()
        elif not self.sole_master and successor == this:  # NextStationUnknown
            self._poll(self._next_address)
        elif self.sole_master and self._token_count < timing.N_POLL:  # SoleMaster
            self._frame_count = 0
            # With nothing queued, the remaining turns would all pass in this instant.
            self._token_count = self._token_count + 1 if self._queue else timing.N_POLL
            self._use_token()
        elif self._token_count < timing.N_POLL or successor == self._next_address:  # SendToken
            self._token_count += 1
            self._pass_token()
        elif (poll := self._after(self._poll_station)) not in (
            successor,
            this,
        ):  # SendMaintenancePFM
            self._poll(poll)
        elif not self.sole_master:  # ResetMaintenancePFM
            self._poll_station, self._token_count = this, 1
            self._pass_token()
        else:  # SoleMasterRestartMaintenancePFM
            self._token_count = 1
            self._poll(self._next_address)

    def _token_unused(self) -> None:
        if self._retry_count < timing.N_RETRY_TOKEN:  # RetrySendToken
            self._counts["token_retries"] += 1
            self._pass_token(retry_count=self._retry_count + 1)
        elif self._after(self.next_station) == self.this_station:  # FindNewSuccessorUnknown
            self._find_successor(after=self.this_station)
        else:  # FindNewSuccessor
            self._find_successor(after=self.next_station)

    def _no_token(self, now: float) -> None:
        missed_slot = now - self._line.silent_since >= self.timeout + timing.T_SLOT
        all_slots = timing.T_SLOT * (self._parameters.max_master + 1)
        if missed_slot and self.timeout < timing.T_NO_TOKEN + all_slots:
            # Wait out every other station's slot, and keep our rank among other latecomers.
            self.timeout += all_slots
            return
        self._counts["tokens_generated"] += 1  # GenerateToken
        self._window = now + timing.T_SLOT - self._line.earliest
        self._find_successor(after=self.this_station)

    def _poll_for_master(self, frame: Frame) -> None:
        is_reply = frame.frame_type == FrameType.REPLY_TO_POLL_FOR_MASTER
        if is_reply and frame.destination == self.this_station:  # ReceivedReplyToPFM
            self.sole_master = False
            self.next_station = frame.source
            self._poll_station, self._token_count = self.this_station, 0
            self._pass_token()
        else:  # ReceivedUnexpectedFrame
            self._client.discard(frame)
            self.stand_down()

    def _poll_unanswered(self) -> None:
        if self.sole_master:  # SoleMaster
            self._frame_count = 0
            self._use_token()
        elif self.next_station != self.this_station:  # DoneWithPFM
            self._pass_token()
        elif self._after(self._poll_station) != self.this_station:  # SendNextPFM
            self._poll(self._after(self._poll_station))
        else:  # DeclareSoleMaster
            self.sole_master = True
            self._frame_count = 0
            self._use_token()

    # Actions that several transitions share

    def _after(self, station: int) -> int:
        return station + 1 if station < self._parameters.max_master else 0

    def _enter(self, state: State, timeout: float) -> None:
        self.state, self.timeout = state, timeout

    def _enter_idle(self) -> None:
        self.state, self.timeout = IDLE, timing.T_NO_TOKEN

    def _find_successor(self, after: int) -> None:
        self.next_station, self._token_count = self.this_station, 0
        self._poll(self._after(after))

    def _poll(self, station: int) -> None:
        self._poll_station = station
        self._send_control(FrameType.POLL_FOR_MASTER, station)
        self._enter(POLL_FOR_MASTER, self._parameters.usage_timeout)

    def _pass_token(self, retry_count: int = 0) -> None:
        self._retry_count = retry_count
        self._send_control(_TOKEN, self.next_station)
        self._enter(PASS_TOKEN, self._parameters.usage_timeout)

    def _send_control(self, frame_type: int, destination: int) -> None:
        frame = _control_frame(frame_type, destination, self.this_station)
        self.transmission = Transmission(frame, self._line.earliest + self._window)

    def _send(self, frame: Frame, place: Place | None = None) -> None:
        self.transmission = Transmission(frame, self._line.earliest + self._window, place)
