"""`open_border_router`, which starts a border router and stops it again."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from ipaddress import IPv6Address, IPv6Network
from typing import TYPE_CHECKING, NoReturn

from aiolobac.base.errors import ClosedError, SettingsError
from aiolobac.border.host import check_host, forwarding_commands, is_forwarding
from aiolobac.border.relay import relay, write_packet
from aiolobac.border.settings import ALL_COAP_NODES, BorderSettings
from aiolobac.border.tun import Tun, host_address, open_tun
from aiolobac.ipv6.addressing import is_multicast
from aiolobac.node.node import Node
from aiolobac.node.router_access import RouterAccess

if TYPE_CHECKING:
    from aiolobac.border.lan.side import LanSide

logger = logging.getLogger("aiolobac.border")


def open_border_router(
    node: Node,
    *,
    tun: str = "lobac0",
    lan: str | None = None,
    name: str | None = None,
    groups: Iterable[str | IPv6Address] = (ALL_COAP_NODES,),
) -> AbstractAsyncContextManager["BorderRouter"]:
    """Join a router's link to this host, for the length of an `async with` block.

    `tun` names the new TUN device. With `lan`, an interface, that LAN learns the way to the link,
    finds its stations as `NAME-MAC.local`, and shares the multicast `groups` with it. `name`
    defaults to the device's. Leaving the block withdraws all of this.
    """
    settings = BorderSettings.parse({"tun": tun, "lan": lan, "name": name, "groups": groups})
    if settings.tun is None:
        raise SettingsError("tun: a border router needs a name for its TUN device")
    return _run(node, RouterAccess(node), settings.tun, settings)


class BorderRouter:
    """What `open_border_router` gives. It works in the background."""

    def __init__(self, node: Node, device: Tun, settings: BorderSettings) -> None:
        self._access, self._device, self._name = RouterAccess(node), device, settings.trunk_name
        self._uplink = node.open_uplink(self._deliver, addresses=self._host_addresses())
        self._lan: LanSide | None = None
        self._failure: Exception | None = None
        self._is_awaited = False
        self._task = asyncio.create_task(self._serve(node, settings))

    @property
    def name(self) -> str:
        """What the stations' names begin with."""
        return self._name

    @property
    def prefix(self) -> IPv6Network:
        return self._access.prefixes()[0]

    @property
    def address(self) -> IPv6Address:
        """This host's own, on the TUN device."""
        return host_address(self.prefix)

    async def serve_forever(self) -> NoReturn:
        """Wait until cancelled, or raise what ends the border router: its device or its node."""
        self._is_awaited = True
        try:
            await asyncio.wait([self._task])
        except asyncio.CancelledError:
            self._is_awaited = False
            raise
        raise self._failure or ClosedError("the border router is closed")

    async def _serve(self, node: Node, settings: BorderSettings) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(relay(self._device.descriptor, self._uplink))
                if settings.lan is not None:
                    from aiolobac.border.lan.side import LanSide

                    self._lan = LanSide(node, settings, self._device.index, self._uplink.send)
                    tasks.create_task(self._lan.run())
                await self._follow_trunk()
        except Exception as error:
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]  # the rest follow from it
            self._failure = error
            if not (self._is_awaited or isinstance(error, ClosedError)):
                logger.error("the border router has stopped: %s", error)

    async def _follow_trunk(self) -> None:
        while True:
            revision = self._access.revision
            if self._lan is not None:
                self._lan.trunk_changed()
            if set(prefixes := self._access.prefixes()) != self._device.prefixes:  # renumbered
                self._uplink.set_addresses(self._host_addresses())
                await self._device.set_prefixes(prefixes)
            await self._access.wait_change(revision)

    def _host_addresses(self) -> list[IPv6Address]:
        return [host_address(prefix) for prefix in self._access.prefixes()]

    def _deliver(self, packet: bytes) -> None:
        if self._lan is not None and is_multicast(packet[24:40]):
            self._lan.send(packet)
        else:
            write_packet(self._device.descriptor, packet, self._access.drops)

    async def _close(self) -> None:
        try:
            self._task.cancel()
            await asyncio.wait([self._task])
        finally:
            self._uplink.close()


@asynccontextmanager
async def _run(
    node: Node, access: RouterAccess, tun: str, settings: BorderSettings
) -> AsyncIterator[BorderRouter]:
    check_host(settings, access.prefixes()[0])
    async with open_tun(tun, node.mtu) as device:
        await device.set_prefixes(access.prefixes())
        if settings.lan is not None and not is_forwarding():
            logger.warning(
                "forwarding is off, so the LAN cannot reach the trunk. Turn it on with: %s",
                " && ".join(forwarding_commands(settings.lan)),
            )
        router = BorderRouter(node, device, settings)
        try:
            yield router
        finally:
            await router._close()
        failure = None if router._is_awaited else router._failure
        if failure is not None and not isinstance(failure, ClosedError):
            raise failure
