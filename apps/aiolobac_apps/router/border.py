"""Acts on the border router's options, for every command that takes them."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from aiolobac import Node, Settings
from aiolobac.border import derive_prefix, open_border_router
from aiolobac.border.host import check_host, forwarding_commands, is_forwarding
from aiolobac.border.settings import BorderSettings
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say


def prepare_border(settings: Keywords, border: Keywords) -> BorderSettings:
    """Make `settings` those of a router, and refuse what cannot work. Call it before `open_lobac`.

    So a router that cannot have its devices leaves the trunk in peace.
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
