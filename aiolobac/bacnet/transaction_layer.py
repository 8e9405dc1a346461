"""The layer under an application, which makes a transaction of each confirmed request."""

import asyncio
from collections import deque
from collections.abc import Callable
from copy import copy
from functools import partial
from math import inf
from typing import Any
from weakref import WeakKeyDictionary

from bacpypes3 import appservice, comm
from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    AbortReason,
    APCISequence,
    ComplexAckPDU,
    ConfirmedRequestPDU,
    Error,
    ErrorPDU,
    WhoHasRequest,
    WhoIsRequest,
)
from bacpypes3.app import Application
from bacpypes3.pdu import PDU, Address, LocalStation

from aiolobac.bacnet import internals
from aiolobac.bacnet.answer_wait import AnswerWait, SendOptions
from aiolobac.bacnet.errors import NotSentAbort, error_answer, write_property_multiple
from aiolobac.bacnet.invoke_ids import ID_COUNT, InvokeIds, Reservation
from aiolobac.bacnet.link import BacnetLink
from aiolobac.bacnet.network_types import RejectReason
from aiolobac.bacnet.transactions import ClientTransaction, ServerTransaction, communication_error
from aiolobac.base.drops import Dropped
from aiolobac.link.health import Part
from aiolobac.link.tasks import TaskScope
from aiolobac.mstp.npdu import ApduHeader, ApduType, Npdu, decode_apdu_header
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_SERVED = 256
"""Requests that an application may be serving at once."""
MAX_DEFERRED = 16384
"""Requests to one server that may wait because 256 others are outstanding."""
MAX_ALLOWANCE = 60.0
"""Seconds to which a slow ring can lengthen a timeout."""
_ID_RETRY = 0.1
"""Seconds between looks for a free invoke ID, while a server's 256 are all reserved."""
_ROUTER_ERRORS: dict[int, str] = {
    RejectReason.NO_ROUTE: "notRouterToDnet",
    RejectReason.BUSY: "routerBusy",
    RejectReason.TOO_LONG: "messageTooLong",
    RejectReason.SECURITY: "securityError",
    RejectReason.BAD_ADDRESS: "addressingError",
}

_invoke_ids: WeakKeyDictionary[Node, InvokeIds] = WeakKeyDictionary()
"""Answers go to the node's address, so its reservations outlast each application."""


