"""The grammar of `aiolobac router`."""

from aiolobac_apps.router.options import ROUTER_FLAGS, with_border
from aiolobac_apps.shell.options import Duration, Keywords, PortArgument, with_settings
from aiolobac_apps.shell.service_options import Metrics


@with_settings(ROUTER_FLAGS, tables=["border"])
@with_border
def router(
    port: PortArgument,
    settings: Keywords,
    border: Keywords,
    duration: Duration = None,
    metrics: Metrics = None,
) -> None:
    """Be the link's router; with --tun its border router; with --lan, for a whole LAN."""
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(route(port, settings, border, duration, metrics))
