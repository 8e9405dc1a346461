"""A Linux TUN device with its addresses and routes. The kernel removes all when it closes."""

import errno
import os
import struct
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from ipaddress import IPv6Address, IPv6Network
from socket import if_nametoindex
from typing import Any

from aiolobac.base.errors import LobacError

CLONE_DEVICE = "/dev/net/tun"
KERNEL_QUEUE = 8192
"""Packets that the kernel holds for us. It drops blindly, so it must ride out our pauses."""

_IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x0001, 0x1000, 0x8000
_IFA_F_NODAD = 0x02
_IN6_ADDR_GEN_MODE_NONE = 1


def host_address(prefix: IPv6Network) -> IPv6Address:
    """This host's own address under a prefix of the trunk."""
    return prefix[1]


class Tun:
    def __init__(self, netlink: Any, name: str, descriptor: int) -> None:
        self._netlink, self.prefixes = netlink, set[IPv6Network]()
        self.name, self.index = name, if_nametoindex(name)
        self.descriptor = descriptor
        """It reads and writes whole packets, and does not block."""

    async def bring_up(self, mtu: int) -> None:
        # Nothing link-local crosses the router, so the device needs no such address.
        inet6 = {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", _IN6_ADDR_GEN_MODE_NONE)]}
        await self._ask(self._netlink.link, "set", IFLA_AF_SPEC={"attrs": [("AF_INET6", inet6)]})
        await self._ask(self._netlink.link, "set", mtu=mtu, txqlen=KERNEL_QUEUE)
        await self._ask(self._netlink.link, "set", state="up")

    async def set_prefixes(self, prefixes: Collection[IPv6Network]) -> None:
        """Give this host an address under each. The kernel adds the route along with it."""
        for prefix in self.prefixes.symmetric_difference(prefixes):
            await self._ask(
                self._netlink.addr,
                "add" if prefix in prefixes else "del",
                address=str(host_address(prefix)),
                prefixlen=prefix.prefixlen,
                flags=_IFA_F_NODAD,
            )
        self.prefixes = set(prefixes)

    async def _ask(self, request: Any, command: str, **arguments: object) -> None:
        from pyroute2 import NetlinkError

        try:
            await request(command, index=self.index, **arguments)
        except NetlinkError as error:
            hint = " (is IPv6 disabled on this host?)" if error.code == errno.EACCES else ""
            message = f"cannot set up {self.name}: {os.strerror(error.code)}{hint}"
            raise LobacError(message) from None


@asynccontextmanager
async def open_tun(name: str, mtu: int) -> AsyncIterator[Tun]:
    from pyroute2 import AsyncIPRoute

    descriptor = open_clone_device(name)
    try:
        _create(descriptor, name)
        async with AsyncIPRoute(groups=0) as netlink:
            tun = Tun(netlink, name, descriptor)
            await tun.bring_up(mtu)
            yield tun
    finally:
        os.close(descriptor)


def open_clone_device(name: str) -> int:
    try:
        return os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise _cannot_create(name, error) from None


def _create(descriptor: int, name: str) -> None:
    # Not through pyroute2, whose devices are persistent: they would outlive a crash.
    from fcntl import ioctl

    from pyroute2.netlink.rtnl.ifinfmsg.tuntap import TUNSETIFF

    if TUNSETIFF is None:
        raise LobacError(f"pyroute2 cannot make TUN devices on {os.uname().machine}")
    try:
        flags = _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL
        ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
    except OSError as error:
        raise _cannot_create(name, error) from None


def _cannot_create(name: str, error: OSError) -> LobacError:
    reason = {
        errno.EPERM: "this needs the capability CAP_NET_ADMIN",
        errno.EACCES: f"this needs the capability CAP_NET_ADMIN, and access to {CLONE_DEVICE}",
        errno.EBUSY: "a device of that name exists",
        errno.ENOENT: f"{CLONE_DEVICE} is missing; load the module with `modprobe tun`",
    }.get(error.errno or 0, error.strerror)
    return LobacError(f"cannot create {name}: {reason}")