class TransactionLayer(appservice.ApplicationServiceAccessPoint):  # type: ignore[misc]
    """Takes the place of an application's own access point, with its settings and its work."""

    def __init__(
        self, app: Application, node: Node, part: Part, round_trip: Callable[[], float]
    ) -> None:
        self.__dict__.update(vars(app.asap))
        comm.bind(self.serviceElement, self)
        app.asap, self._app, self._round_trip = self, app, round_trip
        self.max_apdu = BacnetLink.max_apdu
        """The longest that all our links can carry."""
        # Some clients acknowledge only whole windows, while bacpypes3 waits after the first.
        self.proposedWindowSize = 1
        # While a request is being served, its retries must not start the service again.
        self.applicationTimeout = max(app.asap.applicationTimeout, 1000 * self._total_timeout)
        self.drops = NodeAccess(node).drops
        self.tasks = TaskScope(part.log_error)
        """They only tell a caller how its request ended, so they run also after `app.close()`."""
        self._invoke_ids = _invoke_ids.setdefault(node, InvokeIds())
        if app.next_invoke_id == 0:  # where the last program at this address may have begun too
            app.next_invoke_id = NodeAccess(node).new_random().randrange(ID_COUNT)
        self._deferred: dict[Address, deque[tuple[APDU, asyncio.Future[Any]]]] = {}
        self._request_now, app.request = app.request, self._request_or_defer
        handler = getattr(app.do_WritePropertyMultipleRequest, "__func__", None)
        if handler is Application.do_WritePropertyMultipleRequest:  # not the program's own
            app.do_WritePropertyMultipleRequest = partial(write_property_multiple, app)

    def allowance(self) -> float:
        """Seconds that a peer may need to answer, when it has to wait for the token."""
        return min(self._round_trip(), MAX_ALLOWANCE)

    def unconfirmed_options(self, npdu: Npdu, *, is_broadcast: bool) -> SendOptions | None:
        """Out of the ring it goes stale as a request would, unless it only tells all who we are."""
        if is_broadcast and npdu.is_announcement:
            return None
        wait = AnswerWait(lambda: None, lambda outcome: None)
        return SendOptions(wait, self._total_timeout, send_after_end=True)

    def network_rejected(self, network: int, reason: int) -> None:
        """End the requests that a router's Reject is about. It names only their network."""
        sent = [
            each
            for each in self.clientTransactions
            if isinstance(each, ClientTransaction)
            and each.pdu_address.addrNet == network
            and each.may_have_left
        ]
        if reason == RejectReason.TOO_LONG:
            sent = sorted(sent, key=lambda each: -each.size)[:1]
        elif reason not in (RejectReason.NO_ROUTE, RejectReason.BUSY):
            one_server = len({each.pdu_address for each in sent}) == 1
            sent = sent[:1] if one_server and reason != RejectReason.UNKNOWN_TYPE else []
        for transaction in sent:
            transaction.rejected_by_router(_ROUTER_ERRORS.get(reason, "other"))

    @property
    def _total_timeout(self) -> float:
        device = self.device_object
        return float((device.numberOfApduRetries + 1) * device.apduTimeout / 1000)

    def _request_or_defer(self, apdu: APDU, *args: Any, **kwargs: Any) -> Any:
        """With 256 requests outstanding to one server, bacpypes3 looks for a free ID for ever."""
        if not isinstance(apdu, ConfirmedRequestPDU):
            return self._request_now(apdu, *args, **kwargs)
        server = apdu.pduDestination
        if server not in self._deferred and self._has_room(server):
            return self._request_now(apdu, *args, **kwargs)
        future = asyncio.get_running_loop().create_future()
        if server not in self._deferred:
            self._deferred[server] = deque()
            self.tasks.start(self._send_deferred(server))
        if len(self._deferred[server]) < MAX_DEFERRED:
            self._deferred[server].append((apdu, future))
        else:
            reason = f"{MAX_DEFERRED} requests to that device are waiting already"
            future.set_exception(_not_sent(apdu, AbortReason.outOfResources, reason))
        return future

    def _has_room(self, server: Address) -> bool:
        return len(internals.pending_requests(self._app, server)) < ID_COUNT

    async def _send_deferred(self, server: Address) -> None:
        deferred = self._deferred[server]
        try:
            while deferred:
                while not self._has_room(server):
                    pending = [each for _, each in internals.pending_requests(self._app, server)]
                    await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
                apdu, future = deferred.popleft()
                if not future.done():
                    _chain(self._request_now(apdu), future)
        finally:
            for _, future in self._deferred.pop(server):
                future.cancel()

    async def sap_indication(self, apdu: APDU) -> None:
        """A request from the application."""
        if isinstance(apdu, WhoIsRequest | WhoHasRequest):
            self._time_from_departure(apdu)
        if not isinstance(apdu, ConfirmedRequestPDU) or self.dccEnableDisable != "enable":
            await super().sap_indication(apdu)
            return
        future = self._future_of(apdu)
        if future is not None and future.done():
            return
        try:
            request = apdu.encode() if isinstance(apdu, APCISequence) else copy(apdu)
        except Exception as error:  # in this task, it would reach nobody
            if future is None:
                raise
            future.set_exception(error)
            return
        server = self._as_answers_name(request.pduDestination)
        if (reserved := await self._reserve_id(request, server, future)) is None:
            return
        transaction = ClientTransaction(self, request, server, future, reserved)
        self.clientTransactions.append(transaction)
        await transaction.indication(request)

    async def confirmation(self, pdu: PDU) -> None:
        """An APDU from the network."""
        header = decode_apdu_header(bytes(pdu.pduData[:4]))
        if header and not header.from_client and self._is_late_answer(pdu.pduSource, header):
            raise Dropped("bacnet_stray_answer")
        self._refuse_if_stale(pdu)
        is_request = header is not None and header.type is ApduType.CONFIRMED_REQUEST
        if header is None or not is_request or self._is_serving(pdu, header):
            await super().confirmation(pdu)
            return
        transaction = ServerTransaction(self, pdu.pduSource, header.invoke_id, bytes(pdu.pduData))
        self.serverTransactions.append(transaction)  # where bacpypes3 will find it
        try:
            if len(self.serverTransactions) > MAX_SERVED or header.segment:
                # bacpypes3 would take a later segment for the first, as after a restart.
                reason = "invalidApduInThisState" if header.segment else "outOfResources"
                await transaction.confirmation(AbortPDU(True, header.invoke_id, reason))
            else:
                await super().confirmation(pdu)
        except ValueError:
            if transaction.state != appservice.IDLE:
                raise
            await transaction.reject("other")  # its header is at fault
        finally:
            if transaction.state == appservice.IDLE:
                transaction.give_up()

    def _refuse_if_stale(self, pdu: PDU) -> None:
        """After a freeze, the sender of a request has given it up, and may have sent another."""
        age = asyncio.get_running_loop().time() - pdu.pduUserData.time
        kind, npdu = pdu.pduData[0] >> 4, Npdu(bytes(pdu.pduData[:2]))
        if kind == ApduType.CONFIRMED_REQUEST:
            limit = self.device_object.apduTimeout / 1000
        elif kind == ApduType.UNCONFIRMED_REQUEST and not npdu.is_announcement:
            limit = self._total_timeout
        else:
            return
        if age > limit:
            raise Dropped("bacnet_stale_request")

    async def sap_response(self, reply: APDU) -> None:
        """The end of a transaction. bacpypes3 gives one that it cannot read to no request."""
        if isinstance(reply, ComplexAckPDU | ErrorPDU) and not isinstance(reply, APCISequence):
            try:
                reply = APCISequence.decode(reply)
            except Exception:  # bacpypes3 has no one type for what it cannot decode
                reply = communication_error(reply, "invalidTag")
            if (cause := getattr(reply, "errorType", None)) is not None:
                # bacpypes3 can print an Error of a longer form only if it has these two.
                vars(reply).update(errorClass=cause.errorClass, errorCode=cause.errorCode)
        await self.serviceElement.confirmation(reply)

    async def sap_confirmation(self, answer: APDU) -> None:
        """An answer from the application, which gives every service the plain form of Error."""
        if (serving := self._serving(answer.pduDestination, answer.apduInvokeID)) is None:
            return
        if getattr(answer.pduDestination, "request_octets", serving.first) != serving.first:
            self.drops["bacnet_stale"] += 1  # the client now uses the ID for another request
            return
        if isinstance(answer, Error) and serving.served is not None:
            answer = error_answer(serving.served, answer)
        await super().sap_confirmation(answer)

    def _as_answers_name(self, server: Address) -> Address:
        """Stations of the first link have no network number, though a program may give it."""
        if server.is_remotestation and server.addrNet == self.clientPeer.local_adapter.adapterNet:
            return LocalStation(server.addrAddr)
        return server

    async def _reserve_id(
        self, request: APDU, server: Address, future: asyncio.Future[Any] | None
    ) -> Reservation | None:
        """None if the caller has given up, or has been told that no ID became free."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._total_timeout
        while future is None or not future.done():
            if reserved := self._invoke_ids.reserve(server, request.apduInvokeID, loop.time()):
                return reserved
            if loop.time() >= deadline:
                reason = "256 earlier requests may still be answered"
                await self.sap_response(_not_sent(request, AbortReason.noResponse, reason))
                break
            await asyncio.sleep(_ID_RETRY)
        return None

    def _is_late_answer(self, server: Address, header: ApduHeader) -> bool:
        """True if it answers a request that has ended. That may free the request's ID."""
        reserved = self._invoke_ids.find(server, header.invoke_id)
        if reserved is not None and reserved.until == inf:
            return False
        if reserved is not None and header.ends_answer:
            reserved.answered()
        return True

    def _is_serving(self, pdu: PDU, header: ApduHeader) -> bool:
        """False for a new request, which ends an earlier one that has the same ID."""
        if (serving := self._serving(pdu.pduSource, header.invoke_id)) is not None:
            if serving.is_continued_by(bytes(pdu.pduData), header.segment):
                return True
            serving.give_up()
        return False

    def _serving(self, client: Address, invoke_id: int) -> Any:
        same_id = (each for each in self.serverTransactions if each.invokeID == invoke_id)
        return next((each for each in same_id if each.pdu_address == client), None)

    def _future_of(self, request: APDU) -> asyncio.Future[Any] | None:
        """What the caller awaits, and cancels when it gives up."""
        pending = internals.pending_requests(self._app, request.pduDestination)
        return next((future for each, future in pending if each is request), None)

    def _time_from_departure(self, request: APDU) -> None:
        name = "who_is" if isinstance(request, WhoIsRequest) else "who_has"
        limits = request if isinstance(request, WhoIsRequest) else request.limits
        wanted = [
            getattr(limits, f"deviceInstanceRange{end}Limit", None) for end in ("Low", "High")
        ]
        request.pduUserData = internals.device_search_options(self._app, name, wanted)


def _not_sent(request: APDU, reason: int, why: str) -> NotSentAbort:
    abort = NotSentAbort(False, request.apduInvokeID, reason)
    abort.pduSource = request.pduDestination
    abort.add_note(f"It was not sent: {why}.")
    return abort


def _chain(inner: asyncio.Future[Any], outer: asyncio.Future[Any]) -> None:
    """Give `outer` the result of `inner`. Cancelling either cancels the other."""

    def finish(_: object) -> None:
        if inner.cancelled():
            outer.cancel()
        elif (error := inner.exception()) is not None and not outer.done():
            outer.set_exception(error)
        elif not outer.done():
            outer.set_result(inner.result())

    inner.add_done_callback(finish)
    outer.add_done_callback(lambda _: inner.cancel())
