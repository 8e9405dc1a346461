"""What the commands' grammars share: parsers, common options, and the flags of the settings."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar, cast

import typer

from aiolobac.settings import spelling
from aiolobac.settings.keywords import SETTING_INFO, WPAN, Form
from aiolobac_apps.shell.output import note

STANDARD_STREAM = Path("-")

Keywords: TypeAlias = dict[str, Any]
"""The settings that the user gave, as keywords for `open_lobac`."""

_Number = TypeVar("_Number", int, float)

FLAGS = {name: about.flag for name, about in SETTING_INFO.items() if about.flag}
PORT_SETTINGS = ("baud", "rs485", "keep_rts", "detection_timeout")
"""Those of a command that only listens."""

USUAL, RARE, RADIO = HELP_GROUPS = ("Settings", "Rare settings", "IEEE 802.15.4 (zep:// ports)")

_Command: TypeAlias = Callable[..., None]


def option(
    usage: str, text: str, parser: Callable[[str], object] | None = None, panel: str | None = None
) -> Any:
    """`usage` is the flags and then the name of the value, if it has one: `--count -c N`."""
    *flags, last = words = usage.split()
    flags, metavar = (words, None) if last.startswith("-") else (flags, last)
    return typer.Option(*flags, metavar=metavar, help=text, parser=parser, rich_help_panel=panel)


def argument(name: str, text: str) -> Any:
    return typer.Argument(metavar=name, help=text)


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
    """A parser of `34`, `0x22` and `1,500`, within these bounds. `most` needs `least`."""

    def parse(text: str) -> int:
        value = _read(spelling.integer, text)
        if least is not None and most is not None and not least <= value <= most:
            raise typer.BadParameter(f"must be {least} to {most}")
        if least is not None and value < least:
            raise typer.BadParameter(f"must be at least {least}")
        return value

    return parse


def _read(read: Callable[[str], _Number], text: str) -> _Number:
    try:
        return read(str(text))  # Typer passes the default too
    except ValueError as error:
        raise typer.BadParameter(f"{text!r} {error}") from None


PortArgument = Annotated[
    str, argument("PORT", "A serial device, or a URL such as tcp://HOST:PORT.")
]
Duration = Annotated[
    float | None, option("--duration -d SECONDS", "Stop after this time.", seconds)
]
Json = Annotated[bool, option("--json", "Print JSON, one object a line.")]
Seed = Annotated[int, option("--seed N", "The seed for everything random.", integer())]
Metrics = Annotated[
    str | None,
    option("--metrics HOST:PORT", "Serve Prometheus metrics here. The default host is 127.0.0.1."),
]


def with_flags(name: str, options: Mapping[str, Any]) -> Callable[[_Command], _Command]:
    """Give a command these options, each an `Annotated` type, in place of its parameter `name`.

    That parameter gets those that the user gave, as `Keywords`. If it is also one of the `tables`
    of `with_settings`, it gets that table with the flags laid over it.
    """

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            flags = {key: arguments.pop(key) for key in options}
            given = {key: value for key, value in flags.items() if value not in (None, [])}
            command(**arguments | {name: arguments.get(name, {}) | given})

        return _replace_parameters(wrapper, {name: options})

    return decorate


def with_settings(
    names: Iterable[str] = FLAGS, *, client: bool = False, tables: Iterable[str] = ()
) -> Callable[[_Command], _Command]:
    """Give a command `--config` and the flags of these settings, by default those of a node.

    The command has a parameter `settings: Keywords`, which gets what all sources say, and one
    named after each of `tables`, which gets that table of the file, unchecked. If it has a
    parameter `port` or `metrics` that the user has left out, the file's value is used.

    A `client` is short-lived, and takes neither `router` nor `capture` from a file or variable.
    Nor does a command without `mac`, which opens no node.
    """
    config = option("--config FILE", "Read settings from this TOML file.", panel=USUAL)
    options = {name: _annotation(name) for name in names} | {
        "config": Annotated[Path | None, config]
    }
    tables, client = tuple(tables), client or "mac" not in options

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            from aiolobac.settings.sources import gather

            flags = {name: arguments.pop(name) for name in options}
            path = flags.pop("config")
            gathered = gather(flags, path, client=client)
            for variable in gathered.unknown_variables:
                note(f"warning: {variable} is not a setting, and is ignored", "yellow")
            arguments |= {name: gathered.tables[name] for name in tables}
            arguments |= {
                name: value
                for name, value in gathered.arguments.items()
                if name in arguments and arguments[name] is None
            }
            command(**arguments, settings=gathered.keywords)

        return _replace_parameters(wrapper, {"settings": options} | {name: {} for name in tables})

    return decorate


def _replace_parameters(command: Any, options: Mapping[str, Mapping[str, Any]]) -> _Command:
    """Show Typer these options in place of the parameters that they are listed under."""
    parameters, kind = [], inspect.Parameter.KEYWORD_ONLY
    for name, parameter in inspect.signature(command).parameters.items():
        if name not in options:
            parameters.append(parameter.replace(kind=kind))
        for key, annotation in options.get(name, {}).items():
            parameters.append(inspect.Parameter(key, kind, default=None, annotation=annotation))
    command.__signature__ = inspect.Signature(parameters)
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return cast(_Command, command)


def _annotation(setting: str) -> Any:
    about, flag = SETTING_INFO[setting], FLAGS[setting]
    name = flag.name or setting.replace("_", "-")
    group = RADIO if about.link == WPAN else RARE if about.rare else USUAL
    if flag.form is Form.SWITCH:
        return Annotated[bool | None, option(f"--{name}/--no-{name}", about.help, panel=group)]
    usage = f"--{name} {flag.metavar}"
    if flag.form is Form.REPEATED:
        return Annotated[list[str] | None, option(usage, f"{about.help} Repeatable.", panel=group)]
    return Annotated[str | None, option(usage, about.help, panel=group)]
