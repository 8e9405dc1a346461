"""The entry point: runs a subcommand, and turns its end into an exit code and one line."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

import typer
from typer.core import TyperGroup

from aiolobac_apps.commands import build_app
from aiolobac_apps.shell.exits import CommandError, ExitCode, Stopped
from aiolobac_apps.shell.grammar import admit_negatives, group_help
from aiolobac_apps.shell.output import complain


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    handlers = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        return _report(list(sys.argv[1:] if arguments is None else arguments))
    except Stopped as stop:
        return stop.exit_code
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _stop(signal_number: int, _frame: object) -> None:
    raise Stopped(signal_number)


def _report(arguments: list[str]) -> int:
    try:
        _invoke(arguments or ["--help"])
        sys.stdout.flush()
    except typer.Exit as done:
        return done.exit_code
    except typer.TyperException as error:
        complain(" ".join(error.format_message().split()))
        return error.exit_code
    except BrokenPipeError:
        _discard_output()  # the reader has had enough, as `head` does
    except Exception as error:
        return _explain(error)
    return ExitCode.OK


def _invoke(arguments: list[str]) -> None:
    command, name = typer.main.get_command(build_app(arguments[0])), "aiolobac"
    # Groups are stepped over: Typer would import pydantic to parse even their absent options.
    while isinstance(command, TyperGroup) and arguments and arguments[0] in command.commands:
        word, *arguments = arguments
        command, name = command.commands[word], f"{name} {word}"
    if not isinstance(command, TyperGroup):
        group_help(command)
        arguments = admit_negatives(command, arguments)
    # Not through the command's `main`, which has its own ideas about signals and pipes.
    with command.make_context(
        name, arguments, help_option_names=["-h", "--help"], max_content_width=100
    ) as context:
        command.invoke(context)


def _explain(error: BaseException) -> int:
    """Name an error that a user can cause. Any other is our bug, and keeps its traceback."""
    from aiolobac.base.errors import LobacError, SettingsError

    if not isinstance(error, CommandError | LobacError | OSError):
        raise error
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()
    if isinstance(error, OSError) and error.strerror:
        complain(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    else:
        complain(str(error) or type(error).__name__)
    return ExitCode.USAGE if isinstance(error, SettingsError) else ExitCode.FAILURE


def _discard_output() -> None:
    """Keep the interpreter's last flush from failing again."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
