"""A Linux TUN device: its packets, addresses and routes. All vanish when it is closed."""

import asyncio
import errno
import os
import struct
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv6Address, IPv6Network
from socket import if_nametoindex
from typing import NoReturn

from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import LobacError
from aiolobac.border.netlink import Netlink
from aiolobac.node.uplink import Uplink

CLONE_DEVICE = "/dev/net/tun"
KERNEL_QUEUE = 8192
"""Packets that the kernel holds for us. It drops without regard to flows, so this is generous."""
MAX_PACKET = 0xFFFF
READ_BATCH = 512
"""Packets read before the event loop has a turn."""

_IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x0001, 0x1000, 0x8000
_IFA_F_NODAD = 0x02
_IN6_ADDR_GEN_MODE_NONE = 1
_RTPROT_KERNEL, _PREFIX_ROUTE_METRIC = 2, 256


def host_address(prefix: IPv6Network) -> IPv6Address:
    """This host's own address under a prefix of the trunk."""
    return prefix[1]


class Tun:
    def __init__(self, netlink: Netlink, name: str, index: int, descriptor: int) -> None:
        self.netlink, self.name, self.index = netlink, name, index
        self.descriptor = descriptor
        """It reads and writes whole packets, and does not block."""
        self._prefixes: set[IPv6Network] = set()
        self.restored = 0
        """How often we have put back an address or a route that had been removed."""

    async def bring_up(self, mtu: int) -> None:
        # Nothing link-local crosses the router, so the device needs no such address.
        inet6 = {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", _IN6_ADDR_GEN_MODE_NONE)]}
        request, index = self.netlink.request, self.index
        try:
            await request("link", "set", index=index, IFLA_AF_SPEC={"attrs": [("AF_INET6", inet6)]})
            await request("link", "set", index=index, mtu=mtu, txqlen=KERNEL_QUEUE)
            await request("link", "set", index=index, state="up")
        except OSError as error:
            raise LobacError(self._cannot_set_up(error)) from None

    async def configure(self, prefixes: Collection[IPv6Network]) -> str | None:
        """Give this host an address and a route for each prefix. Returns what prevents that.

        Call it again after every change: the kernel removes both whenever the device goes down.
        """
        state = await self.netlink.find(self.index)
        if state is None:
            return f"{self.name} is gone"
        if not state.is_up:  # somebody has set it down on purpose, so we leave it down
            return f"{self.name} is down; bring it up with: ip link set {state.name} up"
        for prefix in self._prefixes.difference(prefixes):
            self._prefixes.remove(prefix)
            with suppress(OSError):  # it has gone already
                await self._change_address("del", prefix)
        try:
            for prefix in prefixes:
                with suppress(FileExistsError):
                    if str(host_address(prefix)) in state.addresses:
                        await self._add_route(prefix)
                    else:
                        await self._change_address("add", prefix)  # which adds the route too
                    self.restored += prefix in self._prefixes
                self._prefixes.add(prefix)
        except OSError as error:
            return self._cannot_set_up(error)
        return None

    async def _change_address(self, command: str, prefix: IPv6Network) -> None:
        address = {"address": str(host_address(prefix)), "prefixlen": prefix.prefixlen}
        await self.netlink.request("addr", command, index=self.index, flags=_IFA_F_NODAD, **address)

    async def _add_route(self, prefix: IPv6Network) -> None:
        like_the_kernels = {"proto": _RTPROT_KERNEL, "priority": _PREFIX_ROUTE_METRIC}
        await self.netlink.request(
            "route", "add", dst=str(prefix), oif=self.index, **like_the_kernels
        )

    def _cannot_set_up(self, error: OSError) -> str:
        hint = " (is IPv6 disabled on this host?)" if error.errno == errno.EACCES else ""
        return f"cannot set up {self.name}: {error.strerror}{hint}"


@asynccontextmanager
async def open_tun(netlink: Netlink, name: str, mtu: int) -> AsyncIterator[Tun]:
    descriptor = open_clone_device(name)
    try:
        _create(descriptor, name)
        tun = Tun(netlink, name, if_nametoindex(name), descriptor)
        await tun.bring_up(mtu)
        yield tun
    finally:
        os.close(descriptor)


async def relay(descriptor: int, uplink: Uplink) -> NoReturn:
    """Hand the router what the device brings, until cancelled or either side fails.

    `descriptor` reads and writes whole packets without blocking.
    """
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[OSError] = loop.create_future()

    def read() -> None:
        try:
            for _ in range(READ_BATCH):
                uplink.send(os.read(descriptor, MAX_PACKET))
        except BlockingIOError:
            pass
        except OSError as error:
            loop.remove_reader(descriptor)
            if not failure.done():
                failure.set_result(error)

    loop.add_reader(descriptor, read)
    try:
        error = await failure
    finally:
        loop.remove_reader(descriptor)
    if isinstance(error, LobacError):
        raise error
    raise LobacError(f"the uplink device is gone: {error.strerror}")


def write_packet(descriptor: int, packet: bytes, drops: DropCounter) -> None:
    try:
        os.write(descriptor, packet)
    except OSError:  # the device is down
        drops["uplink_write_failed"] += 1


def open_clone_device(name: str) -> int:
    try:
        return os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise _cannot_create(name, error) from None


def tunsetiff(machine: str) -> int:
    """The ioctl that creates the device. Five processor families number their ioctls otherwise."""
    differs = machine.startswith(("alpha", "mips", "parisc", "ppc", "sparc"))
    return 0x800454CA if differs else 0x400454CA


def _create(descriptor: int, name: str) -> None:
    # pyroute2 would make a persistent device, which outlives a crash. It also lacks some machines.
    from fcntl import ioctl

    try:
        request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL)
        ioctl(descriptor, tunsetiff(os.uname().machine), request)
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
