import asyncio
import json
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from aiolobac.node.control.client import identify

collect_ignore_glob = [] if hasattr(socket, "AF_UNIX") else ["test_*.py"]


@pytest.fixture
def directory():
    """Not `tmp_path`, which may be too long for a socket."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture
def path(directory):
    return directory / "control.sock"


@pytest.fixture
async def router(lobac_node, path):
    """Station 1, which listens at `path`."""
    return await lobac_node(1, max_master=3, router="fd00:b::/64", control=path)


@pytest.fixture
async def host(lobac_node, router):
    node = await lobac_node(2, max_master=3)
    await node.wait_address()
    return node


@pytest.fixture
async def running(host, path):
    return await identify(path)


@pytest.fixture
def connect(path):
    """A bare client, which has sent `octets` and read nothing."""
    with ExitStack() as stack:

        def open_one(octets=b""):
            sock = stack.enter_context(socket.socket(socket.AF_UNIX))
            sock.setblocking(False)
            sock.connect(str(path))
            if octets:
                sock.send(octets)
            return sock

        yield open_one


def request(name, **arguments):
    return json.dumps({"version": 1, "request": name, **arguments}).encode() + b"\n"


async def answer(sock):
    return json.loads(await asyncio.get_running_loop().sock_recv(sock, 65536))
