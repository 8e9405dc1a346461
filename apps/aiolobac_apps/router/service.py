"""Runs the link's IPv6 router, the BACnet router, or both, on one node."""

from contextlib import nullcontext

from aiolobac import open_lobac
from aiolobac.link.registry import Port
from aiolobac_apps.router.bacnet import BacnetSettings, check_bacnet, routing_bacnet
from aiolobac_apps.router.border import bordering, prepare_border
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.shell.service import serving


async def route(
    port: Port,
    settings: Keywords,
    border: Keywords,
    duration: float | None,
    metrics: str | None = None,
    bacnet: BacnetSettings | None = None,
) -> None:
    """A BACnet router routes IPv6 too only if the user has said something about that."""
    address = "" if bacnet is None else check_bacnet(bacnet)
    routes_ipv6 = bacnet is None or border or settings.get("router")
    checked = prepare_border(settings, border) if routes_ipv6 else None
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        nullcontext() if bacnet is None else routing_bacnet(service.node, bacnet, address),
        nullcontext() if checked is None else bordering(service.node, checked),
        at_most(duration),
    ):
        await service.run()
