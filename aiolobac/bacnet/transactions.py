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
    ConfirmedRequestPDU,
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
from bacpypes3.primitivedata import ObjectIdentifier, TagList

from aiolobac.bacnet.answer_wait import AnswerWait, Arrival, SendOptions
from aiolobac.bacnet.errors import ANY_DEVICE, error_answer
from aiolobac.bacnet.invoke_ids import Reservation
from aiolobac.base.backlog import Outcome

_SEGMENT_FIELDS = 2  # the sequence number and the window size
MIN_ID_HOLD = 30.0
"""Seconds, at least, for which the invoke ID of an unanswered request is not used again."""
_RECEIVER_TIMEOUTS = 4
"""A receiver of segments waits 4 x Tseg, so that the sender's repeats can reach it."""


class _Transaction(appservice.SSM):  # type: ignore[misc]
    actualWindowSize: int | None  # noqa: N815
    _HEADER: int
    """Of the unsegmented APDU that this side may have to cut."""
    _RECEIVING: int
    """The state in which it receives segments."""

    def __init__(self, sap: Any, peer: Address) -> None:
        self._wait = AnswerWait(self._timed_out, self._unsent)
        self._priority = 0
        super().__init__(sap, peer)

    def _timed_out(self) -> None:
        self.timer_expired()

    def _unsent(self, outcome: Outcome) -> None:
        raise NotImplementedError

    def _send_options(self, *, outlives: bool) -> SendOptions:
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

    def start_timer(self, msecs: int) -> None:
        factor = _RECEIVER_TIMEOUTS if self.state == self._RECEIVING else 1
        self._wait.start(factor * msecs / 1000)

    def stop_timer(self) -> None:
        self._wait.start(None)
        # bacpypes3 cancels even the task that has called this, which is then never to end.
        if self._timer_expired_request not in (None, asyncio.current_task()):
            self._timer_expired_request.cancel()

    def set_state(self, state: int, msecs: int = 0) -> None:
        super().set_state(state, msecs)
        if state in (appservice.COMPLETED, appservice.ABORTED):
            self._wait.end()

    def give_up(self) -> None:
        """End without a word, and withdraw what waits."""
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
        apdu.pduUserData = self._send_options(outlives=not apdu.pduExpectingReply)
        return apdu

    async def _send(self, sending: Coroutine[Any, Any, None], *, vital: bool = True) -> None:
        with self._wait.held():
            try:
                await sending
            except Exception as error:  # in a task of bacpypes3's, it would reach nobody
                if vital and not self._wait.ended:
                    await self._send_failed(error)


