"""The grammar of `aiolobac node`."""

from typing import Annotated

from aiolobac_apps.shell.options import (
    Duration,
    Keywords,
    Metrics,
    PortArgument,
    integer,
    option,
    with_settings,
)


@with_settings()
def node(
    port: PortArgument,
    settings: Keywords,
    echo: Annotated[
        list[int] | None,
        option("--echo N", "Send back what comes to this UDP port.", integer(1, 0xFFFF)),
    ] = None,
    duration: Duration = None,
    metrics: Metrics = None,
) -> None:
    """Run a node that answers pings, and can echo UDP."""
    from aiolobac_apps.node.service import serve
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(serve(port, settings, sorted(set(echo or ())), duration, metrics))
