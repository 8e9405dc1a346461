"""The router's real sockets, in a network namespace."""

import sys

from tests.support.namespace import open_namespace

SETUP = """
for n in 0 1; do ip link add eth$n type veth peer name far$n; ip link set far$n up; done
ip address add 192.0.2.1/24 brd + dev eth0; ip address add 192.0.2.2/24 brd + dev eth0
ip address add 198.51.100.1/24 brd + dev eth1
ip link set eth0 up; ip link set eth1 up
ip route add default via 198.51.100.9
"""
PROGRAM = """
import asyncio, os, socket
from ipaddress import IPv4Interface
from aiolobac.bacnet.lan import UdpLan

async def main():
    lan, heard = UdpLan(IPv4Interface("192.0.2.1/24"), 47808), asyncio.Queue()
    await lan.listen(heard.put_nowait)

    async def hear(*pairs):
        for source, destination in pairs:
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                sock.bind((source, 0))
                sock.sendto(b"hello", (destination, 47808))
        received = await asyncio.wait_for(heard.get(), 10)
        print(received.sender[0], received.is_broadcast)

    async def after(command):
        before = lan.problem()
        assert os.system("ip " + command) == 0
        async with asyncio.timeout(10):
            while lan.problem() == before:  # the kernel takes a moment to notice the carrier
                await asyncio.sleep(0.02)
        print(lan.problem())

    while lan.problem():
        await asyncio.sleep(0.02)
    await hear(("198.51.100.1", "255.255.255.255"), ("192.0.2.2", "255.255.255.255"))
    for thing in "link set far0", "link set eth0":
        await after(thing + " down")
        await after(thing + " up")
    await after("address del 192.0.2.1/24 dev eth0")
    await after("address add 192.0.2.1/24 brd + dev eth0")
    await hear(("198.51.100.1", "192.0.2.1"))
    await hear(("192.0.2.1", "192.0.2.255"))
    lan.close()

asyncio.run(main())
"""


async def test_it_hears_all_ones_on_its_subnet_and_knows_when_it_is_cut_off():
    async with open_namespace() as box:
        await box.run("sh", "-ec", SETUP)
        lines = (await box.run(sys.executable, "-c", PROGRAM)).splitlines()
    assert lines == [
        "192.0.2.2 True",
        "eth0, the interface of 192.0.2.1, has no link: check its cable",
        "None",
        "the interface of 192.0.2.1 is down",
        "None",
        "this host no longer has the address 192.0.2.1",
        "None",
        "198.51.100.1 False",
        "192.0.2.1 True",
    ]
