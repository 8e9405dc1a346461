"""Our host meets radvd and the Linux kernel. `test_linux_peer` runs this in a new namespace.

Station 1 of a loopback bus is a shim to a TAP device. It changes only link-layer addresses.
"""

import asyncio
import fcntl
import json
import os
import socket
import struct
import sys
from pathlib import Path

from aiolobac import Settings, open_lobac
from aiolobac.base.backlog import Kind, QueuedMessage
from aiolobac.base.inet import NextHeader, checksum
from aiolobac.lowpan.context import ContextTable
from aiolobac.lowpan.link import OutgoingPacket
from aiolobac.node.opening import create_link
from aiolobac.testing import LoopbackBus
from tests.support.needs import program

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
ETHERNET_PREFIX, ETHERTYPE = bytes.fromhex("5254000000"), bytes.fromhex("86dd")
OPTIONS_START = {133: 8, 134: 16, 135: 24, 136: 24, 137: 40}
LINUX = "2001:db8:1::1"
RADVD_CONF = """
interface tap0 {
    AdvSendAdvert on; AdvLinkMTU 1400; MinRtrAdvInterval 3; MaxRtrAdvInterval 4;
    AdvDefaultLifetime 600;
    prefix 2001:db8:1::/64 { AdvOnLink on; AdvAutonomous on; };
};
"""


def translate(packet, convert):
    """The packet with each link-layer address option converted."""
    if packet[6] != NextHeader.ICMPV6 or packet[40] not in OPTIONS_START:
        return packet
    message, at = bytearray(packet[40:]), OPTIONS_START[packet[40]]
    while at < len(message):
        if message[at] in (1, 2):
            message[at + 2 : at + 8] = convert(message[at + 2 : at + 8])
        at += 8 * message[at + 1]
    # Only the change is added to the checksum, so that a wrong one stays wrong.
    ends = packet[8:24], packet[24:40], NextHeader.ICMPV6
    change = checksum(*ends, bytes(message)) - checksum(*ends, packet[40:])
    message[2:4] = ((int.from_bytes(message[2:4]) + change) % 0xFFFF).to_bytes(2)
    return packet[:40] + message


class Shim:
    def __init__(self, tap, link):
        self.tap, self.link = tap, link

    def frame_ready(self):
        frame = os.read(self.tap, 2048)
        if frame[12:14] == ETHERTYPE:
            packet = translate(frame[14:], lambda address: bytes([0, address[5], 0, 0, 0, 0]))
            queued = QueuedMessage((Kind.FORWARDED,))
            self.link.backlog.admit(queued, len(packet), 0)
            self.link.send(
                queued, [OutgoingPacket(packet, b"\xff" if frame[0] & 1 else frame[5:6])]
            )

    def packet_received(self, packet, source, destination, received_at=None):
        to = (
            b"\x33\x33" + packet[36:40] if destination == b"\xff" else ETHERNET_PREFIX + destination
        )
        packet = translate(packet, lambda option: ETHERNET_PREFIX + option[1:2])
        os.write(self.tap, to + ETHERNET_PREFIX + source + ETHERTYPE + packet)

    def link_event(self, event):
        pass

    def link_failed(self, error):
        raise error


async def run(name, *arguments):
    process = await asyncio.create_subprocess_exec(
        program(name), *map(str, arguments), stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    assert process.returncode == 0, (name, arguments, output)
    return output.decode()


async def make_tap():
    assert Path("/proc/self/ns/net").readlink() != Path(f"/proc/{os.getppid()}/ns/net").readlink()
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"tap0", IFF_TAP | IFF_NO_PI))
    for name, value in ("all/forwarding", "1"), ("tap0/accept_dad", "0"):
        Path("/proc/sys/net/ipv6/conf", name).write_text(value)
    await run("ip", "link", "set", "tap0", "address", (ETHERNET_PREFIX + b"\1").hex(":"), "up")
    await run("ip", "address", "add", f"{LINUX}/64", "dev", "tap0", "nodad")
    return tap


async def converse(host):
    address = await host.wait_address()
    await run("ip", "neighbour", "flush", "dev", "tap0")
    for size in 56, 3000:
        await run("ping", "-c", 1, "-W", 20, "-s", size, address)
    await run("ping", "-c", 1, "-W", 20, f"{host.link_local}%tap0")
    await host.ping(LINUX, size=3000, timeout=20)
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as theirs:
        theirs.setblocking(False)
        theirs.bind((LINUX, 7))
        ours, loop = host.udp(), asyncio.get_running_loop()
        await ours.sendto(b"hello", (LINUX, 7))
        data, sender = await loop.sock_recvfrom(theirs, 100)
        theirs.sendto(data.upper(), sender)
        echoed, _ = await ours.recvfrom()
    await ours.sendto(b"anyone?", (LINUX, 7))
    (refusal,) = await asyncio.gather(ours.recvfrom(), return_exceptions=True)
    (router,) = host.routers
    return {
        "address": str(address),
        "mtu": host.mtu,
        "router": str(router.address),
        "registered": len(router.registered),
        "echoed": echoed.decode(),
        "refusal": type(refusal).__name__,
        "neighbour": await run("ip", "neighbour", "show", address),
    }


async def main(folder):
    bus, tap = LoopbackBus(), await make_tap()
    link = create_link(bus, "shim", Settings(mac=1, max_master=2), ContextTable(), bus.new_random())
    shim = Shim(tap, link)
    await link.open(shim)
    asyncio.get_running_loop().add_reader(tap, shim.frame_ready)
    (folder / "radvd.conf").write_text(RADVD_CONF)
    radvd = await asyncio.create_subprocess_exec(
        program("radvd"), "-n", "-m", "stderr", "-C", folder / "radvd.conf", "-p", folder / "pid"
    )
    try:
        async with asyncio.timeout(60), open_lobac(bus, mac=2, max_master=2) as host:
            print(json.dumps(await converse(host)))
    finally:
        radvd.kill()
        await radvd.wait()
        await link.aclose()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
