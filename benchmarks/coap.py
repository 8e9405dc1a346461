"""CoAP requests per second and their latency, against what the wire allows.

Station 0 asks station 1 for a short SenML reading, by confirmable GET. The wire's time for an
exchange is that of the request's frame, the response's frame and the Token after each, at ten
bits an octet, and of a turnaround before each station's turn. The frames' sizes are those of the
same exchange on a loopback bus.

The rate is that of four clients, each with one request outstanding, so that a frame is ready at
every token. The latency is that of one client alone. The wire's figure leaves it no time to
compute: a message that is not ready 0.7 ms after the one before waits for another rotation.
"""

import asyncio
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from aiocoap import GET, Context, Message, resource

from aiolobac import open_lobac
from aiolobac.coap import create_context
from aiolobac.link.registry import Port
from aiolobac.mstp.frames import FrameType, encode_frame
from aiolobac.testing import LoopbackBus

BAUD = 115200
TOKEN_BITS = 8 * 10
TURNAROUND_BITS = 40
CLIENTS = 4

Exchange = Callable[[], Awaitable[Message]]


class Temperature(resource.Resource):
    async def render_get(self, request: Message) -> Message:
        return Message(payload=b'[{"n":"temperature","u":"Cel","v":21.5}]', content_format=110)


async def measure(port_a: str, port_b: str, seconds: float) -> dict[str, float]:
    """Run stations 0 and 1 on two ports of a referee at 115200 bit/s."""
    wire = await _wire_seconds()
    async with _clients(port_a, port_b) as clients:
        latencies = await _repeat(clients[0], seconds / 2)
        start = time.perf_counter()
        runs = await asyncio.gather(*(_repeat(client, seconds / 2) for client in clients))
        rate = sum(map(len, runs)) / (time.perf_counter() - start)
    return {
        "requests_per_second": rate,
        "wire_requests_per_second": 1 / wire,
        "ratio": rate * wire,
        "latency_median_ms": 1000 * statistics.median(latencies),
        "latency_p99_ms": 1000 * statistics.quantiles(latencies, n=100, method="inclusive")[-1],
        "wire_latency_ms": 1000 * wire,
        "one_client_ratio": wire / statistics.mean(latencies),
    }


async def _repeat(exchange: Exchange, seconds: float) -> list[float]:
    latencies, end = [], time.perf_counter() + seconds
    while (sent := time.perf_counter()) < end:
        await exchange()
        latencies.append(time.perf_counter() - sent)
    return latencies


async def _wire_seconds() -> float:
    bus, frames = LoopbackBus(BAUD), []
    async with _clients(bus, bus) as clients:
        with bus.tap(lambda _, frame: frames.append(frame)):
            await clients[0]()
    request, response = (frame for frame in frames if frame.frame_type == FrameType.IPV6)
    octets = len(encode_frame(request)) + len(encode_frame(response))
    return (10 * octets + 2 * (TOKEN_BITS + TURNAROUND_BITS)) / BAUD


@asynccontextmanager
async def _clients(port_a: Port, port_b: Port) -> AsyncIterator[list[Exchange]]:
    site = resource.Site()
    site.add_resource(["temperature"], Temperature())
    settings = {"baud": BAUD, "max_master": 1, "router_discovery": False}
    async with (
        open_lobac(port_a, mac=0, **settings) as supervisor,
        open_lobac(port_b, mac=1, **settings) as device,
        AsyncExitStack() as stack,
    ):
        stack.push_async_callback((await create_context(device, site)).shutdown)
        contexts = [await create_context(supervisor) for _ in range(CLIENTS)]
        for context in contexts:
            stack.push_async_callback(context.shutdown)
        uri = f"coap://[{device.link_local}]/temperature"
        await asyncio.wait_for(_get(contexts[0], uri), 30)  # the ring forms
        yield [partial(_get, context, uri) for context in contexts]


def _get(context: Context, uri: str) -> Awaitable[Message]:
    return context.request(Message(code=GET, uri=uri)).response_raising
