"""On real ptys, with the program blocked: the worker and the frames' own times must do it all."""

import asyncio
import os
import select
import threading
import time
from contextlib import closing

import pytest
from bacpypes3.apdu import AbortPDU

from aiolobac import open_lobac
from aiolobac.bacnet import bind
from aiolobac.node.access import NodeAccess
from tests.bacnet.support import QUIET, REPLY, REQUEST, SERVER, VALVE, device
from tests.support.refbus import Referee
from tests.support.stations import until

tty = pytest.importorskip("tty")

pytestmark = pytest.mark.realtime

SETTINGS = {"max_master": 2, "linger": 0, **QUIET}
TOKEN_FROM_1, REQUEST_FROM_1 = bytes.fromhex("55ff000201"), bytes.fromhex("55ff050201")


class Adapter(threading.Thread):
    """Between a pty and the referee's port, with a transmitter that can fail."""

    def __init__(self, pty, port):
        super().__init__()
        self._pty, self._port = pty, os.open(port, os.O_RDWR | os.O_NOCTTY)
        self._keeper = os.open(pty.path, os.O_RDWR | os.O_NOCTTY)
        tty.setraw(self._port)
        self.transmits, self.sent, self._open = True, b"", True
        self.start()

    def run(self):
        while self._open:
            ready = select.select([self._pty.fd, self._port], [], [], 0.1)[0]
            if self._port in ready:
                self._pty.write(os.read(self._port, 4096))
            if self._pty.fd in ready and (octets := self._pty.read()) and self.transmits:
                self.sent += octets
                os.write(self._port, octets)

    def close(self):
        self._open = False
        self.join()
        os.close(self._port)
        os.close(self._keeper)


async def in_one_ring(*nodes):
    await until(lambda: all(node.statistics().ring.tokens_received > 10 for node in nodes))


@pytest.mark.parametrize("noticed", [False, True], ids=["sent in vain", "queued"])
async def test_a_write_whose_time_ran_out_never_leaves(tmp_path, pty, noticed):
    client, server = device(1, apduTimeout=400, numberOfApduRetries=1), device(2)
    with Referee(tmp_path) as bus, closing(Adapter(pty, bus.ports[0])) as adapter:
        async with (
            open_lobac(str(pty.path), mac=1, **SETTINGS) as one,
            open_lobac(bus.ports[1], mac=2, **SETTINGS) as two,
        ):
            bind(client, one)
            bind(server, two)
            await in_one_ring(one, two)
            adapter.transmits = False
            await until(lambda: not (noticed and NodeAccess(one).joined))
            write = asyncio.create_task(client.write_property(SERVER, *VALVE, 100.0))
            await asyncio.sleep(0.1)

            time.sleep(1.2)
            adapter.sent, adapter.transmits, end = b"", True, time.monotonic() + 20
            while adapter.sent.count(TOKEN_FROM_1) < 20 and time.monotonic() < end:
                time.sleep(0.05)

            assert adapter.sent.count(TOKEN_FROM_1) >= 20
            with pytest.raises(AbortPDU, match="no-response"):
                await write
            assert REQUEST_FROM_1 not in adapter.sent
            assert await client.read_property(SERVER, *VALVE) == 0
            assert REQUEST_FROM_1 in adapter.sent
            client.close()
            server.close()


async def test_a_request_whose_client_has_timed_out_is_not_served(tmp_path):
    server = device(2, apduTimeout=500)
    write = bytes.fromhex("0104 0005010f 0c00800001 1955 3e4442c800003f")
    with Referee(tmp_path) as bus, closing(server):
        async with (
            open_lobac(bus.ports[0], mac=1, **SETTINGS) as one,
            open_lobac(bus.ports[1], mac=2, **SETTINGS) as two,
        ):
            bind(server, two)
            await in_one_ring(one, two)
            await one.frames().send(REQUEST, 2, write)
            await asyncio.sleep(0)  # and then the worker has it
            time.sleep(1)
            await until(lambda: two.statistics().drops["bacnet_stale_request"], within=2)
            assert server.valve == 0
            await one.frames().send(REQUEST, 2, write)
            await until(lambda: server.valve == 100, within=2)


async def test_an_answer_that_came_meanwhile_still_counts(tmp_path):
    with Referee(tmp_path) as bus, closing(device(1, apduTimeout=200)) as client:
        async with (
            open_lobac(bus.ports[0], mac=1, **SETTINGS) as one,
            open_lobac(bus.ports[1], mac=2, **SETTINGS) as two,
        ):
            bind(client, one)
            endpoint = two.frames(REQUEST)
            await in_one_ring(one, two)
            write = asyncio.create_task(client.write_property(SERVER, *VALVE, 100.0))
            request = await endpoint.receive()
            await endpoint.reply(request, REPLY, bytes([1, 0, 0x20, request.data[4], 15]))
            await asyncio.sleep(0)
            time.sleep(1)
            await write
            assert one.statistics().frames_sent == 1
