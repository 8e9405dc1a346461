"""Reads and changes the Linux host's interfaces, addresses and routes, and notices changes."""

import asyncio
import errno
import os
import socket
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NoReturn

SETTLING_TIME = 0.1
"""Changes come in bursts. We wait this long, and then report the whole burst once."""
RECHECK_INTERVAL = 5.0
"""The kernel does not announce every change, so we also look again at this interval."""
MAX_PRIMARY_NAME = 15

_IFF_UP, _IFF_RUNNING = 0x01, 0x40
_IFA_F_DADFAILED, _IFA_F_TENTATIVE = 0x08, 0x40
_RTNLGRP_LINK, _RTNLGRP_IPV4_IFADDR, _RTNLGRP_IPV6_IFADDR, _RTNLGRP_IPV6_NETCONF = 1, 5, 9, 25
_GROUPS = _RTNLGRP_LINK, _RTNLGRP_IPV4_IFADDR, _RTNLGRP_IPV6_IFADDR, _RTNLGRP_IPV6_NETCONF
_RTM_NEWLINK, _RTM_GETLINK, _NLM_F_REQUEST, _IFLA_ALT_IFNAME = 16, 18, 1, 53


@dataclass(frozen=True, slots=True)
class InterfaceState:
    name: str
    """The primary name. `/proc/sys` knows an interface only by this one."""
    index: int
    is_up: bool
    has_carrier: bool
    carrier_changes: int = 0
    hardware_address: bytes = b""
    addresses: tuple[str, ...] = ()
    """The usable ones, IPv4 and IPv6."""
    is_checking_addresses: bool = False
    """Whether duplicate address detection is still running for a further address."""


class Netlink:
    def __init__(self, route: Any, notifications: socket.socket) -> None:
        self._route, self._notifications = route, notifications
        self._lock = asyncio.Lock()

    async def request(self, kind: str, command: str, **arguments: object) -> list[Any]:
        """Call pyroute2's method `kind`, such as "addr". If the kernel refuses, raise `OSError`."""
        from pyroute2 import NetlinkError

        try:
            async with self._lock:
                answer = await getattr(self._route, kind)(command, **arguments)
                return [each async for each in answer] if command == "dump" else list(answer)
        except NetlinkError as error:
            raise OSError(error.code, os.strerror(error.code)) from None

    async def find(self, interface: str | int) -> InterfaceState | None:
        """The interface with this index or any of its names, or None if there is none."""
        index = interface if isinstance(interface, int) else find_index(interface)
        if index is None:
            return None
        try:
            (link,) = await self.request("link", "get", index=index)
            entries = await self.request("addr", "dump", index=index)
        except OSError as error:
            if error.errno != errno.ENODEV:
                raise
            return None
        entries = [each for each in entries if not each["flags"] & _IFA_F_DADFAILED]
        usable = [each for each in entries if not each["flags"] & _IFA_F_TENTATIVE]
        return InterfaceState(
            link.get("ifname"),
            index,
            is_up=bool(link["flags"] & _IFF_UP),
            has_carrier=bool(link["flags"] & _IFF_RUNNING),
            carrier_changes=link.get("carrier_changes") or 0,
            hardware_address=_hardware_address(link.get("address")),
            addresses=tuple(each.get("local") or each.get("address") for each in usable),
            is_checking_addresses=len(usable) < len(entries),
        )

    async def watch(self, changed: Callable[[], None]) -> NoReturn:
        """Call `changed` whenever an interface, an address or a setting may have changed."""
        # Notifications are never parsed, so it does not matter if some are lost.
        while True:
            with suppress(OSError):  # which includes the timeout
                async with asyncio.timeout(RECHECK_INTERVAL):
                    await asyncio.get_running_loop().sock_recv(self._notifications, 1)
            await asyncio.sleep(SETTLING_TIME)
            with suppress(OSError):
                while self._notifications.recv(1):
                    pass
            changed()


@asynccontextmanager
async def open_netlink() -> AsyncIterator[Netlink]:
    from pyroute2 import AsyncIPRoute

    with _open_socket() as notifications:
        notifications.setblocking(False)
        notifications.bind((0, sum(1 << group - 1 for group in _GROUPS)))
        async with AsyncIPRoute(groups=0) as route:
            yield Netlink(route, notifications)


def find_index(name: str) -> int | None:
    """The index of the interface with this primary or alternative name."""
    if len(encoded := os.fsencode(name)) <= MAX_PRIMARY_NAME:
        try:
            return socket.if_nametoindex(name)
        except OSError as error:
            if error.errno not in (None, errno.ENODEV):
                raise
            return None
    # The C library cannot look up a longer name, and pyroute2 needs an event loop.
    value = encoded + bytes(4 - len(encoded) % 4)
    body = bytes(16) + struct.pack("HH", 4 + len(value), _IFLA_ALT_IFNAME) + value
    with _open_socket() as sock:
        sock.send(struct.pack("IHH8x", 16 + len(body), _RTM_GETLINK, _NLM_F_REQUEST) + body)
        kind, index = struct.unpack("4xH14xi", sock.recv(24))
    return int(index) if kind == _RTM_NEWLINK else None


def _open_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)


def _hardware_address(text: str | None) -> bytes:
    try:
        return bytes.fromhex((text or "").replace(":", ""))
    except ValueError:  # a tunnel's is an IP address
        return b""
