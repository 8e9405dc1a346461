"""Devices and clients on `open_coap`, for the tests of keys, sessions and observations."""

import asyncio
from contextlib import asynccontextmanager

import aiocoap
from aiocoap import Message, resource

from aiolobac import open_lobac
from aiolobac.coap import caller, open_coap

SETTINGS = {"router_discovery": False, "max_master": 6, "linger": 0}


class Value(resource.ObservableResource):
    rt = "temperature"

    def __init__(self, content=b"20"):
        super().__init__()
        self.content, self.calls, self.observers = content, [], 0

    def set(self, content):
        self.content = content
        self.updated_state()

    def update_observation_count(self, count):
        self.observers = count

    async def render(self, request):
        self.calls.append((str(request.code), caller(request)))
        if request.code == aiocoap.GET:
            return Message(code=aiocoap.CONTENT, payload=self.content)
        self.set(request.payload)
        return Message(code=aiocoap.CHANGED)


async def room(bus, mac, value, settings=SETTINGS, **options):
    async with (
        open_lobac(bus, mac=mac, **settings) as node,
        open_coap(node, {"/value": value}, **options) as coap,
    ):
        await coap.serve_forever()


def address(mac):
    return f"[fe80::ff:fe00:{mac:x}]"


async def next_update(updates, within):
    async with asyncio.timeout(within):
        return await anext(updates)


async def assert_quiet(updates, seconds):
    try:
        update = await next_update(updates, seconds)
    except TimeoutError:
        return
    raise AssertionError(update)


@asynccontextmanager
async def scripted_server(node, answer, port=5683):
    """A mock that sends what `answer(request)` returns, if anything, as a piggybacked response."""

    async def serve():
        async for datagram in sock:
            request = Message.decode(datagram.data)
            if request.code.is_request() and (response := answer(request)) is not None:
                response.mtype = aiocoap.ACK if request.mtype is aiocoap.CON else aiocoap.NON
                response.mid, response.token = request.mid, request.token
                await sock.sendto(response.encode(), datagram.source)

    async with node.udp(port, on_error=lambda *_: None) as sock, asyncio.TaskGroup() as tasks:
        sock.join("ff02::fd")
        task = tasks.create_task(serve())
        yield
        task.cancel()
