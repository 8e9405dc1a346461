"""The exceptions that a program can catch."""

from copy import copy


class LobacError(Exception):
    """The base of every exception that aiolobac defines."""


class SettingsError(LobacError, ValueError):
    """A setting is wrong. The message names it and fits on one line."""


class ClosedError(LobacError, OSError):
    """This program has closed the node or endpoint that it tried to use."""


class LinkError(LobacError, OSError):
    """The link has failed under us and will not come back."""


class PortError(LinkError):
    """The port cannot be opened, or is lost."""


class AddressConflictError(LinkError):
    """Another station uses our MAC address."""


class DetectionError(LinkError):
    """`baud="auto"` or `mac="auto"` did not settle."""


class NotSent(LobacError, TimeoutError):
    """A request's time ran out in our own queue. Nothing of it has left, and nothing will."""


def fresh(error: Exception) -> Exception:
    """A copy to raise, since one exception raised again and again gathers tracebacks for ever."""
    try:
        twin = copy(error)
    except TypeError:
        return error.with_traceback(None)
    twin.__cause__ = error.__cause__
    return twin


def first_error(error: Exception) -> Exception:
    """The error itself, or the first one of a task group. The others follow from that one."""
    return first_error(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error
