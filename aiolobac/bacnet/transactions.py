"""bacpypes3's two transaction state machines (Clause 5.4), made fit for a slow link."""

import asyncio
from collections.abc import Coroutine
from math import inf
from typing import Any

from bacpypes3 import appservice
from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    AbortReason,
    ComplexAckPDU,
    ConfirmedRequestPDU,
    ConfirmedServiceChoice,
    Error,
    ErrorRejectAbortNack,
    ReadPropertyMultipleRequest,
    ReadPropertyRequest,
    RejectPDU,
    SegmentAckPDU,
    confirmed_request_types,
)
from bacpypes3.appservice import ClientSSM, ServerSSM
from bacpypes3.constructeddata import Sequence
from bacpypes3.errors import (
    CommuncationError,
    InvalidTag,
    MissingRequiredParameter,
    NetworkDown,
    RejectException,
    TooManyArguments,
    UnrecognizedService,
)
from bacpypes3.pdu import Address
from bacpypes3.primitivedata import ObjectIdentifier, ObjectType, TagList, TagNumber

from aiolobac.bacnet import internals
from aiolobac.bacnet.answer_wait import AnswerWait, SendOptions
from aiolobac.bacnet.errors import ANY_DEVICE, NotSentAbort, NotSentError, error_answer
from aiolobac.bacnet.invoke_ids import Reservation
from aiolobac.bacnet.network_types import Arrival
from aiolobac.base.queue import Outcome

_SEGMENT_FIELDS = 2  # the sequence number and the window size
MIN_ID_HOLD = 30.0
"""Seconds, at least, for which the invoke ID of an unanswered request is not used again."""
_ANY_PORT = ObjectIdentifier("network-port,4194303")
_ANY_INSTANCE = 0x3FFFFF
_ECHOED = ConfirmedServiceChoice.readProperty, ConfirmedServiceChoice.readRange
"""Services whose answer begins with the object, property and index that were asked for."""
_OBJECT_LIST = 76
_RECEIVER_TIMEOUTS = 4
"""A receiver of segments waits 4 x Tseg, so that the sender's repeats can reach it."""


class _Transaction(appservice.SSM):  # type: ignore[misc]
    actualWindowSize: int | None  # noqa: N815
    _HEADER: int
    """Of the unsegmented APDU that this side may have to cut."""
    _RECEIVING: int
    """The state in which it receives segments."""

    def __init__(self, sap: Any, peer: Address) -> None:
        self._wait = AnswerWait(self._timed_out, self._lost)
        self._priority = 0
        self._extension = 0.0
        """Seconds by which a slow ring has lengthened the running timer."""
        super().__init__(sap, peer)

    def _timed_out(self) -> None:
        self.timer_expired()

    def _lost(self, outcome: Outcome) -> None:
        raise NotImplementedError

    def _send_options(self, *, send_after_end: bool) -> SendOptions:
        raise NotImplementedError

    async def _send_failed(self, error: Exception) -> None:
        raise NotImplementedError

    @property
    def segmentSize(self) -> int | None:  # noqa: N802
        return self._segment_size

    @segmentSize.setter
    def segmentSize(self, limit: int | None) -> None:  # noqa: N802
        """bacpypes3 fills the peer's limit with data, and then adds the header."""
        self._segment_size = limit
        if limit is not None:
            room = min(limit, self.ssmSAP.max_apdu) - self._HEADER
            fits = len(self.segmentAPDU.pduData) <= room
            self._segment_size = room if fits else room - _SEGMENT_FIELDS

    def _allowing_for_turns(self, msecs: int) -> float:
        """In seconds, and long enough for the peer to get the token and answer."""
        return max(msecs / 1000, float(self.ssmSAP.allowance()))

    def start_timer(self, msecs: int) -> None:
        factor = _RECEIVER_TIMEOUTS if self.state == self._RECEIVING else 1

        def timeout() -> float:
            seconds = self._allowing_for_turns(msecs)
            self._extension = factor * (seconds - msecs / 1000)
            return factor * seconds

        self._wait.timer.start(timeout)

    def stop_timer(self) -> None:
        self._wait.timer.stop()
        internals.cancel_timeout_task(self)

    def set_state(self, state: int, msecs: int = 0) -> None:
        super().set_state(state, msecs)
        if state in (appservice.COMPLETED, appservice.ABORTED):
            self._wait.end()

    def is_first(self, segment: int) -> bool:
        """Sequence numbers begin again after 255."""
        return segment == 0 and self.lastSequenceNumber != 255

    def give_up(self) -> None:
        """End without telling anyone, and withdraw what is queued."""
        if not self._wait.ended:
            self.set_state(appservice.ABORTED)

    def get_segment(self, index: int) -> APDU:
        segment = super().get_segment(index)
        segment.pduExpectingReply = True  # Clause 5.4.5.3; a request has it anyway
        return self._labelled(segment)

    async def fill_window(self, first: int) -> None:
        self._wait.withdraw()
        self.actualWindowSize = self.actualWindowSize or 1  # unset if the first ACK was lost
        await self._send(super().fill_window(first))

    def _labelled(self, apdu: APDU) -> APDU:
        apdu.pduNetworkPriority = self._priority
        apdu.pduUserData = self._send_options(send_after_end=not apdu.pduExpectingReply)
        return apdu

    async def _send(self, sending: Coroutine[Any, Any, None], *, vital: bool = True) -> None:
        with self._wait.timer.paused():
            try:
                await sending
            except Exception as error:  # in a task of bacpypes3's, it would reach nobody
                if vital and not self._wait.ended:
                    await self._send_failed(error)


