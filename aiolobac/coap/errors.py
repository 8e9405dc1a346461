"""How a request fails, in aiocoap's kinds of error."""

from aiocoap import error


class PartlySent(error.ConRetransmitsExceeded):  # type: ignore[misc]
    """A message's time ran out in our own queue. Something of its request may have been sent."""

    def __str__(self) -> str:
        return f"the request may have arrived, but its exchange could not go on: {self.args[0]}"


class NotSent(PartlySent):
    """Nothing of the request has left, and nothing will."""

    def __str__(self) -> str:
        return f"the request was not sent: {self.args[0]}"


def network_error(cause: Exception) -> Exception:
    failure: Exception = error.NetworkError(str(cause))
    failure.__cause__ = cause
    return failure
