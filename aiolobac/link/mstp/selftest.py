"""Measures two adapters that are wired to each other. `mstp.fitness` judges the results.

It sends without a token, so it listens first, and stops at the first sign of anyone else.
"""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from itertools import cycle
from random import Random

from aiolobac.base.errors import LinkError, PortError, SettingsError
from aiolobac.link.mstp.selftest_port import ADDRESSES, SelfTestPort
from aiolobac.link.registry import Port, resolve_port
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.fitness import Direction, Failure, Series
from aiolobac.mstp.frames import MAX_IPV6_DATA, Frame, FrameType, with_octets
from aiolobac.mstp.timing import BAUD_RATES, TURNAROUND_OCTETS, octet_time
from aiolobac.settings.model import Settings

LISTEN = 0.35
"""At each rate, twice. A round takes longer than any trunk is silent: station 127 makes a lost
token anew after 1.8 s."""
SHORT_FRAMES, ANSWERS, FULL_FRAMES = 24, 16, 3
_SETTLE = 0.1
_GLITCH = 1
"""Octets that a port may make up as it opens."""
_FOREIGN_FRAMES = 2
"""Noise can make up one header with a good CRC."""
_LATENCY_TIMER = 0.016
"""Short frames are spread over the usual timer's period, so as to meet it in every phase."""
_REST = 0.02
"""Time for an echo to end, and for a slow adapter to release the line."""
_FIRST_TIMEOUT, _MIN_TIMEOUT = 1.0, 0.25
_ENOUGH_FAILURES = 4


class LineInUseError(LinkError):
    """Someone else sends on the line."""


class SelfTest:
    def __init__(self, port_a: Port, port_b: Port, settings: Settings) -> None:
        """It tries every rate, unless `settings` name one."""
        self._ports = [resolve_port(port) for port in (port_a, port_b)]
        self._request = PortRequest(url="", rs485=settings.rs485, keep_rts=settings.keep_rts)
        self.refusals: dict[int, str] = {}
        """The error for each rate to be tested at which a port does not open."""
        names = [name for _, name in self._ports]
        if os.path.realpath(names[0]) == os.path.realpath(names[1]):
            raise SettingsError(f"{names[0]} and {names[1]} are one port, and the test needs two")
        self._rates: tuple[int, ...] = BAUD_RATES
        if "baud" in settings.model_fields_set and settings.baud != "auto":
            self._rates = (settings.baud,)
        for connector, name in self._ports:
            if connector.link != "mstp":
                raise SettingsError(f"{name} is not an MS/TP port")
            if not connector.sets_baud and len(self._rates) > 1:
                raise SettingsError(
                    f"the rate of {name} is set at its far end: give it with --baud"
                )

    async def run(self) -> AsyncIterator[Direction]:
        """The measurements as they are made, or `LineInUseError`."""
        await self._listen()
        connected = False
        for baud in (baud for baud in self._rates if baud not in self.refusals):
            async with self._opened(baud) as (one, other):
                await _expect_silence([one, other], baud, _SETTLE)
                both = [
                    await _Measurement(*way, baud).run() for way in ((one, other), (other, one))
                ]
            for each in both:
                connected |= each.short.failures.count(Failure.MISSING) < each.short.sent
                yield each
            if not connected:  # at the slowest rate, so the others have no chance
                return

    async def _listen(self) -> None:
        """At every rate, because a port may drop what arrives at another as framing errors."""
        errors: dict[int, PortError] = {}
        for baud in 2 * BAUD_RATES[::-1]:
            async with AsyncExitStack() as stack:
                ports = []
                for port in self._new_ports(baud):
                    try:
                        ports.append(await stack.enter_async_context(port.opened()))
                    except PortError as error:
                        errors[baud] = error
                if ports:
                    await _expect_silence(ports, baud, LISTEN)
        self.refusals = {baud: str(errors[baud]) for baud in self._rates if baud in errors}
        if len(errors) == len(BAUD_RATES):  # so it is not the rate
            raise errors[self._rates[0]]

    @asynccontextmanager
    async def _opened(self, baud: int) -> AsyncIterator[tuple[SelfTestPort, SelfTestPort]]:
        one, other = self._new_ports(baud)
        async with one.opened(), other.opened():
            yield one, other

    def _new_ports(self, baud: int) -> list[SelfTestPort]:
        return [
            SelfTestPort(connector, replace(self._request, url=name, baud=baud), address)
            for (connector, name), address in zip(self._ports, ADDRESSES, strict=True)
        ]


