"""How commands end, also when an extra that they need is not installed."""

from enum import IntEnum
from importlib import import_module
from types import ModuleType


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


def load_client(protocol: str) -> ModuleType:
    """The module that does the work of the `coap` or `bacnet` commands, if its extra is there."""
    try:
        import_module(f"aiolobac.{protocol}")
    except ModuleNotFoundError as error:  # its message names the extra to install
        raise CommandError(str(error)) from None
    return import_module(f"aiolobac_apps.{protocol}.client")
