"""`open_border_router`, which runs a border router's whole life."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from ipaddress import IPv6Address, IPv6Network

from aiolobac.base.errors import SettingsError
from aiolobac.border.host import check_host
from aiolobac.border.relay import relay
from aiolobac.border.settings import ALL_COAP_NODES, BorderSettings
from aiolobac.border.tun import host_address, open_tun
from aiolobac.node.node import Node


class BorderRouter:
    def __init__(self, prefix: IPv6Network, task: asyncio.Task[None]) -> None:
        self.address, self._task = host_address(prefix), task

    async def serve_forever(self) -> None:
        await asyncio.shield(self._task)


def open_border_router(
    node: Node,
    *,
    tun: str = "lobac0",
    lan: str | None = None,
    name: str | None = None,
    groups: Iterable[str | IPv6Address] = (ALL_COAP_NODES,),
) -> AbstractAsyncContextManager[BorderRouter]:
    BorderSettings.parse({"tun": tun, "lan": lan, "name": name, "groups": groups})
    if node.settings.router is None:
        raise SettingsError("only a router can be a border router")
    return _run(node, tun, node.settings.router.prefix)


@asynccontextmanager
async def _run(node: Node, tun: str, prefix: IPv6Network) -> AsyncIterator[BorderRouter]:
    check_host(BorderSettings(tun=tun), prefix)
    async with open_tun(tun, node.mtu) as device:
        await device.set_prefixes([prefix])
        task = asyncio.create_task(relay(node, device.descriptor, host_address(prefix)))
        try:
            yield BorderRouter(prefix, task)
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
