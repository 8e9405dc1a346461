"""Gives a command the flags of a node's settings, as the library declares them."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from aiolobac.settings.keywords import SETTING_INFO, WPAN, Form
from aiolobac_apps.shell.output import note

FLAGS = {name: about.flag for name, about in SETTING_INFO.items() if about.flag}
PORT_SETTINGS = ("baud", "rs485", "keep_rts", "detection_timeout")
"""Those of a command that only listens."""

USUAL, RARE, RADIO = HELP_GROUPS = ("Settings", "Rare settings", "IEEE 802.15.4 (zep:// ports)")

_CONFIG = Annotated[
    Path | None,
    typer.Option(
        "--config", metavar="FILE", help="Read settings from this TOML file.", rich_help_panel=USUAL
    ),
]
_Command: TypeAlias = Callable[..., None]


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
    options = {name: _annotation(name) for name in names} | {"config": _CONFIG}
    tables, client = tuple(tables), client or "mac" not in options

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            from aiolobac.settings.sources import gather

            flags = {name: arguments.pop(name) for name in options}
            config = flags.pop("config")
            gathered = gather(flags, config, client=client)
            for variable in gathered.unknown_variables:
                note(f"warning: {variable} is not a setting, and is ignored", "yellow")
            arguments |= {name: gathered.tables[name] for name in tables}
            arguments |= {
                name: value
                for name, value in gathered.arguments.items()
                if name in arguments and arguments[name] is None
            }
            command(**arguments, settings=gathered.keywords)

        parameters = dict(inspect.signature(command).parameters)
        for name in "settings", *tables:
            del parameters[name]
        for name, annotation in options.items():
            parameters[name] = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        wrapper.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        wrapper.__annotations__ = {name: each.annotation for name, each in parameters.items()}
        return wrapper

    return decorate


def _annotation(setting: str) -> Any:
    about, flag = SETTING_INFO[setting], FLAGS[setting]
    name = flag.name or setting.replace("_", "-")
    group = RADIO if about.link == WPAN else RARE if about.rare else USUAL
    if flag.form is Form.SWITCH:
        switch = typer.Option(f"--{name}/--no-{name}", help=about.help, rich_help_panel=group)
        return Annotated[bool | None, switch]
    text = f"{about.help} Repeatable." if flag.form is Form.REPEATED else about.help
    option = typer.Option(f"--{name}", metavar=flag.metavar, help=text, rich_help_panel=group)
    if flag.form is Form.REPEATED:
        return Annotated[list[str] | None, option]
    return Annotated[str | None, option]
