"""The grammar of `aiolobac node`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    Duration,
    Keywords,
    Metrics,
    PortArgument,
    integer,
    with_settings,
)


@with_settings()
def node(
    port: PortArgument,
    settings: Keywords,
    echo: Annotated[
        list[int] | None,
        typer.Option(
            "--echo",
            metavar="N",
            parser=integer(1, 0xFFFF),
            help="Send back what comes to this UDP port.",
        ),
    ] = None,
    duration: Duration = None,
    metrics: Metrics = None,
) -> None:
    """Run a node that answers pings, and can echo UDP."""
    from aiolobac_apps.node.service import serve
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(serve(port, settings, sorted(set(echo or ())), duration, metrics))
