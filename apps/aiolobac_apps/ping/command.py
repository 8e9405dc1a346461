"""The grammar of `aiolobac ping`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    Duration,
    Keywords,
    PortArgument,
    argument,
    integer,
    option,
    seconds,
    with_settings,
)


@with_settings(client=True)
def ping(
    port: PortArgument,
    destination: Annotated[str, argument("DEST", "An IPv6 address, or a station's MAC number.")],
    settings: Keywords,
    count: Annotated[
        int | None, option("--count -c N", "Stop after N requests.", integer(1))
    ] = None,
    interval: Annotated[
        float, option("--interval -i SECONDS", "The time between requests.", seconds)
    ] = 1,
    size: Annotated[
        int, option("--size -s OCTETS", "The size of the data.", integer(0, 65527))
    ] = 56,
    timeout: Annotated[
        float | None,
        option(
            "--timeout -W SECONDS",
            "How long to wait for a reply. The default suits the size and the ring.",
            seconds,
        ),
    ] = None,
    duration: Duration = None,
) -> None:
    """Ping a node.

    It joins the ring, or asks the running node that holds PORT.
    """
    from aiolobac_apps.ping.pinger import PingCommand
    from aiolobac_apps.shell.runner import run_until_stopped

    pinger = PingCommand(destination, count=count, interval=interval, size=size, timeout=timeout)
    run_until_stopped(pinger.join_and_run(port, settings, duration))
    if not pinger.received:
        raise typer.Exit(1)
