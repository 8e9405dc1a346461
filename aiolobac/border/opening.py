"""`open_border_router`, which starts a border router and stops it again."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from ipaddress import IPv6Address, IPv6Network
from typing import TYPE_CHECKING, NoReturn

from aiolobac.base.errors import ClosedError, LobacError, SettingsError, first_error
from aiolobac.border.host import check_host
from aiolobac.border.netlink import open_netlink
from aiolobac.border.settings import ALL_COAP_NODES, BorderSettings
from aiolobac.border.tun import Tun, host_address, open_tun, relay, write_packet
from aiolobac.ipv6.addressing import is_multicast
from aiolobac.link.health import Figure
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import RouterAccess
from aiolobac.node.node import Node

if TYPE_CHECKING:
    from aiolobac.border.lan.side import LanSide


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

    While something does not work, `node.problems` lists it under `tun`, `lan` or `mdns`.
    """
    settings = BorderSettings.parse({"tun": tun, "lan": lan, "name": name, "groups": groups})
    if settings.tun is None:
        raise SettingsError("tun: a border router needs a name for its TUN device")
    return _run(node, RouterAccess(node), settings.tun, settings)


class BorderRouter:
    """What `open_border_router` gives. It works in the background."""

    def __init__(self, node: Node, device: Tun, settings: BorderSettings) -> None:
        self._access, self._name = RouterAccess(node), settings.trunk_name
        self._tun = device
        self._changed, self._ended = asyncio.Event(), asyncio.Event()
        self._tasks = TaskScope(self._fail)
        self._failure: Exception | None = None
        self._is_awaited = False
        self._lan: LanSide | None = None
        with ExitStack() as stack:
            self._prefixes = self._access.prefixes()
            uplink = node.open_uplink(self._deliver, addresses=map(host_address, self._prefixes))
            self._uplink = stack.enter_context(uplink)
            self._part = stack.enter_context(self._access.health.add_part("tun", self._figures))
            if settings.lan is not None:
                from aiolobac.border.lan import side  # it imports zeroconf

                part = stack.enter_context(self._access.health.add_part("lan"))
                self._lan = side.LanSide(node, settings, device, uplink.send, part)
            self._resources = stack.pop_all()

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
            await self._ended.wait()
        except asyncio.CancelledError:
            self._is_awaited = False
            raise
        raise self._failure or ClosedError("the border router is closed")

    async def _start(self) -> None:
        if problem := await self._tun.configure(self._prefixes):
            raise LobacError(problem)
        if self._lan is not None:
            await self._lan.refresh()
        self._tasks.start(self._serve(), name="border router")

    async def _serve(self) -> NoReturn:
        """If any of these tasks fails, all end, and the LAN is told that the trunk is gone."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(relay(self._tun.descriptor, self._uplink))
            tasks.create_task(self._tun.netlink.watch(self._changed.set))
            tasks.create_task(self._watch_trunk())
            if self._lan is not None:
                tasks.create_task(self._lan.run())
            while True:
                self._changed.clear()
                await self._refresh()
                await self._changed.wait()

    async def _watch_trunk(self) -> NoReturn:
        while True:
            revision = self._access.revision
            self._changed.set()
            await self._access.wait_change(revision)

    async def _refresh(self) -> None:
        """Bring the host into line with the trunk, and report what stands in the way."""
        if self._prefixes != (prefixes := self._access.prefixes()):  # renumbered
            self._prefixes = prefixes
            self._uplink.set_addresses(map(host_address, prefixes))
        if problem := await self._tun.configure(prefixes):
            self._part.fail(problem)
        else:
            self._part.recover(f"{self._tun.name} works again")
        if self._lan is not None:
            await self._lan.refresh()

    def _fail(self, error: Exception) -> None:
        self._failure = error = first_error(error)
        if not isinstance(error, ClosedError):
            cause = None if isinstance(error, LobacError) else error
            self._part.fail(f"the border router has stopped: {error}", cause=cause)
        self._ended.set()

    def _figures(self) -> list[Figure]:
        help_text = "Addresses and routes of the TUN device that were removed and put back."
        return [Figure("restored_total", help_text, self._tun.restored)]

    def _deliver(self, packet: bytes) -> None:
        if self._lan is not None and is_multicast(packet[24:40]):
            self._lan.send(packet)
        else:
            write_packet(self._tun.descriptor, packet, self._access.drops)

    async def _close(self) -> None:
        with self._resources:
            try:
                await self._tasks.aclose()
            finally:
                self._ended.set()


@asynccontextmanager
async def _run(
    node: Node, access: RouterAccess, tun: str, settings: BorderSettings
) -> AsyncIterator[BorderRouter]:
    check_host(settings, access.prefixes()[0])
    async with open_netlink() as netlink, open_tun(netlink, tun, node.mtu) as device:
        router = BorderRouter(node, device, settings)
        try:
            await router._start()
            yield router
        finally:
            await router._close()
        failure = None if router._is_awaited else router._failure
        if failure is not None and not isinstance(failure, ClosedError):
            raise failure
