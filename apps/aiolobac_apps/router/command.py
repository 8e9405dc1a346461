"""The grammar of `aiolobac router`."""

from aiolobac_apps.router.options import ROUTER_FLAGS, RouterPort, require_port, with_border
from aiolobac_apps.shell.options import Duration, Keywords, Metrics, with_settings


@with_settings(ROUTER_FLAGS, tables=["border", "bacnet"])
@with_border
def router(
    settings: Keywords,
    border: Keywords,
    bacnet: Keywords,
    port: RouterPort = None,
    duration: Duration = None,
    metrics: Metrics = None,
) -> None:
    """Be the link's router; with --tun its border router; with --lan, for a whole LAN.

    If the file of --config has a [bacnet] table, this runs the BACnet router too.
    """
    from aiolobac_apps.router.bacnet import parse_bacnet
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    port = require_port(port)
    checked = parse_bacnet(bacnet, {}) if bacnet else None
    run_until_stopped(route(port, settings, border, duration, metrics, checked))
