"""CoAP requests per second and their latency, against what the wire allows; and noisy uploads.

Station 0 asks station 1 for a short SenML reading, by confirmable GET. The wire's time for an
exchange is that of the request's frame, the response's frame and the Token after each, at ten
bits an octet, and of the turnaround that Clause 9 demands before each of those four frames. The
frames' sizes are those of the same exchange on a loopback bus.

Each client has one request outstanding, so with four a frame is ready at every token. The wire's
figure leaves a single client no time to compute: a message that is not ready 0.7 ms after the
one before waits for another rotation.

The referee is a process, and with few cores it often waits behind the program while a token is
due. A wire never does, so the last row gives the referee real-time priority.

The uploads run in virtual time, one for each seed. Those with an odd seed use keys.
"""

import asyncio
import os
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from aiocoap import GET, Context, Message, error, resource

from aiolobac import open_lobac
from aiolobac.coap import create_context, open_coap
from aiolobac.link.registry import Port
from aiolobac.mstp.frames import FrameType, encode_frame
from aiolobac.testing import LoopbackBus, make_keys, virtual_time
from benchmarks.ring import referee
from benchmarks.table import Row

BAUD = 115200
TOKEN_BITS = 8 * 10
TURNAROUND_BITS = 40
CLIENTS = 4
SECONDS = 8
UPLOAD_OCTETS, UPLOAD_BAUD, UPLOAD_SEEDS, BIT_ERROR_RATE = 200 * 1024, 38400, 20, 5e-5

Exchange = Callable[[], Awaitable[Message]]


class Temperature(resource.Resource):
    async def render_get(self, request: Message) -> Message:
        return Message(payload=b'[{"n":"temperature","u":"Cel","v":21.5}]', content_format=110)


def coap() -> Iterator[Row]:
    with referee() as bus:
        wire = asyncio.run(_wire_seconds())
        latencies, rate = asyncio.run(_measure(*bus.ports))
    yield _rate_row(f"{CLIENTS} clients", rate, wire)
    yield _rate_row("1 client", 1 / statistics.mean(latencies), wire)
    median = statistics.median(latencies)
    times = f"{1000 * median:.1f} ms", f"{1000 * wire:.1f} ms (wire)"
    yield Row("CoAP latency, 1 client, median; the ratio is wire to ours", *times, wire / median)
    yield _with_punctual_referee(wire)


def _with_punctual_referee(wire: float) -> Row:
    case = "1 client, the referee at real-time priority"
    with referee() as bus:
        try:
            os.sched_setscheduler(bus.process.pid, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError:
            return Row(f"CoAP requests, {case}", "needs root")
        latencies = asyncio.run(_measure_alone(*bus.ports))
    return _rate_row(case, 1 / statistics.mean(latencies), wire)


def _rate_row(case: str, rate: float, wire: float) -> Row:
    return Row(f"CoAP requests, {case}", f"{rate:.1f}/s", f"{1 / wire:.1f}/s (wire)", rate * wire)


async def _measure_alone(port_a: str, port_b: str) -> list[float]:
    async with _clients(port_a, port_b) as clients:
        return await _repeat(clients[0], SECONDS)


async def _measure(port_a: str, port_b: str) -> tuple[list[float], float]:
    async with _clients(port_a, port_b) as clients:
        latencies = await _repeat(clients[0], SECONDS)
        start = time.perf_counter()
        runs = await asyncio.gather(*(_repeat(client, SECONDS) for client in clients))
        return latencies, sum(map(len, runs)) / (time.perf_counter() - start)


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
    return (10 * octets + 2 * TOKEN_BITS + 4 * TURNAROUND_BITS) / BAUD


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


class Image(resource.Resource):
    content = b""

    async def render_put(self, request: Message) -> Message:
        self.content = request.payload
        return Message()


def upload() -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(_run_upload, range(UPLOAD_SEEDS)))
    times = [seconds for seconds in runs if seconds is not None]
    case = f"CoAP upload, 200 KB at {UPLOAD_BAUD} bit/s"
    yield Row(f"{case}, bit error rate {BIT_ERROR_RATE}", f"{len(times)} of {len(runs)} arrive")
    if times:
        median, wire = statistics.median(times), 10 * UPLOAD_OCTETS / UPLOAD_BAUD
        ours = f"{median:.0f} s, at most {max(times):.0f}"
        yield Row("The same, median time", ours, f"{wire:.0f} s (payload alone)", wire / median)


def _run_upload(seed: int) -> float | None:
    return asyncio.run(_upload_seconds(seed))


async def _upload_seconds(seed: int) -> float | None:
    """None if the payload did not arrive whole."""
    bus = LoopbackBus(UPLOAD_BAUD, seed=seed, bit_error_rate=BIT_ERROR_RATE)
    data, image, loop = Random(seed).randbytes(UPLOAD_OCTETS), Image(), asyncio.get_running_loop()
    with virtual_time(), TemporaryDirectory() as folder:
        keys = make_keys(Path(folder), "client", "device") if seed % 2 else {}
        async with (
            open_lobac(bus, mac=0, max_master=1) as supervisor,
            open_lobac(bus, mac=1, max_master=1) as device,
            open_coap(device, {"/image": image}, keys=keys.get("device")),
            open_coap(supervisor, keys=keys.get("client")) as client,
        ):
            start = loop.time()
            with suppress(error.Error):
                await client.upload(f"coap://[{device.link_local}]/image", data)
                return loop.time() - start if image.content == data else None
    return None


SECTIONS = {"coap": coap, "upload": upload}
