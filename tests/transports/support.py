"""Opens serial ports without a node, and runs ser2net."""

import asyncio
import socket
import subprocess
from contextlib import asynccontextmanager, contextmanager

import pytest

from aiolobac import PortError, open_lobac
from aiolobac.link.transport import PortRequest
from aiolobac_transports.serial import SerialConnector
from tests.support import needs


class Probe(asyncio.Protocol):
    lost = False

    def __init__(self):
        self.received = bytearray()

    def data_received(self, data):
        self.received += data

    def connection_lost(self, exc):
        self.lost = True


async def connect(path, **request):
    probe = Probe()
    return await SerialConnector().connect(PortRequest(url=str(path), **request), probe), probe


@asynccontextmanager
async def opened(path, **request):
    port, probe = await connect(path, **request)
    try:
        yield port, probe
    finally:
        port.abort()


async def open_and_close(path, **request):
    async with opened(path, **request):
        pass


async def refusal(path, **settings):
    with pytest.raises(PortError) as caught:
        async with open_lobac(path, mac=1, **settings):
            pass
    return str(caught.value)


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def is_listening(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def ser2net(device, port):
    connection = (
        f"connection: &bus#  accepter: tcp(nodelay),127.0.0.1,{port}#"
        f"  connector: serialdev(nouucplock),{device},115200n81,local#"
        f"  options:#    chardelay: false"
    )
    with subprocess.Popen([needs.program("ser2net"), "-n", "-u", "-Y", connection]) as server:
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            server.kill()
