"""`aiolobac bacnet router`: the trunk's BACnet/IP router and, if asked, its border router."""

from contextlib import nullcontext

from aiolobac import open_lobac
from aiolobac.bacnet.lan import Lan
from aiolobac.bacnet.router import check_router, open_router
from aiolobac.link.registry import Port
from aiolobac_apps.router.border import bordering, prepare_border
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import say
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.shell.service import serving


async def route(
    port: Port,
    settings: Keywords,
    border: Keywords,
    network: int,
    options: Keywords,
    metrics: str | None,
    duration: float | None,
) -> None:
    device, ip_network = options["device"], options["ip_network"]
    address = check_router([network], device, options["ip"], ip_network, options["max_wait"])
    Lan(*address).close()  # first, so that a router that cannot listen leaves the trunk in peace
    checked = prepare_border(settings, border) if border else None
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        open_router({network: service.node}, **options),
        nullcontext() if checked is None else bordering(service.node, checked),
        at_most(duration),
    ):
        lan = f"network {ip_network} at {address[0].ip}:{address[1]}"
        say(f"BACnet device {device} routes between {lan} and network {network} on the trunk")
        say("BACnet/IP has no authentication: whoever reaches that address can command the trunk")
        await service.run()
