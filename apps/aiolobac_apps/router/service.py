"""`aiolobac router`: the link's router and, with a TUN device, its border router."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from ipaddress import IPv6Interface
from pathlib import Path

from aiolobac import Settings, SettingsError, open_lobac
from aiolobac.border.relay import relay
from aiolobac.border.tun import open_tun
from aiolobac.link.registry import Port
from aiolobac_apps.shell.narration import narrate, summary
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.runner import at_most

FORWARDING = Path("/proc/sys/net/ipv6/conf/all/forwarding")


async def route(
    port: Port, settings: Keywords, prefix: str | None, tun: str | None, duration: float | None
) -> None:
    if prefix is not None:
        table = settings.get("router")
        settings["router"] = {**(table if isinstance(table, Mapping) else {}), "prefix": prefix}
    checked = Settings.parse(settings)
    if (router := checked.router) is None:
        raise SettingsError("--prefix is needed: the link's /64, such as fd00:b::/64")
    opening = open_lobac(port, **settings)
    address = IPv6Interface((router.prefix[1], router.prefix.prefixlen))
    async with AsyncExitStack() as stack:
        device = None
        if tun is not None:  # first, so that a router that cannot have it leaves the trunk in peace
            device = await stack.enter_async_context(open_tun(tun, address, checked.mtu))
        node = await stack.enter_async_context(opening)
        try:
            async with at_most(duration), asyncio.TaskGroup() as tasks:
                say(f"Router for {router.prefix}")
                if device is not None:
                    tasks.create_task(relay(node, device, address.ip))
                    say(f"This host is {address.ip} on {tun}")
                    _mention_forwarding()
                await narrate(node)
        finally:
            note(summary(node))


def _mention_forwarding() -> None:
    with suppress(OSError):
        if FORWARDING.read_text().strip() == "0":
            say("Other hosts cannot reach the link while net.ipv6.conf.all.forwarding is 0")
