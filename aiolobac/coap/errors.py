"""Why a request failed, as kinds of aiocoap's errors."""

from aiocoap import error

from aiolobac.base.errors import NotSent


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
