"""Runs everything that a border router does on its LAN, and reports what does not work there.

When the interface goes down or is replaced, all of it stops. It starts afresh when the interface
can send again, because it may now be plugged into another LAN.
"""

import asyncio
import logging
from collections.abc import Callable
from ipaddress import IPv6Address

from aiolobac.base.errors import first_error
from aiolobac.border.host import forwarding_commands, is_forwarding
from aiolobac.border.lan.advertising import Advertising
from aiolobac.border.lan.coap_servers import CoapServers
from aiolobac.border.lan.groups import open_groups
from aiolobac.border.lan.kernel_routes import KernelRoutes
from aiolobac.border.lan.names import Names, StationRecord
from aiolobac.border.lan.sockets import LanInterface
from aiolobac.border.lan.stub_router import LanAddresses, StubRouter
from aiolobac.border.netlink import InterfaceState
from aiolobac.border.prefixes import spare_prefix
from aiolobac.border.settings import BorderSettings
from aiolobac.border.tun import Tun
from aiolobac.link.health import Part
from aiolobac.node.access import RouterAccess
from aiolobac.node.node import Node

RETRY_PAUSE = 2.0

logger = logging.getLogger("aiolobac.border")


class LanSide:
    def __init__(
        self,
        node: Node,
        settings: BorderSettings,
        tun: Tun,
        to_trunk: Callable[[bytes], None],
        part: Part,
    ) -> None:
        """`to_trunk` hands the router a multicast from the LAN."""
        assert settings.lan is not None
        self._lan, self._name = settings.lan, settings.trunk_name
        self._groups, self._to_trunk = [group.packed for group in settings.groups], to_trunk
        self._netlink, self._tun, self._part = tun.netlink, tun, part
        self._access, self._loop = RouterAccess(node), asyncio.get_running_loop()
        self._spare = spare_prefix(self._access.key(), self._name)
        self._changed = asyncio.Event()
        self._servers = CoapServers(node, self._changed.set)
        self._to_lan: Callable[[bytes], None] | None = None
        self._state: InterfaceState | None = None
        self._interface: LanInterface | None = None
        """None while the interface cannot send."""
        self._is_forwarding = True
        self._serving_problem: str | None = None
        """What is wrong with our advertisements, routes or sockets on this `_interface`."""

    def send(self, packet: bytes) -> None:
        """Pass on a multicast from the trunk."""
        if self._to_lan is None:
            self._access.drops["lan_down"] += 1
        else:
            self._to_lan(packet)

    async def refresh(self) -> None:
        """Look at the interface and the trunk again, since either may have changed."""
        self._state = state = await self._netlink.find(self._lan)
        if (interface := _usable_interface(state, self._interface)) != self._interface:
            self._interface, self._serving_problem = interface, None
        self._is_forwarding = state is not None and is_forwarding(state.name, self._tun.name)
        self._servers.set_hosts(self._access.stations().values())
        self._report()
        self._changed.set()

    async def run(self) -> None:
        """Serve the LAN until cancelled. Then withdraw everything."""
        self._access.forward_groups(self._groups)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._servers.run())
                while True:
                    self._changed.clear()
                    if self._interface is None:
                        await self._changed.wait()
                    else:
                        await self._try_to_serve(self._interface)
        finally:
            self._access.forward_groups(())

    def _report(self) -> None:
        lan, state = self._lan, self._state
        if state is None:
            self._part.fail(f"the interface {lan} is gone; waiting for it")
        elif not state.is_up:
            self._part.fail(f"{lan} is down; waiting for it")
        elif not state.has_carrier:
            self._part.fail(f"{lan} is down, with no carrier; check its cable and its switch")
        elif self._interface is None and state.is_checking_addresses:
            self._part.fail(f"{lan} is waiting for its link-local address", log=False)
        elif self._interface is None:
            self._part.fail(f"{lan} has no IPv6 link-local address; is IPv6 disabled there?")
        elif not self._is_forwarding:
            commands = " && ".join(forwarding_commands(state.name))
            self._part.fail(
                f"forwarding is off, so the LAN cannot reach the trunk. Turn it on with: {commands}"
            )
        elif self._serving_problem is not None:
            self._part.fail(self._serving_problem)
        else:
            self._part.recover(f"{lan} works again")

    def _set_serving_problem(self, interface: LanInterface, problem: str | None) -> None:
        if interface == self._interface and problem != self._serving_problem:
            self._serving_problem = problem
            self._report()

    async def _try_to_serve(self, interface: LanInterface) -> None:
        try:
            await self._serve(interface)
        except* OSError as errors:
            # Usually the interface has just changed again, which we will know after the pause.
            await asyncio.sleep(RETRY_PAUSE)
            problem = f"cannot serve {self._lan}: {first_error(errors)}"
            self._set_serving_problem(interface, problem)

    async def _serve(self, interface: LanInterface) -> None:
        """Returns when `interface` no longer describes our interface."""
        access, now, drops = self._access, self._loop.time, self._access.drops
        stub = StubRouter(
            interface.addresses, access.prefixes(), self._spare, drops, access.new_random(), now()
        )
        advertising = Advertising(interface, stub, drops)
        names = Names(interface, access.is_inside, access.new_random())

        def check() -> None:
            problem = advertising.problem or routes.problem
            for prefix in stub.conflicting:
                problem = f"another router on {self._lan} advertises our {prefix}"
            self._set_serving_problem(interface, problem)

        def stub_changed() -> None:
            routes.changed.set()
            check()

        routes = KernelRoutes(self._netlink, interface, self._tun.index, drops, check)
        try:
            with open_groups(interface, self._groups, self._to_trunk, drops) as self._to_lan:
                async with asyncio.TaskGroup() as tasks:
                    running = [
                        tasks.create_task(advertising.run(stub_changed)),
                        tasks.create_task(routes.keep(lambda: stub.routes)),
                        tasks.create_task(self._publish(names)),
                    ]
                    logger.info("advertising on %s", self._lan)
                    await self._pass_on_changes(interface, stub, advertising, names)
                    for task in running:
                        task.cancel()
        finally:
            self._to_lan = None

    async def _pass_on_changes(
        self, interface: LanInterface, stub: StubRouter, advertising: Advertising, names: Names
    ) -> None:
        forwarding, addresses = self._is_forwarding, None
        while self._interface == interface and (state := self._state) is not None:
            self._changed.clear()
            stub.set_trunks(self._access.prefixes(), self._loop.time())
            # While this host did not forward, its neighbours dropped their routes through it.
            if forwarding != (forwarding := self._is_forwarding):
                stub.announce(self._loop.time())
            advertising.wake.set()
            if not state.is_checking_addresses and addresses != (addresses := state.addresses):
                ipv4 = [address for address in state.addresses if ":" not in address]
                names.interface_addresses_changed(ipv4[:1])
            names.set_records(self._records())
            await self._changed.wait()

    async def _publish(self, names: Names) -> None:
        """Names are a part of their own, since the trunk stays reachable without them."""
        with self._access.health.add_part("mdns") as part:
            while True:
                try:
                    await names.run(started=part.recover)
                except* Exception as errors:  # for example, another program has mDNS's port
                    await asyncio.sleep(RETRY_PAUSE)
                    part.fail(f"cannot publish names on {self._lan}: {first_error(errors)}")

    def _records(self) -> dict[str, StationRecord]:
        return {
            f"{self._name}-{_number(station)}": StationRecord(address, address in self._servers)
            for station, address in self._access.stations().items()
        }


def _usable_interface(
    state: InterfaceState | None, before: LanInterface | None
) -> LanInterface | None:
    if state is None or not (state.is_up and state.has_carrier):
        return None
    link_locals = [IPv6Address(each).packed for each in state.addresses if each.startswith("fe80:")]
    if not link_locals:
        return None
    # Hosts know us by our address, so we keep it for as long as the interface does.
    if before is not None and before.addresses.address in link_locals:
        link_locals = [before.addresses.address]
    addresses = LanAddresses(link_locals[-1], state.hardware_address)
    return LanInterface(state.name, state.index, addresses, state.carrier_changes)


def _number(link_address: bytes) -> str:
    """A station's address in decimal, or in hexadecimal if it is an EUI-64."""
    return link_address.hex() if len(link_address) > 2 else str(int.from_bytes(link_address))
