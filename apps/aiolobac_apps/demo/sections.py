"""`aiolobac demo`: a simulated trunk at work. Every figure comes from the frames of this run."""

import asyncio

from rich import box
from rich.table import Table

from aiolobac import Node
from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE
from aiolobac.mstp.frames import BROADCAST, FrameType
from aiolobac.testing import virtual_time
from aiolobac_apps.demo.bacnet import devices
from aiolobac_apps.demo.coap import keys, thermostats
from aiolobac_apps.demo.trunk import DemoTrunk, TimedFrame, open_trunk
from aiolobac_apps.node.service import echo
from aiolobac_apps.scan.report import report_view
from aiolobac_apps.shell.output import say

ROUTER, ALICE, BOB = 1, 2, 3
CAROL, DAVE = 4, 5
"""Two nodes whose global addresses derive from their MAC addresses."""
PREFIX = "fd00:b::/64"
MESSAGE = b"hello, trunk"
ECHO_PORTS = 50000, 7
SHORT_PORTS = 0xF0B1, 0xF0B0
"""RFC 6282 section 4.3.3 fits two ports from this range of 16 into one octet."""
TIME_LIMIT = 300


async def demo(seed: int) -> None:
    say("IPv6 over MS/TP on a simulated RS-485 trunk at 115200 bit/s. Times are the trunk's.")
    with virtual_time():
        async with asyncio.timeout(TIME_LIMIT), open_trunk(seed) as trunk:
            for section in SECTIONS:
                try:
                    await section(trunk)
                except ModuleNotFoundError as error:  # its message names the extra to install
                    trunk.show(f"Skipped. {error}", "yellow")
    say()
    say("With an adapter, begin with: aiolobac scan /dev/ttyUSB0")


async def form_ring(trunk: DemoTrunk) -> None:
    trunk.heading("Five stations power on, and a token ring forms")
    await trunk.start(ROUTER, router=PREFIX)
    for mac in ALICE, BOB:
        await trunk.start(mac)
    for mac in CAROL, DAVE:
        await trunk.start(mac, iid="mac")
    for node in trunk.nodes.values():
        await node.wait_joined()
    while not any(_closes_ring(seen) for seen in trunk.seen):  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    trunk.show_frames([seen for seen in trunk.seen if not seen.frame.data][:6])
    closed = next(filter(_closes_ring, trunk.seen)).time
    ring = " > ".join(map(str, trunk.survey.ring))
    trunk.show(f"The ring {ring} is whole after {closed:.2f} s.", "green")


async def get_addresses(trunk: DemoTrunk) -> None:
    trunk.heading(f"Station {ROUTER} is a router: it hands out {PREFIX} and a compression context")
    for node in trunk.nodes.values():
        await node.wait_address()
        while not (0 in node.contexts and node.contexts[0].compress):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
    routes = (ROUTER, BROADCAST), (ALICE, ROUTER), (ROUTER, ALICE)
    trunk.show_frames(
        [s for s in trunk.packets() if (s.frame.source, s.frame.destination) in routes][:3]
    )
    trunk.show(f"Station {ALICE} is now {trunk.nodes[ALICE].addresses[1]}.", "green")


async def ping(trunk: DemoTrunk) -> None:
    trunk.heading(f"Station {ALICE} pings station {BOB}")
    mark, target = len(trunk.seen), trunk.nodes[BOB].link_local
    seconds = await trunk.nodes[ALICE].ping(target)
    await asyncio.sleep(0.01)
    trunk.show_frames(s for s in trunk.packets(mark) if "echo" in s.frame.summary)
    trunk.show(f"Reply from {target} in {seconds * 1000:.1f} ms.", "green")


async def exchange_udp(trunk: DemoTrunk) -> None:
    nodes = trunk.nodes
    trunk.heading("UDP between link-local addresses, and between global ones")
    cases = {
        "Link-local": (nodes[ALICE], nodes[BOB], 0),
        "Global, from the MAC address": (nodes[CAROL], nodes[DAVE], 1),
        "Global, private": (nodes[ALICE], nodes[BOB], 1),
    }
    plain = IPV6_HEADER_SIZE + UDP_HEADER_SIZE
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Addresses")
    for title in "Plain", "Any ports", "Ports 61616-61631":
        table.add_column(title, justify="right")
    shown: list[TimedFrame] = []
    for name, case in cases.items():
        exchanges = [await _echo(trunk, *case, ports) for ports in (ECHO_PORTS, SHORT_PORTS)]
        sizes = [len(request.frame.data) - len(MESSAGE) for request, _ in exchanges]
        table.add_row(name, str(plain), *(f"{size} ({size / plain - 1:.0%})" for size in sizes))
        shown += exchanges[0][: 1 if shown else 2]
    trunk.show_frames(shown)
    trunk.heading("Header compression: octets of IPv6 and UDP header on the wire")
    trunk.show(table)


async def scan(trunk: DemoTrunk) -> None:
    trunk.heading("What `aiolobac scan` makes of this trunk")
    trunk.show(report_view(trunk.survey, "simulated"))


SECTIONS = [form_ring, get_addresses, ping, exchange_udp, thermostats, keys, devices, scan]


def _closes_ring(seen: TimedFrame) -> bool:
    frame = seen.frame
    return frame.frame_type == FrameType.TOKEN and frame.destination == ROUTER


async def _echo(
    trunk: DemoTrunk, client: Node, server: Node, address_index: int, ports: tuple[int, int]
) -> list[TimedFrame]:
    """The request and the reply of an exchange that goes straight from one node to the other."""
    async with asyncio.TaskGroup() as tasks:
        service = tasks.create_task(echo(server.udp(ports[1])))
        async with client.udp(ports[0]) as sock:
            # The first goes by way of the router, which then redirects the two to each other.
            for _ in range(2):
                mark = len(trunk.seen)
                await sock.sendto(MESSAGE, (server.addresses[address_index], ports[1]))
                await sock.recvfrom()
                await asyncio.sleep(0.2)
        service.cancel()
    return [seen for seen in trunk.packets(mark) if seen.frame.data.endswith(MESSAGE)]
