"""A router between BACnet/IP and the trunks of one or more nodes."""

import asyncio
import math
import re
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import ExitStack, asynccontextmanager, closing
from importlib.metadata import version
from ipaddress import IPv4Interface
from typing import Any

from bacpypes3.app import Application
from bacpypes3.basetypes import Segmentation
from bacpypes3.errors import PropertyError
from bacpypes3.local.device import DeviceObject

from aiolobac.bacnet.binding import PORT, attach_trunk, check_network
from aiolobac.bacnet.dispatch import MAX_WAIT
from aiolobac.bacnet.ip_link import Ipv4Link
from aiolobac.bacnet.lan import Lan
from aiolobac.bacnet.mstp_link import TrunkLink
from aiolobac.bacnet.network import Routing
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


@asynccontextmanager
async def open_router(
    trunks: Mapping[int, Node],
    *,
    device: int,
    ip: str | IPv4Interface,
    ip_network: int,
    name: str | None = None,
    bbmd: bool = False,
    max_wait: float = MAX_WAIT,
    extended_frames: bool = False,
) -> AsyncIterator[Application]:
    """Route between the nodes' trunks, given by network number, and BACnet/IP, inside this block.

    `ip` is this host's address with its prefix length, and perhaps a port: "192.0.2.1/24:47809".
    `device` and `name` are those of the router's own device, whose application the block gets.
    `bbmd` accepts foreign devices. What cannot leave within `max_wait` seconds is dropped. Drops
    that concern no one trunk are counted in the first node's statistics.
    """
    if not isinstance(trunks, Mapping):
        raise TypeError("trunks maps each network number to its node, as in {2001: node}")
    interface, port = check_router(trunks, device, ip, ip_network, max_wait)
    unit = _RouterDevice(
        objectIdentifier=("device", device),
        objectName=name or f"aiolobac router {device}",
        applicationSoftwareVersion=version("aiolobac"),
    )
    app = Application.from_object_list([unit])
    drops = NodeAccess(next(iter(trunks.values()))).drops
    try:
        with ExitStack() as stack:
            lan = stack.enter_context(closing(Lan(interface, port)))
            stack.enter_context(closing(Routing(app, drops)))
            stack.callback(app.close)
            await lan.listen(drops)
            link = app.link_layers["ipv4", ip_network] = Ipv4Link(lan, drops, bbmd, max_wait)
            app.nsap.bind(link.top, net=ip_network, address=link.address)
            for network, node in trunks.items():
                attach_trunk(app, node, TrunkLink(app, node, extended_frames, max_wait), network)
            await app.nse.announce()
            app.i_am()
            yield app
    finally:
        await asyncio.sleep(0)  # the loop closes the sockets in its next turn


def check_router(
    networks: Collection[int], device: int, ip: object, ip_network: int, max_wait: float
) -> tuple[IPv4Interface, int]:
    """Raise `SettingsError` for what is wrong, or else give the interface and port of `ip`."""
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
    return _parse_ip(str(ip).strip())


def _parse_ip(text: str) -> tuple[IPv4Interface, int]:
    advice = "give this host's IPv4 address with its prefix length, such as 192.0.2.1/24"
    try:
        if not (match := re.fullmatch(r"([^:]+/[^:]+)(?::(\d+))?", text)):
            raise ValueError
        interface, port = IPv4Interface(match[1]), int(match[2] or PORT)
    except ValueError:
        raise SettingsError(f"{text!r} will not do: {advice}") from None
    address, subnet = interface.ip, interface.network
    ends = subnet.num_addresses > 2 and address in (subnet[0], subnet[-1])
    if ends or address.is_unspecified or address.is_multicast:
        raise SettingsError(f"{address} is not one host's address: {advice}")
    if port not in range(1, 0x10000):
        raise SettingsError(f"a UDP port is 1 to 65535, not {port}")
    return interface, port
