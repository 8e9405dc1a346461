"""How commands end."""

from enum import IntEnum


class ExitCode(IntEnum):
    OK = 0
    FAILURE = 1
    """The port, the file or the peer failed."""
    USAGE = 2
    """The command line or a setting is wrong."""


class CommandError(Exception):
    """Ends the command with this one line, and `ExitCode.FAILURE`."""


class Stopped(KeyboardInterrupt):
    """SIGINT or SIGTERM has ended a command before it was done."""

    def __init__(self, signal_number: int) -> None:
        self.exit_code = 128 + signal_number
