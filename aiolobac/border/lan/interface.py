"""Follows a network interface as it goes down and up, changes its addresses, or is replaced."""

import asyncio
import errno
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError

from aiolobac.border.lan.stub_router import LanAddresses

SETTLING_TIME = 0.1
"""Changes come in bursts, and one look serves a whole burst."""

_IFF_UP, _IFF_RUNNING = 0x01, 0x40
_IFA_F_DADFAILED, _IFA_F_TENTATIVE = 0x08, 0x40
_RTNLGRP_LINK, _RTNLGRP_IPV4_IFADDR, _RTNLGRP_IPV6_IFADDR, _RTNLGRP_IPV6_NETCONF = 1, 5, 9, 25
_NEWS = _RTNLGRP_LINK, _RTNLGRP_IPV4_IFADDR, _RTNLGRP_IPV6_IFADDR, _RTNLGRP_IPV6_NETCONF


@dataclass(frozen=True, slots=True)
class LanInterface:
    """An interface that can send. If any of this changes, it may be on another LAN."""

    name: str
    index: int
    addresses: LanAddresses
    carrier_changes: int


class Interface:
    def __init__(self, name: str, netlink: Any, news: socket.socket) -> None:
        self._name, self._netlink, self._news = name, netlink, news
        self.port: LanInterface | None = None
        """None while it is absent or down, or has no link-local address yet."""
        self.is_up = False
        self.settled_addresses: tuple[str, ...] | None = None
        """All its addresses, when last none of them was being checked for duplicates."""

    @property
    def ipv4(self) -> list[str]:
        """One IPv4 address, if it has any."""
        return [address for address in self.settled_addresses or () if ":" not in address][:1]

    async def watch(self, changed: Callable[[], None]) -> None:
        """Call `changed` when something may have, here or in the host's forwarding."""
        while True:
            with suppress(OSError):  # news was lost, which is news too
                await asyncio.get_running_loop().sock_recv(self._news, 1)
            await asyncio.sleep(SETTLING_TIME)
            with suppress(OSError):
                while self._news.recv(1):
                    pass
            await self.look()
            changed()

    async def look(self) -> None:
        try:
            (link,) = await self._netlink.link("get", ifname=self._name)
        except NetlinkError as error:
            if error.code != errno.ENODEV:
                raise
            self.port, self.is_up, self.settled_addresses = None, False, None
            return
        entries = [each async for each in await self._netlink.addr("dump", index=link["index"])]
        entries = [each for each in entries if not each["flags"] & _IFA_F_DADFAILED]
        usable = [
            each.get("local") or each.get("address")
            for each in entries
            if not each["flags"] & _IFA_F_TENTATIVE
        ]
        if len(usable) == len(entries):
            self.settled_addresses = tuple(usable)
        self.is_up = link["flags"] & (_IFF_UP | _IFF_RUNNING) == _IFF_UP | _IFF_RUNNING
        link_locals = [IPv6Address(each).packed for each in usable if each.startswith("fe80:")]
        if not (self.is_up and link_locals):
            self.port = None
            return
        # Hosts know us by our address, so we keep it for as long as the interface does.
        if self.port is not None and self.port.addresses.address in link_locals:
            link_locals = [self.port.addresses.address]
        addresses = LanAddresses(link_locals[-1], _hardware_address(link.get("address")))
        self.port = LanInterface(
            self._name, link["index"], addresses, link.get("carrier_changes") or 0
        )


@asynccontextmanager
async def follow_interface(name: str) -> AsyncIterator[Interface]:
    # Only a bell: what rings it is never parsed, and can never pile up here.
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as news:
        news.setblocking(False)
        news.bind((0, sum(1 << group - 1 for group in _NEWS)))
        async with AsyncIPRoute(groups=0) as netlink:
            interface = Interface(name, netlink, news)
            await interface.look()
            yield interface


def _hardware_address(text: str | None) -> bytes:
    try:
        return bytes.fromhex((text or "").replace(":", ""))
    except ValueError:  # a tunnel's is an IP address
        return b""
