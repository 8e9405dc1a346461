"""What a border router needs of its Linux host. Nothing here changes the host."""

import os
import re
import socket
import sys
from contextlib import suppress
from importlib import import_module
from ipaddress import IPv6Network
from pathlib import Path

from aiolobac.base.errors import LobacError
from aiolobac.border.netlink import find_index
from aiolobac.border.settings import BorderSettings
from aiolobac.border.tun import open_clone_device

_CONF = Path("/proc/sys/net/ipv6/conf")
_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13
_RTF_ADDRCONF = 0x40000


def check_host(settings: BorderSettings, prefix: IPv6Network) -> None:
    """Raise an error that names what is missing. Call it before the node joins the trunk."""
    if (tun := settings.tun) is None:
        return
    if sys.platform != "linux":
        raise LobacError("--tun needs Linux")
    _check_library("pyroute2", "--tun")
    if settings.lan is not None:
        _check_library("zeroconf", "--lan")
        if (lan_index := find_index(settings.lan)) is None:
            known = ", ".join(name for _, name in socket.if_nameindex())
            raise LobacError(f"there is no network interface {settings.lan}; this host has {known}")
    if not _is_capable(_CAP_NET_ADMIN):
        raise LobacError(f"cannot create {tun}: this needs the capability CAP_NET_ADMIN")
    if settings.lan is not None and lan_index is not None:
        _check_lan(socket.if_indextoname(lan_index))
    os.close(open_clone_device(tun))
    if find_index(tun) is not None:
        raise LobacError(f"cannot create {tun}: a device of that name exists")
    if any(destination == prefix for destination, _, _ in _routes()):
        raise LobacError(f"this host already has a route to {prefix}")


def is_forwarding(lan: str | None = None, tun: str = "") -> bool:
    """Whether the kernel forwards between the two devices, given by their primary names.

    `all.forwarding` turns forwarding on, or since Linux 6.17 `force_forwarding` on both devices.
    The LAN's own `forwarding` must be on too. Otherwise the kernel tells its neighbours that it is
    no router, and they drop their routes through it.
    """
    if lan is None:
        return _setting("all", "forwarding") != "0"
    forced = all(_setting(device, "force_forwarding") == "1" for device in (lan, tun))
    return (forced or is_forwarding()) and _setting(lan, "forwarding") != "0"


def forwarding_commands(lan: str | None) -> list[str]:
    """What turns forwarding on without costing this host its own routes, in order.

    A kernel that forwards ignores advertisements, and drops the default route that it has learned
    from them, wherever `accept_ra` is 1. Where it is 0, a network manager reads them instead.
    """
    learned = [device for _, device, flags in _routes() if flags & _RTF_ADDRCONF]
    devices = dict.fromkeys([lan, *learned] if lan else learned)
    settings = [
        f"{device.replace('.', '/')}.accept_ra=2"
        for device in devices
        if _setting(device, "accept_ra") == "1"
    ]
    where = lan.replace(".", "/") if lan and is_forwarding() else "all"
    return [f"sysctl -w net.ipv6.conf.{each}" for each in [*settings, f"{where}.forwarding=1"]]


def _check_library(module: str, flag: str) -> None:
    try:
        import_module(module)
    except ModuleNotFoundError:
        raise LobacError(f"{flag} needs {module}: pip install 'aiolobac[router]'") from None


def _check_lan(lan: str) -> None:
    if not _is_capable(_CAP_NET_RAW):
        raise LobacError(f"cannot advertise on {lan}: this needs the capability CAP_NET_RAW")
    if _setting(lan, "disable_ipv6") != "0":
        raise LobacError(f"cannot advertise on {lan}: IPv6 is disabled there")


def _is_capable(capability: int) -> bool:
    with suppress(OSError):
        status = Path("/proc/self/status").read_bytes()
        if match := re.search(rb"^CapEff:\s*(\w+)", status, re.MULTILINE):
            return bool(int(match[1], 16) >> capability & 1)
    return True  # the kernel will refuse us later, if it must


def _setting(device: str, name: str) -> str | None:
    try:
        return (_CONF / device / name).read_text().strip()
    except OSError:
        return None


def _routes() -> list[tuple[IPv6Network, str, int]]:
    """Each route's destination, device and flags."""
    try:
        table = os.fsdecode(Path("/proc/net/ipv6_route").read_bytes())
    except OSError:
        return []
    return [
        (IPv6Network((int(row[0], 16), int(row[1], 16)), strict=False), row[-1], int(row[8], 16))
        for row in map(str.split, table.splitlines())
    ]
