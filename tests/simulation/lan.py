"""Stands in for the sockets of the BACnet/IP router."""

import asyncio
from contextlib import contextmanager
from unittest.mock import patch

from aiolobac.bacnet import lan


class FakeSocket:
    def __init__(self, deliver):
        self.sendto, self.protocol = deliver, None

    def recvfrom(self, size):
        raise BlockingIOError

    def __enter__(self):
        return self

    def close(self, *_):
        self.protocol = None

    __exit__ = close


class FakeLan:
    def __init__(self, deliver):
        self._deliver, self._socket = deliver, None

    def send(self, sender, data):
        if self._socket and self._socket.protocol:
            self._socket.protocol.datagram_received(data, sender)

    @contextmanager
    def installed(self):
        def bound(address, *, shared):
            sock = FakeSocket(lambda data, to: self._deliver(bytes(data), to))
            self._socket = self._socket if shared else sock
            return sock

        async def endpoint(factory, sock):
            sock.protocol = factory()
            return sock, None

        loop = asyncio.get_running_loop()
        with (
            patch.object(lan, "_bound", bound),
            patch.object(loop, "create_datagram_endpoint", endpoint),
        ):
            yield
