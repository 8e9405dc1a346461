"""Puts a bacpypes3 application on a node."""

from ipaddress import IPv6Address
from typing import Any

from bacpypes3.app import Application
from bacpypes3.basetypes import NetworkNumberQuality
from bacpypes3.local.networkport import NetworkPortObject

from aiolobac.bacnet.dispatch import MAX_WAIT
from aiolobac.bacnet.ipv6_link import GROUPS, Ipv6Link
from aiolobac.bacnet.mstp_link import TrunkLink
from aiolobac.bacnet.transaction_layer import TransactionLayer
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

PORT = 0xBAC0
_NEEDS_NUMBERS = "an application with two links routes between them, so each needs a network number"


def bind(
    app: Application,
    node: Node,
    *,
    extended_frames: bool = False,
    network: int | None = None,
    other_network: int | None = None,
) -> None:
    """Put `app` on the node's trunk, until `app.close()` or the end of the node.

    Extended frames are always received, and sent only if `extended_frames` says that the other
    stations can read them. If the application has another link, `network` is the trunk's number,
    and `other_network` gives one to a link that has none.
    """
    _check_numbers(app, network, other_network)
    link = TrunkLink(app, node, extended_frames, MAX_WAIT)
    _number_other_link(app, other_network)
    attach_trunk(app, node, link, network)


def bind_ipv6(
    app: Application,
    node: Node,
    *,
    port: int = PORT,
    group: str | IPv6Address = GROUPS[0],
    network: int | None = None,
    other_network: int | None = None,
) -> None:
    """Put `app` on BACnet/IPv6 over the node's own UDP, until `app.close()` or the node's end.

    Its virtual address is its device's number, and its broadcasts go to `group`. The network
    numbers are as for `bind`.
    """
    _check_numbers(app, network, other_network)
    if not (group := IPv6Address(group)).is_multicast:
        raise ValueError(f"group={group} is not a multicast group")
    link = Ipv6Link(app, node, port, group)
    _number_other_link(app, other_network)
    _attach(app, node, link, "ipv6", network)


def attach_trunk(app: Application, node: Node, link: TrunkLink, network: int | None) -> None:
    if not any(isinstance(each, TrunkLink) for each in app.link_layers.values()):
        app.device_object.maxMaster = node.settings.max_master  # Table 12-13
        app.device_object.maxInfoFrames = node.settings.max_info_frames
    _attach(app, node, link, "mstp", network)


def check_network(number: object) -> None:
    if isinstance(number, bool) or not isinstance(number, int) or number not in range(1, 0xFFFF):
        raise ValueError(f"a BACnet network number is 1 to 65534, not {number!r}")


def _attach(
    app: Application, node: Node, link: TrunkLink | Ipv6Link, kind: str, network: int | None
) -> None:
    if not isinstance(app.asap, TransactionLayer):
        TransactionLayer(app, link.max_apdu, NodeAccess(node).drops)
        _guard_later_links(app.nsap)
    app.nsap.bind(link, net=network, address=link.address)
    app.link_layers[kind, network] = link
    app.asap.max_apdu = min(app.asap.max_apdu, link.max_apdu)
    device = app.device_object
    device.maxApduLengthAccepted = min(device.maxApduLengthAccepted, link.max_apdu)


def _check_numbers(app: Application, network: int | None, other_network: int | None) -> None:
    links = app.nsap.adapters
    for number in network, other_network:
        if number is not None:
            check_network(number)
    if network is not None and (network in links or network == other_network):
        raise ValueError(f"the application already has a link with network={network}")
    if other_network is not None and (other_network in links) == (None in links):
        raise ValueError(f"other_network={other_network} fits none of the application's links")
    missing = ["network= for this one"] if links and network is None else []
    missing += ["other_network= for that one"] if None in links and other_network is None else []
    if missing:
        advice = " and ".join(missing)
        raise ValueError(f"the application already has a link; {_NEEDS_NUMBERS}: pass {advice}")


def _number_other_link(app: Application, number: int | None) -> None:
    if number is None or (adapter := app.nsap.adapters.pop(None, None)) is None:
        return
    adapter.adapterNet, adapter.adapterNetConfigured = number, NetworkNumberQuality.configured
    app.nsap.adapters[number] = adapter
    routes = app.nsap.router_info_cache
    for table in routes.path_info, routes.router_dnets:
        for key in [key for key in table if key[0] is None]:
            table[number, key[1]] = table.pop(key)
    for name, link in app.link_layers.items():
        port = app.get_object_id(name)
        if link is adapter.clientPeer and isinstance(port, NetworkPortObject):
            port.networkNumber = number
            port.networkNumberQuality = NetworkNumberQuality.configured


def _guard_later_links(nsap: Any) -> None:
    """bacpypes3 takes a second link without numbers, and then fails in tasks of its own."""
    unguarded = nsap.bind

    def guarded(server: Any, net: int | None = None, address: Any = None) -> None:
        if nsap.adapters and (net is None or None in nsap.adapters):
            raise ValueError(_NEEDS_NUMBERS)
        unguarded(server, net, address)

    nsap.bind = guarded
