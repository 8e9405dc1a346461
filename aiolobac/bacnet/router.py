"""A router between BACnet/IP and the trunks of one or more nodes."""

import asyncio
import math
import re
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from importlib.metadata import version
from ipaddress import IPv4Address, IPv4Interface
from typing import Any

from bacpypes3.app import Application
from bacpypes3.basetypes import Segmentation
from bacpypes3.errors import PropertyError
from bacpypes3.local.device import DeviceObject

from aiolobac.bacnet import bvll, internals
from aiolobac.bacnet.binding import PORT, add_link, check_network
from aiolobac.bacnet.dispatch import MAX_WAIT
from aiolobac.bacnet.ip_link import IpLink
from aiolobac.bacnet.lan import Lan, UdpLan
from aiolobac.bacnet.mstp_link import TrunkLink
from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import SettingsError
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

_UNCONFIGURED_DEVICE = 0x3FFFFF


class _RouterDevice(DeviceObject):  # type: ignore[misc]
    vendorName = "aiolobac"  # noqa: N815
    modelName = "BACnet/IP to MS/TP router"  # noqa: N815
    # No request to it is long, and so the LAN cannot make it collect segments.
    segmentationSupported = Segmentation.segmentedTransmit  # noqa: N815

    async def write_property(self, *_: Any, **__: Any) -> None:
        raise PropertyError("writeAccessDenied")


@dataclass(frozen=True, slots=True, kw_only=True)
class CheckedRouter:
    """The keywords of `open_router`, once they are checked."""

    device: int
    name: str
    interface: IPv4Interface
    port: int
    ip_network: int
    bbmd_peers: tuple[bytes, ...] | None
    """None unless the router is a BBMD."""
    foreign: bytes | None
    max_wait: float
    extended_frames: bool


@asynccontextmanager
async def open_router(
    trunks: Mapping[int, Node],
    *,
    device: int,
    ip: str | IPv4Interface,
    ip_network: int,
    name: str | None = None,
    bbmd: bool = False,
    bbmd_peers: Iterable[str] = (),
    foreign: str | None = None,
    max_wait: float = MAX_WAIT,
    extended_frames: bool = False,
) -> AsyncIterator[Application]:
    """Route between the nodes' trunks, given by network number, and BACnet/IP, inside this block.

    `ip` is this host's address with its prefix length, and perhaps a port: "192.0.2.1/24:47809".
    `device` and `name` are those of the router's own device, whose application the block gets.
    `bbmd` accepts foreign devices, and `bbmd_peers` also exchanges broadcasts with those BBMDs.
    `foreign` registers with another subnet's BBMD instead. What cannot leave within `max_wait`
    seconds is dropped. Drops that concern no one trunk are counted in the first node's statistics.
    """
    if not isinstance(trunks, Mapping):
        raise TypeError("trunks maps each network number to its node, as in {2001: node}")
    settings = check_router(
        trunks,
        device=device,
        ip=ip,
        ip_network=ip_network,
        name=name,
        bbmd=bbmd,
        bbmd_peers=bbmd_peers,
        foreign=foreign,
        max_wait=max_wait,
        extended_frames=extended_frames,
    )
    try:
        with closing(UdpLan(settings.interface, settings.port)) as lan:
            async with run_router(trunks, settings, lan) as app:
                yield app
    finally:
        await asyncio.sleep(0)  # the loop closes the sockets in its next turn


@asynccontextmanager
async def run_router(
    trunks: Mapping[int, Node], settings: CheckedRouter, lan: Lan
) -> AsyncIterator[Application]:
    """`open_router`, on a LAN that the caller has opened or simulates."""
    internals.prepare()
    unit = _RouterDevice(
        objectIdentifier=("device", settings.device),
        objectName=settings.name,
        applicationSoftwareVersion=version("aiolobac"),
        firmwareRevision=version("aiolobac"),
    )
    nodes = list(trunks.values())
    with closing(Application.from_object_list([unit])) as app:
        virtual = _virtual_link(settings, NodeAccess(nodes[0]).drops)
        link = IpLink(lan, virtual, nodes, settings.max_wait)
        access = add_link(app, nodes[0], link, settings.ip_network, port_id=1)
        for port_id, (network, node) in enumerate(trunks.items(), 2):
            trunk = TrunkLink(
                node, extended_frames=settings.extended_frames, max_wait=settings.max_wait
            )
            add_link(app, node, trunk, network, port_id=port_id)

        def announce() -> None:
            access.announce()
            app.i_am()

        await lan.listen(link.inbox.put)
        link.on_recovery = announce
        announce()
        yield app