async def _expect_silence(ports: list[SelfTestPort], baud: int, seconds: float) -> None:
    await asyncio.sleep(seconds)
    for port in ports:
        port.check()
        if port.foreign_frames:
            raise _in_use(f"{port.name} hears MS/TP frames at {baud} bit/s")
    for port in ports:
        if port.octets > _GLITCH:
            raise _in_use(f"{port.name} hears octets, from a device or from a line without bias")


def _in_use(evidence: str) -> LineInUseError:
    return LineInUseError(
        f"the line has traffic, which the test would disturb: {evidence}; "
        f"wire the two adapters to each other and to nothing else"
    )


class _Measurement:
    """One direction at one rate."""

    def __init__(self, sender: SelfTestPort, receiver: SelfTestPort, baud: int) -> None:
        self._sender, self._receiver, self._baud = sender, receiver, baud
        self._timeout = _FIRST_TIMEOUT
        # The destination numbers the frames, so that a late one is not taken for the next.
        self._destinations = cycle(range(128, min(ADDRESSES)))
        self._full_data = Random(baud).randbytes(MAX_IPV6_DATA)

    async def run(self) -> Direction:
        sender, receiver = self._sender, self._receiver
        full_size = len(self._frame(sender, self._full_data).octets)
        result = Direction(self._baud, sender.name, receiver.name, full_size)
        strays = receiver.strays
        for number in range(SHORT_FRAMES):
            await asyncio.sleep(_LATENCY_TIMER * number / SHORT_FRAMES)
            if not _record(result.short, *await self._send_frame(sender, receiver)):
                break
        if result.short.seconds:
            self._timeout = max(_MIN_TIMEOUT, 3 * max(result.short.seconds))
            for _ in range(FULL_FRAMES):
                _record(result.full, *await self._send_frame(sender, receiver, self._full_data))
            await self._answers(result)
        await asyncio.sleep(_SETTLE)
        result.echo, result.strays = sender.echoes > 0, receiver.strays - strays
        return result

    async def _answers(self, result: Direction) -> None:
        for _ in range(ANSWERS):
            await asyncio.sleep(_REST)
            asked, heard = await self._send_frame(self._sender, self._receiver)
            if isinstance(heard, Failure):
                result.short.failures.append(heard)
                continue
            await self._receiver.reach(heard + TURNAROUND_OCTETS * octet_time(self._baud))
            _, answered = await self._send_frame(self._receiver, self._sender)
            if not _record(result.answers, asked, answered):
                break

    async def _send_frame(
        self, sender: SelfTestPort, receiver: SelfTestPort, data: bytes = b""
    ) -> tuple[float, float | Failure]:
        if max(sender.foreign_frames, receiver.foreign_frames) >= _FOREIGN_FRAMES:
            raise _in_use(f"a station began to send at {self._baud} bit/s")
        if sender.flooded or receiver.flooded:
            raise _in_use("octets began to arrive that neither port has sent")
        sent = sender.send(self._frame(sender, data), receiver)
        return sent, await receiver.receive(self._timeout)

    def _frame(self, sender: SelfTestPort, data: bytes) -> Frame:
        """Of types that ask nobody to answer. Without data, it is as long as a token."""
        frame_type = FrameType.IPV6 if data else FrameType.TEST_RESPONSE
        return with_octets(Frame(frame_type, next(self._destinations), sender.address, data))


def _record(series: Series, sent: float, arrived: float | Failure) -> bool:
    """Return whether there is more to learn from the series."""
    if isinstance(arrived, Failure):
        series.failures.append(arrived)
    else:
        series.seconds.append(arrived - sent)
    return len(series.failures) < _ENOUGH_FAILURES
