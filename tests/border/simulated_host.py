"""A stand-in for the Linux host and the LAN around a border router. It works in virtual time.

The real `open_border_router` runs on it, with its relay, its stub router and its reports. The
kernel's netlink, the TUN device, the raw sockets and zeroconf are replaced.
"""

import asyncio
import errno
import socket
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network
from itertools import count
from unittest import mock

from aiolobac.base.drops import Dropped
from aiolobac.border import open_border_router
from aiolobac.border.netlink import RECHECK_INTERVAL, SETTLING_TIME, InterfaceState
from aiolobac.border.tun import Tun
from aiolobac.ipv6.wire.icmp import IcmpMessage
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import icmp_packet, udp_packet

PC = "2001:db8:1::10"
"""The one machine on the LAN."""
TUN = InterfaceState("lobac0", 7, is_up=True, has_carrier=True)
LAN = InterfaceState("eth0", 2, is_up=True, has_carrier=True, addresses=("fe80::1",))


class SimulatedHost:
    def __init__(self, kernel_end):
        self._kernel_end = kernel_end
        self.tun, self.lan, self.is_forwarding = TUN, LAN, True
        self.routes = set()
        """Each is a prefix and an interface's index."""
        self.refuse = set()
        """Any of "route", "send", "socket" and "mdns". These operations then fail."""
        self.names = {}
        """What mDNS answers, by the name without `.local`."""
        self.border = None
        self.listeners = []
        self.tunnel = None
        """If set, it is called with each packet for the LAN, in place of `PC`."""
        self._changed = asyncio.Event()
        self._pings, self._sequence = {}, count(1)
        self._datagrams = asyncio.Queue()

    # Faults

    def set_tun(self, *, up):
        """Like `ip link set lobac0 down`, which removes its addresses and routes, or `up`."""
        self.change(tun=replace(self.tun, is_up=up, addresses=self.tun.addresses if up else ()))
        self.routes = {route for route in self.routes if up or route[1] != TUN.index}

    def set_lan(self, *, up):
        """Pull the LAN's cable, or put it back."""
        changes = self.lan.carrier_changes + (up != self.lan.has_carrier)
        self.change(lan=replace(self.lan, has_carrier=up, carrier_changes=changes))

    def change(self, **attributes):
        vars(self).update(attributes)
        self._changed.set()

    # The machine on the LAN

    def sendto(self, data, address, port=40000):
        """Send UDP to a station. It is lost, as it would be, while there is no way there."""
        self._send(udp_packet(PC, address[0], data, (port, address[1])))

    async def receive(self):
        """The next UDP datagram for `PC`, as its data and its source."""
        return await self._datagrams.get()

    async def ping(self, address, timeout=10):
        """Whether a station answers in time."""
        body = next(self._sequence).to_bytes(4)
        self._pings[body] = answered = asyncio.Event()
        self._send(icmp_packet(PC, address, IcmpMessage(128, 0, body), 64))
        try:
            return await asyncio.wait_for(answered.wait(), timeout)
        except TimeoutError:
            return False
        finally:
            del self._pings[body]

    def send_packet(self, octets):
        self._send(Packet.parse(octets))

    def _forwards(self):
        return (
            self.tun.is_up and self.lan is not None and self.lan.has_carrier and self.is_forwarding
        )

    def _send(self, packet):
        prefix = IPv6Network((packet.destination, 64), strict=False)
        if self._forwards() and (prefix, TUN.index) in self.routes:
            self._kernel_end.send(packet.encode())

    def _read(self):
        packet = Packet.parse(self._kernel_end.recv(2000))
        if self._forwards() and self.tunnel:
            self.tunnel(packet.encode())
            return
        if not self._forwards() or packet.destination != IPv6Address(PC).packed:
            return
        if packet.next_header == 17:
            try:
                udp = UdpMessage.parse(packet.payload, packet.source, packet.destination)
            except Dropped:
                return
            source = str(IPv6Address(packet.source)), udp.source_port
            self._datagrams.put_nowait((udp.data, source))
        elif packet.payload[0] == 129 and (answered := self._pings.get(packet.payload[4:])):
            answered.set()

    # What the border router takes for `Netlink`

    async def find(self, interface):
        return self.tun if interface == TUN.index else self.lan

    async def watch(self, changed):
        loop = asyncio.get_running_loop()
        while True:
            timer = loop.call_later(RECHECK_INTERVAL, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
            await asyncio.sleep(SETTLING_TIME)
            self._changed.clear()
            changed()

    async def request(self, kind, command, **arguments):
        self.check(kind)
        if kind == "addr":
            others = tuple(each for each in self.tun.addresses if each != arguments["address"])
            added = (arguments["address"],) if command == "add" else ()
            self.change(tun=replace(self.tun, addresses=others + added))
            route = IPv6Network((arguments["address"], 64), strict=False), TUN.index
        else:
            route = IPv6Network(arguments["dst"]), arguments["oif"]
            if command == "add" and route in self.routes:
                raise FileExistsError
        (self.routes.discard if command == "del" else self.routes.add)(route)

    def check(self, operation):
        if operation in self.refuse:
            raise OSError(errno.EPERM, "Operation not permitted")


class _RawSocket(ExitStack):
    def __init__(self, host):
        super().__init__()
        host.check("socket")
        self._host = host

    def listen(self, receive):
        self._host.listeners.append(receive)
        self.callback(self._host.listeners.remove, receive)

    def send(self, data, destination, *, source=None):
        return "Operation not permitted" if "send" in self._host.refuse else None

    def _ignore(self, *arguments):
        pass

    set = join = accept_only = _ignore


class _Names:
    def __init__(self, host):
        self._host, self._records, self._running = host, {}, False

    def interface_addresses_changed(self, ipv4):
        pass

    def set_records(self, records):
        self._records = records
        if self._running:
            self._host.names = {name: record.address for name, record in records.items()}

    async def run(self, started):
        self._host.check("mdns")
        self._running = True
        self.set_records(self._records)
        started()
        try:
            await asyncio.Event().wait()
        finally:
            self._running, self._host.names = False, {}


@asynccontextmanager
async def simulated_border(node, name="plant"):
    """Make this router a border router, and yield its `SimulatedHost`. Only one can be open."""
    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        device, kernel_end = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
        device.setblocking(False)
        host = SimulatedHost(kernel_end)
        loop.add_reader(kernel_end, host._read)
        stack.callback(loop.remove_reader, kernel_end)

        @asynccontextmanager
        async def opened(value):
            yield value

        replacements = {
            "opening.check_host": lambda *_: None,
            "opening.open_netlink": lambda: opened(host),
            "opening.open_tun": lambda *_: opened(Tun(host, TUN.name, TUN.index, device.fileno())),
            "lan.side.is_forwarding": lambda *_: host.is_forwarding,
            "lan.side.forwarding_commands": lambda _: ["sysctl"],
            "lan.side.Names": lambda *_: _Names(host),
            "lan.advertising.RawSocket": lambda *_: _RawSocket(host),
            "lan.groups.RawSocket": lambda *_: _RawSocket(host),
        }
        for target, replacement in replacements.items():
            stack.enter_context(mock.patch(f"aiolobac.border.{target}", replacement))
        async with open_border_router(node, lan=LAN.name, name=name, groups=()) as host.border:
            yield host
