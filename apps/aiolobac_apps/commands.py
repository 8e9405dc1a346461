"""The list of commands. At import, neither it nor a `command.py` may load more than Typer."""

from importlib import import_module
from typing import Annotated

import typer

COMMANDS = {
    "demo": "demo",
    "scan": "scan",
    "sniff": "listing",
    "decode": "listing",
    "status": "status",
    "ping": "ping",
    "node": "node",
    "console": "console",
    "router": "router",
    "coap": "coap",
    "keys": "keys",
    "bacnet": "bacnet",
    "bus": "bus",
    "selftest": "selftest",
    "extcap": "extcap",
}
"""In the order of `--help`, each with the folder whose `command.py` declares it under that name:
as a function, or as a `typer.Typer` if it has subcommands."""


def build_app(wanted: str) -> typer.Typer:
    """The application, with only the `wanted` command if there is one: each takes time to build."""
    # Rich's help would take longer to load than all the rest.
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        command = getattr(import_module(f"aiolobac_apps.{COMMANDS[name]}.command"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("aiolobac", version("aiolobac"))
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """IPv6 over BACnet MS/TP (RFC 8163), and tools to see what is on a trunk."""
