"""The host's routes to the LAN's prefixes and to its other trunks.

A kernel that forwards ignores advertisements, and its own always. Without these routes the
trunk's replies would be lost.
"""

import asyncio
import errno
import logging
import os
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress
from ipaddress import IPv6Network
from typing import Any, TypeAlias

from pyroute2 import NetlinkError

from aiolobac.base.drops import DropCounter
from aiolobac.border.lan.interface import LanInterface
from aiolobac.ipv6.addressing import text

Routes: TypeAlias = Mapping[IPv6Network, bytes | None]

LIFETIME = 1800
"""The kernel removes what a killed router leaves behind after this."""
RENEWAL = 60.0
"""Also puts back what somebody has flushed."""
SPACING = 0.1
BASE_METRIC = 20000
"""Above those that the kernel and network managers give, so that the host's own routes win."""

_RTPROT_RA = 9

logger = logging.getLogger("aiolobac.border")


class KernelRoutes:
    def __init__(
        self, netlink: Any, interface: LanInterface, owner: int, drops: DropCounter
    ) -> None:
        """`owner` keeps the routes of several routers on one host apart."""
        self._netlink, self._interface, self._drops = netlink, interface, drops
        self._metric = BASE_METRIC + owner
        self._installed: dict[IPv6Network, bytes | None] = {}
        self._has_warned = False
        self.changed = asyncio.Event()

    async def keep(self, wanted: Callable[[], Routes]) -> None:
        """Hold the kernel's table to `wanted`, each time that `changed` is set, until cancelled."""
        loop, renew_at = asyncio.get_running_loop(), 0.0
        try:
            while True:
                self.changed.clear()
                if renew := loop.time() >= renew_at:
                    renew_at = loop.time() + RENEWAL
                await self._apply(wanted(), renew)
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
            await self._netlink.route(command, proto=_RTPROT_RA, **route, **more)
        except NetlinkError as error:
            if error.code in (errno.ESRCH, errno.ENODEV, errno.ENETDOWN):
                return  # it went with the interface
            self._drops["lan_route_refused"] += 1
            if not self._has_warned:
                self._has_warned, reason = True, os.strerror(error.code)
                logger.warning("cannot route %s to %s: %s", prefix, self._interface.name, reason)
