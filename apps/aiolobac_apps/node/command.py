"""The grammar of `aiolobac node`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import Duration, Keywords, PortArgument, with_settings


@with_settings()
def node(
    port: PortArgument,
    settings: Keywords,
    echo: Annotated[
        list[int] | None,
        typer.Option("--echo", metavar="N", help="Send back what comes to this UDP port."),
    ] = None,
    duration: Duration = None,
) -> None:
    """Run a node that answers pings, and can echo UDP."""
    from aiolobac_apps.node.service import serve
    from aiolobac_apps.shell.runner import run_until_stopped

    if not all(0 < number <= 0xFFFF for number in echo or ()):
        raise typer.BadParameter("a UDP port is 1 to 65535", param_hint="'--echo'")
    run_until_stopped(serve(port, settings, sorted(set(echo or ())), duration))
