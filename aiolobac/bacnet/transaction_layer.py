"""The layer under an application, which makes a transaction of each confirmed request."""

import asyncio
from copy import copy
from functools import partial
from math import inf
from typing import Any
from weakref import WeakSet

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
    UnconfirmedRequestPDU,
    WhoHasRequest,
    WhoIsRequest,
)
from bacpypes3.app import Application
from bacpypes3.pdu import PDU

from aiolobac.bacnet.answer_wait import take_over_timer
from aiolobac.bacnet.errors import error_answer, write_property_multiple
from aiolobac.bacnet.invoke_ids import InvokeIds, Reservation
from aiolobac.bacnet.transactions import (
    ClientTransaction,
    ServerTransaction,
    communication_error,
    is_last_of_answer,
)
from aiolobac.base.drops import DropCounter

MAX_SERVED = 256
"""Requests that an application may be serving at once."""
_ID_RETRY = 0.1
"""Seconds between looks for a free invoke ID, while a server's 256 are all reserved."""


class TransactionLayer(appservice.ApplicationServiceAccessPoint):  # type: ignore[misc]
    """Takes the place of an application's own access point, with its settings and its work."""

    def __init__(self, app: Application, max_apdu: int, drops: DropCounter) -> None:
        self.__dict__.update(vars(app.asap))
        comm.bind(self.serviceElement, self, self.clientPeer)
        app.asap, self._app = self, app
        self.max_apdu = max_apdu
        """The longest that all our links can carry."""
        # Some clients acknowledge only whole windows, while bacpypes3 waits after the first.
        self.proposedWindowSize = 1
        self._timed: WeakSet[Any] = WeakSet()
        self.drops = drops
        self._invoke_ids = InvokeIds()
        handler = getattr(app.do_WritePropertyMultipleRequest, "__func__", None)
        if handler is Application.do_WritePropertyMultipleRequest:  # not the program's own
            app.do_WritePropertyMultipleRequest = partial(write_property_multiple, app)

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
        if (reserved := await self._reserve_id(request, future)) is None:
            return
        transaction = ClientTransaction(self, request, future, reserved)
        self.clientTransactions.append(transaction)
        await transaction.indication(request)

    async def confirmation(self, pdu: PDU) -> None:
        """An APDU from the network."""
        octets = pdu.pduData
        is_request = len(octets) > 2 and octets[0] >> 4 == ConfirmedRequestPDU.pduType
        if not is_request and self._is_late_answer(pdu):
            self.drops["bacnet_stray_answer"] += 1
            return
        if not is_request or self._is_serving(pdu.pduSource, octets[2]):
            await super().confirmation(pdu)
            return
        transaction = ServerTransaction(self, pdu.pduSource, octets[2])
        self.serverTransactions.append(transaction)  # where bacpypes3 will find it
        try:
            if len(self.serverTransactions) > MAX_SERVED:
                await transaction.confirmation(
                    AbortPDU(True, octets[2], AbortReason.outOfResources)
                )
            else:
                await super().confirmation(pdu)
        except ValueError:
            if transaction.state != appservice.IDLE:
                raise
            await transaction.reject("other")  # its header is at fault
        finally:
            if transaction.state == appservice.IDLE:
                transaction.give_up()

    async def sap_response(self, reply: APDU) -> None:
        """The end of a transaction. bacpypes3 gives one that it cannot read to no request."""
        if isinstance(reply, ComplexAckPDU | ErrorPDU) and not isinstance(reply, APCISequence):
            try:
                reply = APCISequence.decode(reply)
            except Exception:  # bacpypes3 has no one type for what it cannot decode
                reply = communication_error(reply, "invalidTag")
        await self.serviceElement.confirmation(reply)

    async def sap_confirmation(self, answer: APDU) -> None:
        """An answer from the application, which gives every service the plain form of Error."""
        if isinstance(answer, Error):
            for each in self.serverTransactions:
                key = each.invokeID, each.pdu_address
                if each.served is not None and key == (answer.apduInvokeID, answer.pduDestination):
                    answer = error_answer(each.served, answer)
        await super().sap_confirmation(answer)

    async def _reserve_id(
        self, request: APDU, future: asyncio.Future[Any] | None
    ) -> Reservation | None:
        """None if the caller has given up, or has been told that no ID became free."""
        loop, device, server = (
            asyncio.get_running_loop(),
            self.device_object,
            request.pduDestination,
        )
        deadline = loop.time() + (device.numberOfApduRetries + 1) * device.apduTimeout / 1000
        while future is None or not future.done():
            if reserved := self._invoke_ids.reserve(server, request.apduInvokeID, loop.time()):
                return reserved
            if loop.time() >= deadline:
                abort = AbortPDU(False, request.apduInvokeID, AbortReason.noResponse, source=server)
                abort.add_note("It was not sent: 256 earlier requests may still be answered.")
                await self.sap_response(abort)
                break
            await asyncio.sleep(_ID_RETRY)
        return None

    def _is_late_answer(self, pdu: PDU) -> bool:
        """True if it answers a request that has ended. That may free the request's ID."""
        apdu = APDU.decode(PDU(bytes(pdu.pduData)))
        if isinstance(apdu, UnconfirmedRequestPDU) or not getattr(apdu, "apduSrv", True):
            return False
        reserved = self._invoke_ids.find(pdu.pduSource, apdu.apduInvokeID)
        if reserved is not None and reserved.until == inf:
            return False
        if reserved is not None and is_last_of_answer(apdu):
            reserved.answered()
        return True

    def _is_serving(self, client: Any, invoke_id: int) -> bool:
        for transaction in self.serverTransactions:
            if transaction.invokeID == invoke_id and transaction.pdu_address == client:
                if transaction.state != appservice.SEGMENTED_RESPONSE:
                    return True
                # The client has not seen our segments, or has gone on to another request.
                transaction.set_state(appservice.ABORTED)
                break
        return False

    def _future_of(self, request: APDU) -> asyncio.Future[Any] | None:
        """What the caller awaits, and cancels when it gives up."""
        pending = self._app._requests.get(request.pduDestination, ())
        return next((future for each, future in pending if each is request), None)

    def _time_from_departure(self, request: APDU) -> None:
        name = "who_is" if isinstance(request, WhoIsRequest) else "who_has"
        limits = request if isinstance(request, WhoIsRequest) else request.limits
        wanted = [
            getattr(limits, f"deviceInstanceRange{end}Limit", None) for end in ("Low", "High")
        ]
        for search in getattr(self._app, f"_{name}_futures", ()):
            if search not in self._timed and [search.low_limit, search.high_limit] == wanted:
                self._timed.add(search)
                request.pduUserData = take_over_timer(search, name, f"{name}_timeout_handle")
                return
