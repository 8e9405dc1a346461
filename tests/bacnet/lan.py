"""Two machines on a LAN, each a network namespace, and a router on the first."""

import json
from contextlib import asynccontextmanager
from pathlib import Path
from sys import executable

from tests.support.namespace import AIOLOBAC, open_namespace, wait_for_line

PEER = executable, "-P", Path(__file__).with_name("lan_peer.py")
ROUTER = "--device", 9000, "--network", 2001, "--ip", "192.0.2.1/24", "--ip-network", 1


@asynccontextmanager
async def open_lan():
    """The box is 192.0.2.1 and the PC 192.0.2.2, each on its `eth0`."""
    async with open_namespace() as box, open_namespace() as pc:
        resident = await pc.start("sh", "-c", "echo here; exec cat")
        await wait_for_line(resident, "here")
        cable = "type", "veth", "peer", "name", "eth0", "netns", resident.pid
        await box.run("ip", "link", "add", "eth0", *cable)
        for number, machine in enumerate((box, pc), 1):
            address = f"ip address add 192.0.2.{number}/24 broadcast + dev eth0"
            await machine.run("sh", "-c", f"{address} && ip link set eth0 up")
        yield box, pc


async def start_router(box, port, *options):
    """As station 0."""
    router = await box.start(*AIOLOBAC, "bacnet", "router", port, "--mac", 0, *ROUTER, *options)
    await wait_for_line(router, "Joined")
    return router


async def read_for(pc, seconds, outstanding=1, station=1):
    """When each read of a device's name was sent and answered, in Unix time. None if it was not."""
    return json.loads(await pc.run(*PEER, "read", seconds, outstanding, station))


async def start_flood(pc, per_second, station=1):
    flooder = await pc.start(*PEER, "flood", per_second, station)
    await wait_for_line(flooder, "flooding")
    return flooder
