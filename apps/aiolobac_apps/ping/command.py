"""The grammar of `aiolobac ping`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import Duration, Keywords, PortArgument, positive, with_settings


@with_settings()
def ping(
    port: PortArgument,
    destination: Annotated[
        str, typer.Argument(metavar="DEST", help="An IPv6 address, or a station's MAC number.")
    ],
    settings: Keywords,
    count: Annotated[
        int | None,
        typer.Option("--count", "-c", metavar="N", min=1, help="Stop after so many requests."),
    ] = None,
    interval: Annotated[
        float,
        typer.Option(
            "--interval", "-i", metavar="SECONDS", callback=positive, help="Between requests."
        ),
    ] = 1,
    size: Annotated[
        int, typer.Option("--size", "-s", metavar="OCTETS", min=0, max=65527, help="Of the data.")
    ] = 56,
    timeout: Annotated[
        float | None,
        typer.Option(
            "--timeout",
            "-W",
            metavar="SECONDS",
            callback=positive,
            help="For each reply; by default it suits the size and the ring.",
        ),
    ] = None,
    duration: Duration = None,
) -> None:
    """Join the ring and ping a node."""
    from aiolobac_apps.ping.pinger import Pinger
    from aiolobac_apps.shell.runner import run_until_stopped

    pinger = Pinger(destination, count=count, interval=interval, size=size, timeout=timeout)
    run_until_stopped(pinger.join_and_run(port, settings, duration))
    if not pinger.received:
        raise typer.Exit(1)
