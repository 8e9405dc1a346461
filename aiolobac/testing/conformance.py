"""Checks that an MS/TP transport does what the MAC relies on."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from random import Random
from statistics import median
from typing import cast

from aiolobac.link.registry import Port, resolve_port
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.timing import T_USAGE_DELAY, octet_time
from aiolobac.node.opening import open_lobac
from aiolobac.testing.virtual_clock import is_virtual

TIMEOUT = 10.0
MAX_DELAY = 0.004
"""How long the quickest of `_TIMED_WRITES` may take, beyond its time on the wire."""
_TIMED_WRITES = 21
_FIFO_TIMEOUT = 4  # octets of silence before a UART hands over what it has
_CONNECT_TIME = 0.2  # for a device server to attach a new connection to its line


async def check_transport(port: Port, peer: Port, *, baud: int = 115200) -> None:
    """Test the transport behind `port`, and raise `AssertionError` at the first fault.

    Both arguments are as for `open_lobac`. They must be two ports of one otherwise empty line
    that does not echo: these checks write without regard to any token.
    """
    for check in (_carries_every_octet, _keeps_order, _is_prompt, _aborts_and_reopens):
        async with _open(port, baud) as ours, _open(peer, baud) as theirs:
            await asyncio.sleep(_CONNECT_TIME)
            await check(ours, theirs)
    await _carries_a_ring(port, peer, baud)


class _TestPort(asyncio.Protocol):
    def __init__(self, port: Port, baud: int) -> None:
        self.port, self.baud = port, baud
        self.calls: list[str] = []
        self.lost = asyncio.Event()
        self._received = bytearray()
        self.transport: asyncio.Transport
        loop = asyncio.get_running_loop()
        self.now = loop.time if is_virtual(loop) else time.perf_counter  # a loop's can be coarse
        self.received_at = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.calls.append("connection_made")

    def data_received(self, data: bytes) -> None:
        self.calls.append("data_received" if isinstance(data, bytes) else "not bytes")
        self._received += data
        self.received_at = self.now()

    def connection_lost(self, exc: Exception | None) -> None:
        self.calls.append("connection_lost")
        self.lost.set()

    async def expect(self, octets: bytes, rule: str) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + TIMEOUT + len(octets) * octet_time(self.baud)
        while len(self._received) < len(octets) and loop.time() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        _require(self._received == octets, rule)
        _require("not bytes" not in self.calls, "data_received must be given bytes")
        self._received.clear()


def _require(condition: object, rule: str) -> None:
    if not condition:
        raise AssertionError(rule)


async def _within_timeout(awaitable: Awaitable[object], rule: str) -> None:
    try:
        await asyncio.wait_for(awaitable, TIMEOUT)
    except TimeoutError:
        raise AssertionError(rule) from None


@asynccontextmanager
async def _open(port: Port, baud: int) -> AsyncIterator[_TestPort]:
    connector, url = resolve_port(port)
    opened = _TestPort(port, baud)
    transport = await connector.connect(PortRequest(url=url, baud=baud), opened)
    opened.transport = cast(asyncio.Transport, transport)
    try:
        made = opened.calls[:1] == ["connection_made"]
        _require(made, "connect must call connection_made, before anything else")
        yield opened
    finally:
        opened.transport.abort()
        await _within_timeout(opened.lost.wait(), "abort must lead to connection_lost")
        await asyncio.sleep(_CONNECT_TIME)


async def _carries_every_octet(ours: _TestPort, theirs: _TestPort) -> None:
    octets = bytes(range(256)) + b"\r\n\xff\xff"
    for sender, receiver, way in ((ours, theirs, "sent"), (theirs, ours, "received")):
        sender.transport.write(octets)
        await receiver.expect(octets, f"every octet value must be {way} unchanged")


async def _keeps_order(ours: _TestPort, theirs: _TestPort) -> None:
    rng = Random(0)
    pieces = [rng.randbytes(size) for size in (8, 1519, 1, 8, 600, 8)]
    ours.transport.write(pieces[0])
    idle = ours.transport.get_write_buffer_size() == 0
    _require(idle, "write must start at once, and not on a later turn of the loop")
    for piece in pieces[1:]:
        ours.transport.write(piece)
    await theirs.expect(b"".join(pieces), "writes must arrive whole and in order")


async def _is_prompt(ours: _TestPort, theirs: _TestPort) -> None:
    """A busy host can delay any one write, so this judges the quickest and the median."""
    octets, rng = bytes(range(8)), Random(0)
    on_wire = (len(octets) + _FIFO_TIMEOUT) * octet_time(ours.baud)
    for sender, receiver, rule in (
        (ours, theirs, "written octets must reach the line at once"),
        (theirs, ours, "octets from the line must be handed over at once"),
    ):
        delays = []
        for _ in range(_TIMED_WRITES):
            await asyncio.sleep(rng.uniform(0, 0.008))  # out of step with any adapter's timer
            written_at = sender.now()
            sender.transport.write(octets)
            await receiver.expect(octets, "writes must arrive whole and in order")
            delays.append(receiver.received_at - written_at - on_wire)
        quickest, usual = min(delays), median(delays)
        _require(
            quickest <= MAX_DELAY and usual <= T_USAGE_DELAY,
            f"{rule}, but they were {quickest * 1000:.1f} ms late at best, "
            f"and {usual * 1000:.1f} ms as a rule",
        )


async def _aborts_and_reopens(ours: _TestPort, theirs: _TestPort) -> None:
    ours.transport.abort()
    ours.transport.abort()
    await _within_timeout(ours.lost.wait(), "abort must lead to connection_lost")
    await asyncio.sleep(_CONNECT_TIME)
    async with _open(ours.port, ours.baud) as again:
        await asyncio.sleep(_CONNECT_TIME)
        theirs.transport.write(b"again")
        await again.expect(b"again", "a port must work when it is opened again")
    once = ours.calls.index("connection_lost") == len(ours.calls) - 1
    _require(once, "connection_lost must be called once, and last")


async def _carries_a_ring(port: Port, peer: Port, baud: int) -> None:
    async with (
        open_lobac(port, mac=0, baud=baud, max_master=1) as ours,
        open_lobac(peer, mac=1, baud=baud, max_master=1) as theirs,
    ):
        await _eventually(lambda: ours.ping(theirs.link_local, size=1452, timeout=5))


async def _eventually(attempt: Callable[[], Awaitable[object]]) -> None:
    for _ in range(4):  # the first may leave before the other station has joined
        try:
            await attempt()
        except TimeoutError:
            continue
        return
    raise AssertionError("two nodes must form a ring and exchange a packet of the MTU")
