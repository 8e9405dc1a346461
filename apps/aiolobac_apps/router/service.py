"""`aiolobac router`: the link's router and, with a TUN device, its border router."""

import asyncio

from aiolobac import open_lobac
from aiolobac.link.registry import Port
from aiolobac_apps.router.border import prepare_border, serve_border
from aiolobac_apps.shell.narration import narrate, summary
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note
from aiolobac_apps.shell.runner import at_most


async def route(port: Port, settings: Keywords, border: Keywords, duration: float | None) -> None:
    checked = prepare_border(settings, border)
    async with open_lobac(port, **settings) as node:
        try:
            async with at_most(duration), asyncio.TaskGroup() as tasks:
                tasks.create_task(serve_border(node, checked))
                await narrate(node)
        finally:
            note(summary(node))