class ClientTransaction(_Transaction, ClientSSM):  # type: ignore[misc]
    _HEADER, _RECEIVING = 4, appservice.SEGMENTED_CONFIRMATION

    def __init__(
        self, sap: Any, request: APDU, future: asyncio.Future[Any] | None, reserved: Reservation
    ) -> None:
        super().__init__(sap, request.pduDestination)
        self._reserved, self._service = reserved, request.apduService
        self._application_id = request.apduInvokeID
        """The invoke ID by which the application knows the request. The wire's may differ."""
        self.invokeID = request.apduInvokeID = reserved.invoke_id
        self._wait.on_nothing_sent = lambda: reserved.keep_until(-inf)
        self._priority, self._future = request.pduNetworkPriority, future
        self._spent = 0.0
        """Seconds waited for answers in vain, since the last that came."""
        if future is not None:
            future.add_done_callback(lambda _: self.give_up())

    async def request(self, apdu: APDU) -> None:
        if isinstance(apdu, ConfirmedRequestPDU) and not (apdu.apduSeg and apdu.apduSeq):
            self._reserved.answers_due += 1
        await self._send(super().request(self._labelled(apdu)), vital=apdu.pduExpectingReply)
        if not self._wait.messages_queued and not self._wait.ended:
            self._wait.may_have_left = True  # by a link of bacpypes3's, which has no queue

    async def confirmation(self, apdu: APDU) -> None:
        service = getattr(apdu, "apduService", self._service)  # Reject and Abort name none
        if not self._wait.has_begun or service != self._service:
            self.ssmSAP.drops["bacnet_stray_answer"] += 1
            return
        self._spent = 0.0
        if is_last_of_answer(apdu):
            self._reserved.answered()
        await super().confirmation(apdu)

    async def response(self, apdu: APDU) -> None:
        apdu.apduInvokeID = self._application_id
        if self._future is None or not self._future.done():
            await super().response(apdu)

    def set_state(self, state: int, msecs: int = 0) -> None:
        if state in (appservice.COMPLETED, appservice.ABORTED):
            hold = max(MIN_ID_HOLD, 2 * (self.numberOfApduRetries + 1) * self.apduTimeout / 1000)
            self._reserved.keep_until(asyncio.get_running_loop().time() + hold)
        self._wait.withdraw()
        super().set_state(state, msecs)

    def _timed_out(self) -> None:
        self._spent += self._wait.elapsed
        if self._time_left > 0:
            super()._timed_out()
        else:  # also if the program was blocked for so long: no retry goes out that late
            self._timer_expired_request = asyncio.create_task(self._no_response())

    @property
    def _time_left(self) -> float:
        segmented = self.state == appservice.SEGMENTED_REQUEST
        msecs = max(self.apduTimeout, self.segmentTimeout if segmented else 0)
        return float((self.numberOfApduRetries + 1) * msecs / 1000 - self._spent)

    def _send_options(self, *, outlives: bool) -> SendOptions:
        return SendOptions(self._wait, patience=max(0, self._time_left), outlives=outlives)

    def _unsent(self, outcome: Outcome) -> None:
        closed = outcome in (Outcome.CLOSED, Outcome.WITHDRAWN)
        self.stop_timer()
        self._timer_expired_request = asyncio.create_task(
            self._send_failed(NetworkDown()) if closed else self._no_response()
        )

    async def _send_failed(self, error: Exception) -> None:
        if not isinstance(error, CommuncationError) and self._future is not None:
            self.give_up()
            if not self._future.done():
                self._future.set_exception(error)
        elif self._wait.may_have_left or not isinstance(error, CommuncationError):
            await self._no_response()
        else:
            self.give_up()
            await self.response(communication_error(self.segmentAPDU, error.errorCode))

    async def _no_response(self) -> None:
        abort = self.abort(AbortReason.noResponse)
        if not self._wait.may_have_left:
            abort.add_note("It was not sent: we are not in the ring, or the peer was not found.")
        await self.response(abort)


class ServerTransaction(_Transaction, ServerSSM):  # type: ignore[misc]
    _HEADER, _RECEIVING = 3, appservice.SEGMENTED_REQUEST

    def __init__(self, sap: Any, client: Address, invoke_id: int) -> None:
        super().__init__(sap, client)
        self.invokeID = invoke_id
        self._heard_at = asyncio.get_running_loop().time()
        self.served: Any = None
        """The request, once it is whole and decoded."""

    async def indication(self, apdu: APDU) -> None:
        arrival = apdu.pduUserData
        now = asyncio.get_running_loop().time()
        self._heard_at = arrival.time if isinstance(arrival, Arrival) else now
        if isinstance(apdu, ConfirmedRequestPDU):
            self._priority = apdu.pduNetworkPriority
        await super().indication(apdu)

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
        _resolve_wildcard(request, self.ssmSAP.device_object.objectIdentifier)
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

    def _send_options(self, *, outlives: bool) -> SendOptions:
        # A request does not say how long its client waits, so we go by our own timeouts.
        midway = self.state == self._RECEIVING or self.initialSequenceNumber
        msecs = max(self.apduTimeout, _RECEIVER_TIMEOUTS * self.segmentTimeout if midway else 0)
        return SendOptions(self._wait, expires=self._heard_at + msecs / 1000, outlives=outlives)

    def _unsent(self, outcome: Outcome) -> None:
        if self.state != appservice.AWAIT_RESPONSE:
            self.give_up()

    async def _send_failed(self, error: Exception) -> None:
        self.give_up()


def is_last_of_answer(apdu: APDU) -> bool:
    """True if the server sends nothing more for this copy of the request."""
    return not (isinstance(apdu, SegmentAckPDU) or getattr(apdu, "apduMor", False))


def communication_error(about: APDU, code: str) -> Error:
    """For our own application, as if from the server."""
    return Error(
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


def _resolve_wildcard(request: Any, device: ObjectIdentifier) -> None:
    """Tools ask a station for its device by this number (Clause 15.5.2), which bacpypes3 misses."""
    wanted = [request] if isinstance(request, ReadPropertyRequest) else []
    if isinstance(request, ReadPropertyMultipleRequest):
        wanted = request.listOfReadAccessSpecs
    for each in wanted:
        if each.objectIdentifier == ANY_DEVICE:
            each.objectIdentifier = device
