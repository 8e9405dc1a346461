"""Puts a bacpypes3 application on a node."""

from ipaddress import IPv6Address

from bacpypes3.app import Application

from aiolobac.bacnet import internals
from aiolobac.bacnet.device import LinkPortObject, correct_claims, free_port_id
from aiolobac.bacnet.dispatch import MAX_WAIT
from aiolobac.bacnet.ipv6_link import GROUPS, Ipv6Link
from aiolobac.bacnet.link import BacnetLink
from aiolobac.bacnet.mstp_link import TrunkLink
from aiolobac.bacnet.network_access import NEEDS_NUMBERS, NetworkAccess
from aiolobac.node.node import Node

PORT = 0xBAC0


def bind(
    app: Application,
    node: Node,
    *,
    extended_frames: bool = False,
    network: int | None = None,
    other_network: int | None = None,
    client_only: bool = False,
) -> None:
    """Put `app` on the node's trunk, until `app.close()` or the end of the node.

    Extended frames are always received, and sent only if `extended_frames` says that the other
    stations can read them. If the application has another link, `network` is the trunk's number,
    and `other_network` gives one to a link that has none. With `client_only` the application
    gets no requests, and so can share the node's address with a device or a router.
    """
    internals.prepare()
    _check_numbers(app, network, other_network)
    if client_only and app.nsap.adapters:
        raise ValueError("with client_only an application cannot route, so it can have one link")
    link = TrunkLink(
        node, extended_frames=extended_frames, max_wait=MAX_WAIT, client_only=client_only
    )
    add_link(app, node, link, network, other_network).announce()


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
    internals.prepare()
    _check_numbers(app, network, other_network)
    if not (group := IPv6Address(group)).is_multicast:
        raise ValueError(f"group={group} is not a multicast group")
    link = Ipv6Link(node, app.device_object.objectIdentifier[1].to_bytes(3), port, group)
    add_link(app, node, link, network, other_network).announce()


def add_link(
    app: Application,
    node: Node,
    link: BacnetLink,
    network: int | None,
    other_network: int | None = None,
    *,
    port_id: int | None = None,
) -> NetworkAccess:
    """The first link also puts our network and transaction layers under the application."""
    access = app.nsap
    if not isinstance(access, NetworkAccess):
        access = NetworkAccess(app, node)
        correct_claims(app)
    access.report_to(node)
    if other_network is not None and None in access.adapters:
        access.set_network(access.adapters[None].port, other_network)
    device = app.device_object
    device.maxApduLengthAccepted = min(device.maxApduLengthAccepted, link.max_apdu)
    links = app.link_layers.values()
    if isinstance(link, TrunkLink) and not any(isinstance(each, TrunkLink) for each in links):
        device.maxMaster = node.settings.max_master  # Table 12-13
        device.maxInfoFrames = node.settings.max_info_frames
    LinkPortObject(app, link, access.add_link(link, network, port_id or free_port_id(app)))
    return access


def check_network(number: object) -> None:
    if isinstance(number, bool) or not isinstance(number, int) or number not in range(1, 0xFFFF):
        raise ValueError(f"a BACnet network number is 1 to 65534, not {number!r}")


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
        raise ValueError(f"the application already has a link; {NEEDS_NUMBERS}: pass {advice}")
