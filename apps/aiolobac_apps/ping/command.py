"""The grammar of `aiolobac ping`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    Duration,
    Keywords,
    PortArgument,
    integer,
    seconds,
    with_settings,
)


@with_settings(client=True)
def ping(
    port: PortArgument,
    destination: Annotated[
        str, typer.Argument(metavar="DEST", help="An IPv6 address, or a station's MAC number.")
    ],
    settings: Keywords,
    count: Annotated[
        int | None,
        typer.Option(
            "--count", "-c", metavar="N", parser=integer(1), help="Stop after so many requests."
        ),
    ] = None,
    interval: Annotated[
        float,
        typer.Option(
            "--interval", "-i", metavar="SECONDS", parser=seconds, help="Between requests."
        ),
    ] = 1,
    size: Annotated[
        int,
        typer.Option(
            "--size", "-s", metavar="OCTETS", parser=integer(0, 65527), help="Of the data."
        ),
    ] = 56,
    timeout: Annotated[
        float | None,
        typer.Option(
            "--timeout",
            "-W",
            metavar="SECONDS",
            parser=seconds,
            help="From when a request has left; by default it suits the size and the ring.",
        ),
    ] = None,
    duration: Duration = None,
) -> None:
    """Ping a node.

    It joins the ring, or asks the running node that holds PORT.
    """
    from aiolobac_apps.ping.pinger import Pinger
    from aiolobac_apps.shell.runner import run_until_stopped

    pinger = Pinger(destination, count=count, interval=interval, size=size, timeout=timeout)
    run_until_stopped(pinger.join_and_run(port, settings, duration))
    if not pinger.received:
        raise typer.Exit(1)
