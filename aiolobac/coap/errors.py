"""Why a request failed, as kinds of aiocoap's errors."""

from aiocoap import Message, error

from aiolobac.base.errors import LobacError, NotSent


class KeyFolderError(LobacError):
    """A key folder or a public key cannot be read, or cannot be changed as asked."""


class NotTrusted(LobacError, error.Error):  # type: ignore[misc]
    """The device has proved its name, but does not accept our key."""

    device = ""
    """The device's name."""


class UnknownDevice(LobacError, error.Error):  # type: ignore[misc]
    """We trust no key for this device, or it cannot prove that it has that key."""


class NoAnswer(LobacError, error.TimeoutError):  # type: ignore[misc]
    """No answer came that we can believe. The request may have been carried out."""

    __str__ = Exception.__str__  # aiocoap's own prints only the name of the class


class ResponseError(LobacError, error.ResponseWrappingError):  # type: ignore[misc]
    """The device answered with an error code."""

    def __init__(self, uri: str, response: Message) -> None:
        reason = response.payload[:200].decode(errors="replace")
        Exception.__init__(self, f"{uri}: {response.code}{': ' if reason else ''}{reason}")
        self.response = self.coapmessage = response
        self.code = response.code


class RequestNotSent(error.ConRetransmitsExceeded, NotSent):  # type: ignore[misc]
    """Nothing of the request has left, and nothing will. Programs catch `aiolobac.NotSent`."""

    def __str__(self) -> str:
        return f"the request was not sent: {self.args[0]}"


class PartlySent(error.ConRetransmitsExceeded):  # type: ignore[misc]
    """A retransmission or a later block could not leave in time. Earlier messages did leave."""

    def __str__(self) -> str:
        return f"the request may have arrived, but its exchange could not go on: {self.args[0]}"


def network_error(cause: Exception) -> Exception:
    failure: Exception = error.NetworkError(str(cause))
    failure.__cause__ = cause
    return failure
