"""`aiolobac router`: the link's router and, with a TUN device, its border router."""

from aiolobac import open_lobac
from aiolobac.link.registry import Port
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
) -> None:
    checked = prepare_border(settings, border)
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        bordering(service.node, checked),
        at_most(duration),
    ):
        await service.run()