class ClientTransaction(_Transaction, ClientSSM):  # type: ignore[misc]
    _HEADER, _RECEIVING = 4, appservice.SEGMENTED_CONFIRMATION

    def __init__(
        self,
        sap: Any,
        request: APDU,
        server: Address,
        future: asyncio.Future[Any] | None,
        reserved: Reservation,
    ) -> None:
        """`server` is the request's destination, in the form in which its answers name it."""
        super().__init__(sap, server)
        self._reserved, self._service = reserved, request.apduService
        self._known_as = request.pduDestination, request.apduInvokeID
        """How the application knows the request. The invoke ID on the wire may differ."""
        self.invokeID = request.apduInvokeID = reserved.invoke_id
        self.size = len(request.pduData)
        self._asked = _reference_in(request) if self._service in _ECHOED else []
        self._wait.on_nothing_sent = lambda: reserved.keep_until(-inf)
        self._priority, self._future = request.pduNetworkPriority, future
        self._got_wrong_answer = False
        self._spent = 0.0
        """How much of the timeouts has been used since the last answer, in seconds."""
        if future is not None:
            future.add_done_callback(lambda _: self.give_up())

    @property
    def may_have_left(self) -> bool:
        return self._wait.may_have_left

    async def request(self, apdu: APDU) -> None:
        if isinstance(apdu, ConfirmedRequestPDU) and not (apdu.apduSeg and apdu.apduSeq):
            self._reserved.answers_due += 1
        await self._send(super().request(self._labelled(apdu)), vital=apdu.pduExpectingReply)

    async def confirmation(self, apdu: APDU) -> None:
        service = getattr(apdu, "apduService", self._service)  # Reject and Abort name none
        is_first = isinstance(apdu, ComplexAckPDU) and self.is_first(apdu.apduSeg and apdu.apduSeq)
        named = self._named_in(apdu) if is_first else self._asked
        # The invoke ID alone proves nothing: an earlier program may have used that too.
        is_wrong = service != self._service or named not in (self._asked, self._asked[:2])
        if is_wrong or not self.may_have_left:
            self._got_wrong_answer |= self.may_have_left
            self.ssmSAP.drops["bacnet_stray_answer"] += 1
            return
        self._spent = 0.0
        if not (isinstance(apdu, SegmentAckPDU) or getattr(apdu, "apduMor", False)):
            self._reserved.answered()
        if named != self._asked and not _is_one_list_element(apdu, self._asked):
            abort = self.abort(AbortReason.invalidApduInThisState)
            abort.add_note("its answer lacks the array index")  # so it may be the whole array
            await self.response(abort)
            return
        if is_first and self.state == self._RECEIVING:
            # The server may have served a retry too. Segments of two answers must not be joined.
            self.set_state(appservice.AWAIT_CONFIRMATION)
        await super().confirmation(apdu)

    def _named_in(self, answer: APDU) -> list[int]:
        if not self._asked or not (named := _reference_in(answer)):
            return self._asked  # if it should name something, bacpypes3 will refuse it
        if self._asked[0] & _ANY_INSTANCE == _ANY_INSTANCE:
            named[0] |= _ANY_INSTANCE
        return named

    async def response(self, apdu: APDU) -> None:
        apdu.pduSource, apdu.apduInvokeID = self._known_as
        apdu.pduDestination = None
        if self._future is None or not self._future.done():
            await self.ssmSAP.sap_response(apdu)

    def set_state(self, state: int, msecs: int = 0) -> None:
        if state in (appservice.COMPLETED, appservice.ABORTED):
            total = (self.numberOfApduRetries + 1) * self._allowing_for_turns(self.apduTimeout)
            now = asyncio.get_running_loop().time()
            self._reserved.keep_until(now + max(MIN_ID_HOLD, 2 * total))
        self._wait.withdraw()
        super().set_state(state, msecs)

    def rejected_by_router(self, code: str) -> None:
        self.give_up()
        self.ssmSAP.tasks.start(self.response(communication_error(self.segmentAPDU, code)))

    def _timed_out(self) -> None:
        self._spent += self._wait.timer.elapsed - self._extension
        if self._time_left > 0:
            super()._timed_out()
        else:  # also if the program was blocked for so long: no retry goes out that late
            internals.set_timeout_task(self, self.ssmSAP.tasks.start(self._no_response()))

    @property
    def _time_left(self) -> float:
        segmented = self.state == appservice.SEGMENTED_REQUEST
        msecs = max(self.apduTimeout, self.segmentTimeout if segmented else 0)
        return float((self.numberOfApduRetries + 1) * msecs / 1000 - self._spent)

    def _send_options(self, *, send_after_end: bool) -> SendOptions:
        return SendOptions(self._wait, max(0, self._time_left), send_after_end=send_after_end)

    def _lost(self, outcome: Outcome) -> None:
        closed = outcome in (Outcome.CLOSED, Outcome.WITHDRAWN)
        self.stop_timer()
        ending = self._send_failed(NetworkDown()) if closed else self._no_response()
        internals.set_timeout_task(self, self.ssmSAP.tasks.start(ending))

    async def _send_failed(self, error: Exception) -> None:
        if not isinstance(error, CommuncationError) and self._future is not None:
            self.give_up()
            if not self._future.done():
                self._future.set_exception(error)
        elif self.may_have_left or not isinstance(error, CommuncationError):
            await self._no_response()
        else:
            self.give_up()
            code = error.errorCode
            await self.response(communication_error(self.segmentAPDU, code, NotSentError))

    async def _no_response(self) -> None:
        await self.response(self.abort(AbortReason.noResponse))

    def abort(self, reason: int) -> AbortPDU:
        abort = super().abort(reason)
        if reason == AbortReason.noResponse and self._wait.nothing_sent:
            abort = NotSentAbort(False, self.invokeID, reason)
            abort.add_note("It was not sent: we are not in the ring, or the peer was not found.")
        elif reason == AbortReason.noResponse and self._got_wrong_answer:
            abort.add_note("answers, but only about something else")
        return abort


