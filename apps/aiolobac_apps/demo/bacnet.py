"""The demo's section in which the same stations speak BACnet, beside their IPv6."""

import asyncio
from collections.abc import Mapping
from contextlib import ExitStack

from aiolobac import Node
from aiolobac.mstp.frames import BROADCAST
from aiolobac_apps.demo.trunk import DemoTrunk

NAMES = "Supervisor", "Office", "Meeting room", "Kitchen", "Workshop"
FIRST_NUMBER = 2001


async def devices(trunk: DemoTrunk) -> None:
    nodes = list(trunk.nodes.values())
    trunk.heading(f"BACnet on the same wire: station {nodes[0].mac} asks who is there")
    mark = len(trunk.seen)
    await find_and_read_devices(
        {node: (FIRST_NUMBER + n, NAMES[n]) for n, node in enumerate(nodes)}
    )
    ours = {nodes[0].mac, nodes[1].mac, BROADCAST}
    trunk.show_frames(
        seen
        for seen in trunk.seen[mark:]
        if seen.frame.bacnet and {seen.frame.source, seen.frame.destination} <= ours
    )


async def find_and_read_devices(identities: Mapping[Node, tuple[int, str]]) -> None:
    """Make each node a device with this number and name. The first finds and reads the others."""
    from aiolobac.bacnet import bind  # noqa: I001 (first, since it names the missing extra)
    from bacpypes3.app import Application
    from bacpypes3.local.device import DeviceObject
    from bacpypes3.pdu import LocalStation

    with ExitStack() as stack:
        apps = []
        for node, (number, name) in identities.items():
            device = DeviceObject(objectIdentifier=("device", number), objectName=name)
            apps.append(Application.from_object_list([device]))
            stack.callback(apps[-1].close)
            bind(apps[-1], node)
        await apps[0].who_is(timeout=0.3)
        for node, (number, _) in list(identities.items())[1:]:
            await apps[0].read_property(LocalStation(node.mac), f"device,{number}", "object-name")
        await asyncio.sleep(0.01)
