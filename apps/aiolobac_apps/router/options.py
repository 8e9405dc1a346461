"""The border router's options, for every command that can be one. This loads only Typer."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from aiolobac_apps.shell.options import FLAGS

ROUTER_FLAGS = [name for name in FLAGS if name not in ("router_discovery", "temporary_addresses")]
"""The node's settings that a router has flags for."""
_PANEL = "Border router"

RouterPort = Annotated[
    str | None,
    typer.Argument(
        metavar="PORT", help="A serial device or a URL. If left out, the port in --config's file."
    ),
]


def require_port(port: str | None) -> str:
    if port is None:
        raise typer.BadParameter("give it, or set port in the file of --config", param_hint="PORT")
    return port


def _option(flag: str, metavar: str, text: str, kind: Any = str) -> Any:
    return Annotated[
        kind | None, typer.Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)
    ]


_OPTIONS = {
    "prefix": _option("--prefix", "PREFIX", "The link's /64; by default a lasting local one."),
    "tun": _option("--tun", "NAME", "Connect this host through a new TUN device."),
    "lan": _option("--lan", "IFACE", "Open the link to this interface's LAN, with names."),
    "name": _option("--name", "NAME", "Stations are NAME-MAC.local; by default the TUN's name."),
    "groups": _option(
        "--group", "GROUP", "Forward this group, not ff05::fd; or none. Repeatable.", list[str]
    ),
}


def with_border(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options. It goes below `@with_settings(..., tables=["border"])`.

    The command has a parameter `border: Keywords`, which gets the file's `[border]` table with the
    flags laid over it. That is empty if the user has said nothing of a border router.
    """

    @wraps(command)
    def wrapper(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _OPTIONS}
        given = {name: value for name, value in flags.items() if value not in (None, [])}
        command(**arguments | {"border": arguments["border"] | given})

    signature = inspect.signature(command)
    parameters = list(signature.parameters.values())
    parameters += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return wrapper
