"""A client's confirmed requests: one answer or one clear error for each."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bacpypes3.apdu import (
    AbortPDU,
    AbortReason,
    ErrorPDU,
    ErrorRejectAbortNack,
    IAmRequest,
    SimpleAckPDU,
)
from bacpypes3.app import Application
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import Address

from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.base.errors import LobacError, NotSent

SILENT = "no answer"
_NO_ROUTE = ("unknown-route", "not-router-to-dnet")
_TOO_LONG = ("segmentation-not-supported", "buffer-overflow", "apdu-too-long", "message-too-long")
_TEMPORARY = (
    "application-exceeded-reply-time", "busy", "configuration-in-progress", "device-busy",
    "insufficient-resources", "operational-problem", "other", "out-of-resources",
    "preempted-by-higher-priority-task", "router-busy", "timeout", "tsm-timeout",
)  # fmt: skip


class RequestError(LobacError):
    """A device did not do what it was asked."""

    def __init__(self, message: str, reason: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason or message
        """The cause alone. For a refusal it is the standard's name, such as `unknown-object`."""


class NoAnswer(RequestError):
    """Nothing came back, so a write may or may not have been carried out."""


class Refused(RequestError):
    """The answer was an Error, a Reject or an Abort, or made no sense."""

    @property
    def too_long(self) -> bool:
        return self._cause in _TOO_LONG

    @property
    def temporary(self) -> bool:
        """True if the device may be busy, so that the same request could succeed later."""
        return self._cause in _TEMPORARY

    @property
    def _cause(self) -> str:
        return self.reason.removeprefix("abort-").removeprefix("reject-")


def describe_address(address: Address) -> str:
    return f"MAC {address}" if address.addrNet is None else f"address {address}"


class Requester(Application):  # type: ignore[misc]
    """An application that is only a client. It is bound so that no request reaches it."""

    on_i_am: Callable[[IAmRequest], None] | None = None
    on_notification: Callable[[Any], None] | None = None

    @classmethod
    def create(cls) -> "Requester":
        device = DeviceObject(objectIdentifier=ANY_DEVICE, objectName="aiolobac")
        requester: Requester = cls.from_object_list([device])
        return requester

    async def ask(self, request: Any, what: str) -> Any:
        """Send a request, and return its acknowledgement. `what` names it in an error message."""
        where = describe_address(request.pduDestination)
        try:
            return await self.request(request)
        except ErrorRejectAbortNack as answer:
            reason = str(answer.errorCode if isinstance(answer, ErrorPDU) else answer)
            if reason in _NO_ROUTE:
                message = f"no router leads to {where}: {reason}"
                raise RequestError(message, reason) from None
            note = getattr(answer, "__notes__", [None])[0]
            if isinstance(answer, NotSent):
                cause = note or f"It was not sent: {reason}."
                raise NotSent(f"could not ask {where} to {what}. {cause}") from None
            if isinstance(answer, AbortPDU) and answer.reason == AbortReason.noResponse:
                raise NoAnswer(f"{where} {note or 'does not answer'}", note or SILENT) from None
            raise Refused(f"{where} cannot {what}: {note or answer}", note or reason) from None

    @contextmanager
    def without_retries(self) -> Iterator[None]:
        device = self.device_object
        usual, device.numberOfApduRetries = device.numberOfApduRetries, 0
        try:
            yield
        finally:
            device.numberOfApduRetries = usual

    async def do_IAmRequest(self, apdu: IAmRequest) -> None:  # noqa: N802
        if self.on_i_am:
            self.on_i_am(apdu)

    async def do_UnconfirmedCOVNotificationRequest(self, apdu: Any) -> None:  # noqa: N802
        if self.on_notification:
            self.on_notification(apdu)

    async def do_ConfirmedCOVNotificationRequest(self, apdu: Any) -> None:  # noqa: N802
        """We never ask for these, but some devices send no other kind."""
        await self.do_UnconfirmedCOVNotificationRequest(apdu)
        await self.response(SimpleAckPDU(context=apdu))
