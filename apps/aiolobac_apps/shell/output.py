"""Printing. Results go to standard output, and all else to standard error.

Nothing here interprets its text, so what came from the wire or a file can be passed as it is.
"""

import os
import sys
from typing import TYPE_CHECKING, Literal, TextIO, TypeAlias

if TYPE_CHECKING:
    from rich.console import Console

Tone: TypeAlias = Literal["dim", "red", "green", "yellow", "cyan"]

_SGR: dict[Tone, int] = {"dim": 2, "red": 31, "green": 32, "yellow": 33, "cyan": 36}


def printable(text: str) -> str:
    """The text with every control character, line breaks included, as a backslash escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str = "", tone: Tone | None = None, *, flush: bool = True) -> None:
    """Print one line of results."""
    _write(sys.stdout, line, tone, flush)


def note(line: str, tone: Tone | None = None) -> None:
    """Print one line about the run itself."""
    sys.stdout.flush()
    _write(sys.stderr, line, tone, True)


def complain(message: str) -> None:
    _write(sys.stderr, f"aiolobac: {message}", "red", True)


def rich_console(*, stderr: bool = False) -> "Console":
    """A console for tables and progress. Pass wire text through `printable` first."""
    from rich.console import Console

    class PlainConsole(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError

    stream = sys.stderr if stderr else sys.stdout
    return PlainConsole(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        color_system="auto" if _has_colour(stream) else None,
    )


def _write(stream: TextIO, line: str, tone: Tone | None, flush: bool) -> None:
    # Not through Rich, which prints some thousands of lines a second at best.
    line = printable(line)
    if tone and _has_colour(stream):
        line = f"\x1b[{_SGR[tone]}m{line}\x1b[0m"
    stream.write(line + "\n")
    if flush:
        stream.flush()


def _has_colour(stream: TextIO) -> bool:
    if not stream.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb":
        return False
    return os.name != "nt" or "WT_SESSION" in os.environ  # the old console shows escapes as text
