"""The exceptions that a program can catch."""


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
