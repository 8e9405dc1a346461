"""The host's routes to the LAN's prefixes and to its other trunks.

The kernel does not learn these by itself: it ignores advertisements while it forwards, and always
ignores its own. Without these routes, the trunk's replies would be lost.
"""

import asyncio
import errno
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import IPv6Network
from typing import TypeAlias

from aiolobac.base.drops import DropCounter
from aiolobac.border.lan.sockets import LanInterface
from aiolobac.border.netlink import Netlink
from aiolobac.ipv6.addressing import text

Routes: TypeAlias = Mapping[IPv6Network, bytes | None]

LIFETIME = 1800
"""The kernel removes what a killed router leaves behind after this."""
RENEWAL = 30.0
"""A renewal also puts back a route that somebody has removed."""
SPACING = 0.1
BASE_METRIC = 20000
"""Above those that the kernel and network managers give, so that the host's own routes win."""

_RTPROT_RA = 9


class KernelRoutes:
    def __init__(
        self,
        netlink: Netlink,
        interface: LanInterface,
        owner: int,
        drops: DropCounter,
        applied: Callable[[], None],
    ) -> None:
        """`owner` keeps several routers of one host apart. `applied` is called after each pass."""
        self._netlink, self._interface, self._drops = netlink, interface, drops
        self._metric = BASE_METRIC + owner
        self._installed: dict[IPv6Network, bytes | None] = {}
        self._refused: dict[IPv6Network, str] = {}
        self._applied = applied
        self.changed = asyncio.Event()

    @property
    def problem(self) -> str | None:
        return next(iter(self._refused.values()), None)

    async def keep(self, wanted: Callable[[], Routes]) -> None:
        """Install `wanted()` each time that `changed` is set. When cancelled, remove it all."""
        loop, renew_at = asyncio.get_running_loop(), 0.0
        try:
            while True:
                self.changed.clear()
                if renew := loop.time() >= renew_at:
                    renew_at = loop.time() + RENEWAL
                await self._apply(wanted(), renew)
                self._applied()
                await asyncio.sleep(SPACING)
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(renew_at):
                        await self.changed.wait()
        finally:
            await self._apply({}, renew=False)

    async def _apply(self, wanted: Routes, renew: bool) -> None:
        for prefix in [prefix for prefix in self._installed if prefix not in wanted]:
            await self._ask("del", prefix, self._installed[prefix])
            del self._installed[prefix]
            self._refused.pop(prefix, None)
        for prefix, gateway in wanted.items():
            if renew or (prefix, gateway) not in self._installed.items():
                self._installed[prefix] = gateway
                await self._ask("replace", prefix, gateway, expires=struct.pack("I", LIFETIME))

    async def _ask(
        self, command: str, prefix: IPv6Network, gateway: bytes | None, **more: object
    ) -> None:
        if gateway is not None:
            more["gateway"] = text(gateway)
        route = {"dst": str(prefix), "oif": self._interface.index, "priority": self._metric}
        try:
            await self._netlink.request("route", command, proto=_RTPROT_RA, **route, **more)
        except OSError as error:
            if error.errno not in (errno.ESRCH, errno.ENODEV, errno.ENETDOWN):  # gone with the link
                self._drops["lan_route_refused"] += 1
                name = self._interface.name
                self._refused[prefix] = f"cannot route {prefix} to {name}: {error.strerror}"
        else:
            self._refused.pop(prefix, None)
