"""A Linux TUN device with its address and route. The kernel removes all three when it closes."""

import errno
import os
import re
import struct
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import IPv6Interface
from socket import AF_INET6
from typing import Any

from aiolobac.base.errors import LobacError, SettingsError

CLONE_DEVICE = "/dev/net/tun"
KERNEL_QUEUE = 8192
"""Packets that the kernel holds for us. It drops blindly, so it must ride out our pauses."""

_IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x0001, 0x1000, 0x8000
_IFA_F_NODAD = 0x02
_IN6_ADDR_GEN_MODE_NONE = 1


@asynccontextmanager
async def open_tun(name: str, address: IPv6Interface, mtu: int) -> AsyncIterator[int]:
    """Create the device, and give its descriptor, which does not block."""
    if not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
        raise SettingsError(f"--tun {name!r}: a name is 1 to 15 letters, digits, '.', '-' or '_'")
    if sys.platform != "linux":
        raise LobacError("--tun needs Linux")
    try:
        from pyroute2 import AsyncIPRoute, NetlinkError
    except ModuleNotFoundError:
        raise LobacError("--tun needs pyroute2: pip install 'aiolobac[router]'") from None
    descriptor = _create(name)
    try:
        try:
            async with AsyncIPRoute() as netlink:
                await _configure(netlink, name, address, mtu)
        except NetlinkError as error:
            hint = " (is IPv6 disabled on this host?)" if error.code == errno.EACCES else ""
            raise LobacError(f"cannot set up {name}: {os.strerror(error.code)}{hint}") from None
        yield descriptor
    finally:
        os.close(descriptor)


def _create(name: str) -> int:
    # Not through pyroute2, whose devices are persistent: they would outlive a crash.
    from fcntl import ioctl

    from pyroute2.netlink.rtnl.ifinfmsg.tuntap import TUNSETIFF

    if TUNSETIFF is None:
        raise LobacError(f"pyroute2 cannot make TUN devices on {os.uname().machine}")
    try:
        descriptor = os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
        try:
            flags = _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL
            ioctl(descriptor, TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))
        except OSError:
            os.close(descriptor)
            raise
    except OSError as error:
        reason = {
            errno.EPERM: "this needs the capability CAP_NET_ADMIN",
            errno.EACCES: f"this needs the capability CAP_NET_ADMIN, and access to {CLONE_DEVICE}",
            errno.EBUSY: "a device of that name exists",
            errno.ENOENT: f"{CLONE_DEVICE} is missing; load the module with `modprobe tun`",
        }.get(error.errno or 0, error.strerror)
        raise LobacError(f"cannot create {name}: {reason}") from None
    return descriptor


async def _configure(netlink: Any, name: str, address: IPv6Interface, mtu: int) -> None:
    prefix = address.network
    for route in [each async for each in await netlink.route("dump", family=AF_INET6)]:
        if (route.get("dst"), route["dst_len"]) == (str(prefix.network_address), prefix.prefixlen):
            raise LobacError(f"this host already has a route to {prefix}")
    (index,) = await netlink.link_lookup(ifname=name)
    # Nothing link-local crosses the router, so the device needs no such address.
    inet6 = {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", _IN6_ADDR_GEN_MODE_NONE)]}
    await netlink.link("set", index=index, IFLA_AF_SPEC={"attrs": [("AF_INET6", inet6)]})
    await netlink.link("set", index=index, mtu=mtu, txqlen=KERNEL_QUEUE)
    await netlink.link("set", index=index, state="up")
    # The kernel adds the route to the prefix along with the address.
    await netlink.addr(
        "add", index=index, address=str(address.ip), prefixlen=prefix.prefixlen, flags=_IFA_F_NODAD
    )
