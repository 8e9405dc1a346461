"""The grammar of `aiolobac router`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    FLAGS,
    Duration,
    Keywords,
    PortArgument,
    with_settings,
)

_NOT_FOR_ROUTERS = {"router_discovery", "temporary_addresses"}


@with_settings(name for name in FLAGS if name not in _NOT_FOR_ROUTERS)
def router(
    port: PortArgument,
    settings: Keywords,
    prefix: Annotated[
        str | None,
        typer.Option("--prefix", metavar="PREFIX", help="The link's /64, such as fd00:b::/64."),
    ] = None,
    tun: Annotated[
        str | None,
        typer.Option("--tun", metavar="NAME", help="Connect this host through a new TUN device."),
    ] = None,
    duration: Duration = None,
) -> None:
    """Be the link's router and, with --tun, its border router."""
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(route(port, settings, prefix, tun, duration))
