"""All that a border router does on its LAN, for as long as the interface is up."""

import asyncio
import logging
from collections.abc import Callable
from ipaddress import IPv6Network
from typing import Any

from pyroute2 import AsyncIPRoute

from aiolobac.border.host import is_forwarding
from aiolobac.border.lan.advertising import Advertising
from aiolobac.border.lan.coap_servers import CoapServers
from aiolobac.border.lan.groups import open_groups
from aiolobac.border.lan.interface import Interface, LanInterface, follow_interface
from aiolobac.border.lan.kernel_routes import KernelRoutes
from aiolobac.border.lan.names import Names, StationRecord
from aiolobac.border.lan.stub_router import StubRouter
from aiolobac.border.prefixes import spare_prefix
from aiolobac.border.settings import BorderSettings
from aiolobac.link.log import LinkLog
from aiolobac.node.node import Node
from aiolobac.node.router_access import RouterAccess

RETRY_PAUSE = 2.0


class LanSide:
    def __init__(
        self, node: Node, settings: BorderSettings, tun_index: int, send: Callable[[bytes], None]
    ) -> None:
        """`send` hands the router a multicast from the LAN."""
        assert settings.lan is not None
        self._lan, self._name, self._tun_index = settings.lan, settings.trunk_name, tun_index
        self._groups, self._to_trunk = [group.packed for group in settings.groups], send
        self._access, self._loop = RouterAccess(node), asyncio.get_running_loop()
        self._spare = spare_prefix(self._access.key(), self._name)
        self._servers = CoapServers(node, self._wake)
        self._log = LinkLog(self._lan)
        self._news = asyncio.Event()
        self._to_lan: Callable[[bytes], None] | None = None

    def send(self, packet: bytes) -> None:
        """Pass on a multicast from the trunk."""
        if self._to_lan is None:
            self._access.drops["lan_down"] += 1
        else:
            self._to_lan(packet)

    def trunk_changed(self) -> None:
        """Its prefixes or its hosts have."""
        self._servers.set_hosts(self._access.stations().values())
        self._wake()

    async def run(self) -> None:
        """Until cancelled. Then everything is withdrawn."""
        self._access.forward_groups(self._groups)
        try:
            async with (
                AsyncIPRoute(groups=0) as netlink,
                follow_interface(self._lan) as interface,
                asyncio.TaskGroup() as tasks,
            ):
                tasks.create_task(self._servers.run())
                tasks.create_task(interface.watch(self._wake))
                while True:
                    await self._attend(await self._wait_port(interface), interface, netlink)
        finally:
            self._access.forward_groups(())

    def _wake(self) -> None:
        self._news.set()

    def _say(self, level: int, message: str) -> None:
        self._log.record("aiolobac.border", level, message)

    async def _wait_port(self, interface: Interface) -> LanInterface:
        while interface.port is None:
            if not interface.is_up:
                self._say(logging.WARNING, f"{self._lan} is down; waiting for it")
            self._news.clear()
            await self._news.wait()
        return interface.port

    async def _attend(self, port: LanInterface, interface: Interface, netlink: Any) -> None:
        try:
            await self._serve(port, interface, netlink)
        except* OSError as errors:  # mostly because it has changed again under our hands
            await asyncio.sleep(RETRY_PAUSE)
            if interface.port == port:
                self._say(logging.WARNING, f"cannot serve {self._lan}: {_cause(errors)}")
        finally:
            self._to_lan = None

    async def _serve(self, port: LanInterface, interface: Interface, netlink: Any) -> None:
        """Until the interface is no longer this `port`."""
        access, loop, drops = self._access, self._loop, self._access.drops
        stub = StubRouter(
            port.addresses, access.prefixes(), self._spare, drops, access.new_random(), loop.time()
        )
        advertising = Advertising(port, stub, drops)
        routes = KernelRoutes(netlink, port, self._tun_index, drops)
        names = Names(port, access.is_inside, access.new_random())
        reported: set[IPv6Network] = set()

        def stepped() -> None:
            routes.changed.set()
            for prefix in set(stub.conflicting) - reported:
                reported.add(prefix)
                self._say(logging.WARNING, f"another router on {self._lan} advertises our {prefix}")

        forwarding, addresses = is_forwarding(), None
        with open_groups(port, self._groups, self._to_trunk, drops) as self._to_lan:
            async with asyncio.TaskGroup() as tasks:
                jobs = (
                    advertising.run(stepped),
                    routes.keep(lambda: stub.routes),
                    self._publish(names),
                )
                running = [tasks.create_task(job) for job in jobs]
                self._say(logging.INFO, f"advertising on {self._lan}")
                while interface.port == port:
                    self._news.clear()
                    stub.set_trunks(access.prefixes(), loop.time())
                    # A host that does not forward says so, and others then drop their routes to it.
                    if forwarding != (forwarding := is_forwarding()):
                        stub.announce(loop.time())
                    advertising.wake.set()
                    if addresses != (addresses := interface.settled_addresses):
                        names.interface_addresses_changed(interface.ipv4)
                    names.set_records(self._records())
                    await self._news.wait()
                for task in running:
                    task.cancel()

    async def _publish(self, names: Names) -> None:
        """The trunk stays reachable even if, say, another program keeps mDNS's port to itself."""
        while True:
            try:
                await names.run()
            except* (OSError, RuntimeError) as errors:  # the latter if the interface has gone
                await asyncio.sleep(RETRY_PAUSE)
                self._say(logging.WARNING, f"cannot publish names on {self._lan}: {_cause(errors)}")

    def _records(self) -> dict[str, StationRecord]:
        return {
            f"{self._name}-{_number(station)}": StationRecord(address, address in self._servers)
            for station, address in self._access.stations().items()
        }


def _number(link_address: bytes) -> str:
    """In decimal, but for IEEE 802.15.4's extended addresses."""
    return link_address.hex() if len(link_address) > 2 else str(int.from_bytes(link_address))


def _cause(error: BaseException) -> BaseException:
    return _cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
