"""The arguments and options that commands share, and parsers for Typer's `parser=`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import typer

from aiolobac.settings import spelling
from aiolobac_apps.shell.settings import FLAGS, PORT_SETTINGS, with_settings

__all__ = [
    "FLAGS",
    "PORT_SETTINGS",
    "STANDARD_STREAM",
    "Duration",
    "Json",
    "Keywords",
    "Metrics",
    "PortArgument",
    "Seed",
    "bit_rate",
    "integer",
    "seconds",
    "seconds_or_zero",
    "with_settings",
]

STANDARD_STREAM = Path("-")

Keywords: TypeAlias = dict[str, Any]
"""The settings that the user gave, as keywords for `open_lobac`."""

_Number = TypeVar("_Number", int, float)


def seconds(text: str) -> float:
    """A time above zero: `5`, `5s`, `200ms`, `2min`."""
    if (value := _read(spelling.seconds, text)) <= 0:
        raise typer.BadParameter("must be more than 0")
    return value


def seconds_or_zero(text: str) -> float:
    if (value := _read(spelling.seconds, text)) < 0:
        raise typer.BadParameter("must not be negative")
    return value


def bit_rate(text: str) -> int:
    """`38400`, `38,400`, `38.4k`."""
    return _read(spelling.rate, text)


def integer(least: int | None = None, most: int | None = None) -> Callable[[str], int]:
    """A parser of `34`, `0x22` and `1,500`, within these bounds."""

    def parse(text: str) -> int:
        value = _read(spelling.integer, text)
        if least is not None and most is not None and not least <= value <= most:
            raise typer.BadParameter(f"must be {least} to {most}")
        if least is not None and value < least:
            raise typer.BadParameter(f"must be at least {least}")
        if most is not None and value > most:
            raise typer.BadParameter(f"must be at most {most}")
        return value

    return parse


def _read(read: Callable[[str], _Number], text: str) -> _Number:
    try:
        return read(str(text))  # Typer passes the default too
    except ValueError as error:
        raise typer.BadParameter(f"{text!r} {error}") from None


PortArgument = Annotated[
    str, typer.Argument(metavar="PORT", help="A serial device, or a URL such as tcp://HOST:PORT.")
]
Duration = Annotated[
    float | None,
    typer.Option("--duration", "-d", metavar="SECONDS", parser=seconds, help="Stop after this."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
Seed = Annotated[
    int,
    typer.Option("--seed", metavar="N", parser=integer(), help="For all that is left to chance."),
]
Metrics = Annotated[
    str | None,
    typer.Option(
        "--metrics",
        metavar="HOST:PORT",
        help="Serve Prometheus metrics here. A bare port means loopback.",
    ),
]
