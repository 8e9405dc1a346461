"""An IPv4 network in memory, on which `open_router` runs in virtual time."""

import asyncio
import errno
from contextlib import asynccontextmanager
from ipaddress import IPv4Address

from aiolobac.bacnet.lan import Received
from aiolobac.bacnet.router import check_router, run_router


class FakeLan:
    """Unicasts reach every subnet, and broadcasts stay on their own. Addresses are (host, port).

    `on_datagram(data, sender, destination)` is shown all that the routers send.
    """

    def __init__(self, on_datagram=lambda data, sender, destination: None):
        self.on_datagram = on_datagram
        self.problems = {}
        """By a router's host. While there is a text here, that router is cut off and says so."""
        self._hosts = []

    @asynccontextmanager
    async def open_router(self, trunks, **keywords):
        """Like `aiolobac.bacnet.open_router`."""
        settings = check_router(trunks, **keywords)
        self._hosts.append(host := _Host(self, settings.interface, settings.port))
        try:
            async with run_router(trunks, settings, host) as app:
                yield app
        finally:
            self._hosts.remove(host)

    def send(self, data, sender, destination):
        now = asyncio.get_running_loop().time()
        for host in self._hosts:
            hears = destination in (host.address, host.everyone) and sender != host.address
            if hears and not host.problem():
                host.deliver(Received(bytes(data), sender, destination == host.everyone, now))


class _Host:
    def __init__(self, lan, interface, port):
        self._lan, self.interface, self.port = lan, interface, port
        self.address = str(interface.ip), port
        self.everyone = str(interface.network.broadcast_address), port
        self.deliver = lambda received: None

    async def listen(self, deliver):
        self.deliver = deliver

    def send(self, data, address):
        if self.problem():
            raise OSError(errno.ENETUNREACH, "Network is unreachable")
        datagram = data, self.address, address or self.everyone
        self._lan.on_datagram(*datagram)
        self._lan.send(*datagram)

    def problem(self):
        return self._lan.problems.get(self.address[0])

    def gateway(self):
        return IPv4Address(0)