def _virtual_link(settings: CheckedRouter, drops: DropCounter) -> bvll.VirtualLink:
    address = settings.interface.ip.packed + settings.port.to_bytes(2)
    now = asyncio.get_running_loop().time()
    if settings.foreign is not None:
        return bvll.ForeignDevice(address, drops, settings.foreign, now)
    if settings.bbmd_peers is not None:
        return bvll.Bbmd(address, drops, settings.bbmd_peers, now)
    return bvll.VirtualLink(address, drops)


def check_router(
    networks: Collection[int],
    *,
    device: int,
    ip: str | IPv4Interface,
    ip_network: int,
    name: str | None = None,
    bbmd: bool = False,
    bbmd_peers: Iterable[str] = (),
    foreign: str | None = None,
    max_wait: float = MAX_WAIT,
    extended_frames: bool = False,
) -> CheckedRouter:
    """Takes the keywords of `open_router`, and raises `SettingsError` for one that is wrong."""
    if not networks:
        raise SettingsError("a router needs at least one trunk")
    try:
        for number in *networks, ip_network:
            check_network(number)
    except ValueError as error:
        raise SettingsError(str(error)) from None
    if ip_network in networks:
        raise SettingsError(f"the LAN and a trunk cannot both be network {ip_network}")
    if not isinstance(device, int) or device not in range(_UNCONFIGURED_DEVICE):
        raise SettingsError(f"a device number is 0 to {_UNCONFIGURED_DEVICE - 1}, not {device!r}")
    if not 0 < max_wait < math.inf:
        raise SettingsError(f"max_wait is a number of seconds above 0, not {max_wait!r}")
    interface, port = _parse_ip(str(ip).strip())
    if isinstance(bbmd_peers, str):
        bbmd_peers = [bbmd_peers]
    peers = tuple(dict.fromkeys(_parse_bbmd(each, interface) for each in bbmd_peers))
    if len(peers) > bvll.MAX_TABLE:
        raise SettingsError(f"a BBMD has at most {bvll.MAX_TABLE} peers, not {len(peers)}")
    registrar = None if foreign is None else _parse_bbmd(foreign, interface)
    if registrar is not None and (bbmd or peers):
        raise SettingsError("a router is either a BBMD or a foreign device of one, not both")
    if registrar == interface.ip.packed + port.to_bytes(2):
        raise SettingsError(f"{foreign} is the router's own address, not that of another BBMD")
    return CheckedRouter(
        device=device,
        name=name or f"aiolobac router {device}",
        interface=interface,
        port=port,
        ip_network=ip_network,
        bbmd_peers=peers if bbmd or peers else None,
        foreign=registrar,
        max_wait=max_wait,
        extended_frames=extended_frames,
    )


def _parse_bbmd(given: object, ours: IPv4Interface) -> bytes:
    advice = "give a BBMD's IPv4 address and perhaps its port, such as 198.51.100.1:47808"
    host, colon, port = str(given).strip().partition(":")
    try:
        address, number = IPv4Address(host), int(port) if colon else PORT
    except ValueError:
        raise SettingsError(f"{str(given)!r} will not do: {advice}") from None
    _check_host(address, number, ours, advice)
    return address.packed + number.to_bytes(2)


def _parse_ip(text: str) -> tuple[IPv4Interface, int]:
    advice = "give this host's IPv4 address with its prefix length, such as 192.0.2.1/24"
    try:
        if not (match := re.fullmatch(r"([^:]+/[^:]+)(?::(\d+))?", text)):
            raise ValueError
        interface, port = IPv4Interface(match[1]), int(match[2] or PORT)
    except ValueError:
        raise SettingsError(f"{text!r} will not do: {advice}") from None
    _check_host(interface.ip, port, interface, advice)
    return interface, port


def _check_host(address: IPv4Address, port: int, ours: IPv4Interface, advice: str) -> None:
    subnet = ours.network
    ends = subnet.num_addresses > 2 and address in (subnet[0], subnet[-1])
    if ends or address.is_unspecified or address.is_multicast or address.packed == b"\xff" * 4:
        raise SettingsError(f"{address} is not one host's address: {advice}")
    if port not in range(1, 0x10000):
        raise SettingsError(f"a UDP port is 1 to 65535, not {port}")
