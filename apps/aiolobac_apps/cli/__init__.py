"""The grammar of the command line. At import, nothing here may load more than Typer."""

from collections.abc import Callable
from typing import Annotated

import typer

from aiolobac_apps.cli import joining, listening, services, virtual

COMMANDS: dict[str, Callable[..., None] | typer.Typer] = {
    "demo": virtual.demo,
    "scan": listening.scan,
    "sniff": listening.sniff,
    "decode": listening.decode,
    "ping": joining.ping,
    "node": joining.node,
    "console": joining.console,
    "router": services.router,
    "coap": services.coap,
    "bus": virtual.bus,
}
"""In the order of `--help`. A `typer.Typer` is a command with subcommands of its own."""


def build_app(wanted: str) -> typer.Typer:
    """The application, with only the `wanted` command if there is one: each takes time to build."""
    # Rich's help would take longer to load than all the rest.
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        command = COMMANDS[name]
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