class ServerTransaction(_Transaction, ServerSSM):  # type: ignore[misc]
    _HEADER, _RECEIVING = 3, appservice.SEGMENTED_REQUEST

    def __init__(self, sap: Any, client: Address, invoke_id: int, first: bytes) -> None:
        """`first` is the request's APDU, or its first segment."""
        super().__init__(sap, client)
        self.invokeID = invoke_id
        self.first = client.request_octets = first  # bacpypes3 answers to this same object
        self._heard_at = asyncio.get_running_loop().time()
        self.served: Any = None
        """The request, once it is whole and decoded."""

    async def indication(self, apdu: APDU) -> None:
        arrival = apdu.pduUserData
        now = asyncio.get_running_loop().time()
        self._heard_at = arrival.time if isinstance(arrival, Arrival) else now
        if isinstance(apdu, ConfirmedRequestPDU):
            self._priority = apdu.pduNetworkPriority
            if self.state == appservice.SEGMENTED_RESPONSE:  # a retry has crossed our first segment
                await self.fill_window(0)
                return
        await super().indication(apdu)

    def is_continued_by(self, data: bytes, segment: int) -> bool:
        """True for a retry or a further segment. A restarted client may ask something else."""
        if self.state == appservice.SEGMENTED_RESPONSE:
            return data == self.first and not self.initialSequenceNumber
        return data == self.first or not self.is_first(segment)

    async def request(self, apdu: APDU) -> None:
        """Hand a whole request to the application. bacpypes3 ignores one that it cannot read."""
        if not isinstance(apdu, ConfirmedRequestPDU):
            await super().request(apdu)
            return
        try:
            request = _decode(apdu)
        except RejectException as error:
            await self.reject(error.rejectReason)
            return
        port = ObjectIdentifier(("network-port", self.pdu_address.asked_at.port_id))
        device = self.ssmSAP.device_object.objectIdentifier
        _resolve_wildcards(request, {ANY_DEVICE: device, _ANY_PORT: port})
        request.pduSource, request.pduDestination = self.pdu_address, None
        self.served = request
        try:
            await self.ssmSAP.sap_request(request)
        except ErrorRejectAbortNack as error:  # no Exception, so the application lets it through
            if self.state == appservice.AWAIT_RESPONSE:
                await self.confirmation(error_answer(request, error).encode())

    async def reject(self, reason: str) -> None:
        await self.confirmation(RejectPDU(self.invokeID, reason))

    async def response(self, apdu: APDU) -> None:
        if isinstance(apdu, AbortPDU):
            apdu.apduSrv = True  # the application leaves it unset, and no client would know it
        await self._send(super().response(self._labelled(apdu)), vital=False)

    def _send_options(self, *, send_after_end: bool) -> SendOptions:
        """A request does not say how long its client waits, so we go by our own timeouts."""
        seconds = self._allowing_for_turns(self.apduTimeout)
        if self.state == self._RECEIVING or self.initialSequenceNumber:
            seconds = max(
                seconds, _RECEIVER_TIMEOUTS * self._allowing_for_turns(self.segmentTimeout)
            )
        else:  # when its retries are over, the client may use the invoke ID again
            seconds = min(seconds, (self.numberOfApduRetries + 1) * self.apduTimeout / 1000)
        deadline = self._heard_at + seconds
        return SendOptions(self._wait, deadline=deadline, send_after_end=send_after_end)

    def _lost(self, outcome: Outcome) -> None:
        if self.state != appservice.AWAIT_RESPONSE:
            self.give_up()

    async def _send_failed(self, error: Exception) -> None:
        self.give_up()


