"""Runs the link's IPv6 router, the BACnet router, or both, on one node."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext

from aiolobac import Node, Settings, open_lobac
from aiolobac.border import derive_prefix, open_border_router
from aiolobac.border.host import check_host, forwarding_commands, is_forwarding
from aiolobac.border.settings import BorderSettings
from aiolobac.link.registry import Port
from aiolobac_apps.router.bacnet import BacnetSettings, check_bacnet, routing_bacnet
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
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


def prepare_border(settings: Keywords, border: Keywords) -> BorderSettings:
    """Make `settings` those of a router, and refuse what cannot work. Call it before `open_lobac`.

    So a router that cannot open its network devices does not disturb the trunk.
    """
    checked = BorderSettings.parse({key: border[key] for key in border if key != "prefix"})
    if "groups" in border and checked.lan is None:
        note("warning: no group is forwarded without --lan", "yellow")
    given = settings.get("router") or {}
    router = dict(given) if isinstance(given, Mapping) else {"prefix": given}
    if "prefix" in border:
        router["prefix"] = border["prefix"]
    elif "prefix" not in router:
        secret, secret_file = settings.get("secret"), settings.get("secret_file")
        router["prefix"] = derive_prefix(checked.trunk_name, secret=secret, secret_file=secret_file)
    settings["router"] = router
    parsed = Settings.parse(settings).router
    assert parsed is not None
    check_host(checked, parsed.prefix)
    return checked


@asynccontextmanager
async def bordering(node: Node, border: BorderSettings) -> AsyncIterator[None]:
    """Be the border router, whose failure ends the block. Without a TUN device, only a router."""
    assert node.settings.router is not None
    say(f"Router for {node.settings.router.prefix}")
    if border.tun is None:
        yield
        return
    opening = open_border_router(
        node, tun=border.tun, lan=border.lan, name=border.name, groups=border.groups
    )
    async with opening as router, asyncio.TaskGroup() as tasks:
        say(f"This host is {router.address} on {border.tun}")
        if border.lan is not None:
            say(f"Stations are {border.trunk_name}-MAC.local on {border.lan}")
        elif not is_forwarding():
            commands = " && ".join(forwarding_commands(None))
            say(f"Other hosts cannot reach the link until you turn on forwarding: {commands}")
        watch = tasks.create_task(router.serve_forever())
        yield
        watch.cancel()