def communication_error(about: APDU, code: str, kind: type[Error] = Error) -> Error:
    """For our own application, as if from the server."""
    return kind(
        source=about.pduSource,
        service_choice=about.apduService,
        invoke_id=about.apduInvokeID,
        errorClass="communication",
        errorCode=code,
    )


def _decode(apdu: APDU) -> Any:
    """Raises the reason for a Reject (Clause 18.9)."""
    if (service := confirmed_request_types.get(apdu.apduService)) is None:
        raise UnrecognizedService
    tags = None
    try:
        tags = TagList.decode(apdu)
        request = Sequence.decode(tags, class_=service)
    except RejectException:
        raise
    except Exception as error:  # bacpypes3 has no one type for what it cannot decode
        ran_out = isinstance(error, AttributeError) and tags is not None and tags.peek() is None
        raise (MissingRequiredParameter if ran_out else InvalidTag) from error
    if tags.peek() is not None:
        raise TooManyArguments
    request.update(apdu)
    return request


def _reference_in(apdu: APDU) -> list[int]:
    """The numbers under the context tags 0, 1 and 2 with which the service's data begins."""
    data, numbers = apdu.pduData, list[int]()
    for tag in 0x08, 0x18, 0x28:
        if not data or data[0] & 0xF8 != tag or (length := data[0] & 7) > 4:
            break
        numbers.append(int.from_bytes(data[1 : 1 + length]))
        data = data[1 + length :]
    return numbers


def _is_one_list_element(answer: APDU, asked: list[int]) -> bool:
    """True if an answer without an index cannot be a whole Object_List, which has the device."""
    value = bytes(answer.pduData[7:])
    if asked[1] != _OBJECT_LIST or answer.apduSeg or len(value) not in range(4, 8):
        return False
    if asked[2] == 0:
        return value[1] >> 4 == int(TagNumber.unsigned)
    return asked[2] == 1 or int.from_bytes(value[2:6]) >> 22 != int(ObjectType.device)


def _resolve_wildcards(request: Any, meanings: dict[ObjectIdentifier, ObjectIdentifier]) -> None:
    """Tools ask a station for its device or port by the number 4194303 (Clause 15.5.2)."""
    wanted = [request] if isinstance(request, ReadPropertyRequest) else []
    if isinstance(request, ReadPropertyMultipleRequest):
        wanted = request.listOfReadAccessSpecs
    for each in wanted:
        each.objectIdentifier = meanings.get(each.objectIdentifier, each.objectIdentifier)
