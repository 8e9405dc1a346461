"""One port under a self-test: it sends single frames, and says when the other's arrive."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiolobac.base.errors import PortError
from aiolobac.link.simulation import find_simulation
from aiolobac.link.transport import Connector, PortRequest, open_port
from aiolobac.mstp.fitness import Failure
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import Receiver

ADDRESSES = 253, 254
"""Those of the two ports. No master can have them."""
_EXTRA_WAIT = 0.05
"""How long to go on listening once a frame's worth of octets has not made the frame."""


class SelfTestPort(asyncio.Protocol):
    def __init__(self, connector: Connector, request: PortRequest, address: int) -> None:
        self._connector, self._request = connector, request
        self.name, self.address = request.url, address
        self._simulated = find_simulation(connector) is not None
        # On Windows, the loop's clock ticks only every 16 ms.
        self.now = asyncio.get_running_loop().time if self._simulated else time.perf_counter
        self._transport: Any = None
        self._receiver = Receiver()
        self._changed, self._lost = asyncio.Event(), asyncio.Event()
        self._awaited: Frame | None = None
        self._arrival: float | None = None
        self._octets_of_awaited = 0
        self.octets = 0
        self.echoes = 0
        self.foreign_frames = 0
        self.flooded = False
        """Whether far more octets have come than the other port sent."""

    @property
    def strays(self) -> int:
        return self._receiver.noise + self._receiver.pads

    @asynccontextmanager
    async def opened(self) -> AsyncIterator["SelfTestPort"]:
        self._transport = await open_port(self._connector, self._request, self)
        try:
            yield self
        finally:
            self._transport.abort()
            await self._lost.wait()

    def check(self) -> None:
        if self._lost.is_set():
            raise PortError(f"lost the port {self.name}")

    def send(self, frame: Frame, to: "SelfTestPort") -> float:
        """Write a frame that `to` is to await, and return when."""
        if to._awaited is not None:  # the last one failed, and its remains must not swallow this
            to._receiver.abort()
        to._awaited, to._arrival, to._octets_of_awaited = frame, None, 0
        now = self.now()
        self._transport.write(frame.octets)
        return now

    async def receive(self, timeout: float) -> float | Failure:
        """When the awaited frame arrived, or how it had failed after `timeout` of silence."""
        assert self._awaited is not None
        size = len(self._awaited.octets)
        endless = self.octets + 2 * size + 100
        with suppress(TimeoutError):
            while self._arrival is None and self.octets < endless and not self._lost.is_set():
                self._changed.clear()
                complete = self._octets_of_awaited >= size
                async with asyncio.timeout(_EXTRA_WAIT if complete else timeout):
                    await self._changed.wait()
        self.check()
        self.flooded |= self.octets >= endless
        if self._arrival is not None:
            self._awaited = None
            return self._arrival
        if not self._octets_of_awaited:
            return Failure.MISSING
        return Failure.CUT if self._octets_of_awaited < size else Failure.DAMAGED

    async def reach(self, when: float) -> None:
        """Wait for a moment that is nearer than the loop's timers can tell."""
        if (remaining := when - self.now()) > 0:
            if self._simulated:
                await asyncio.sleep(remaining)
            else:
                time.sleep(remaining)  # noqa: ASYNC251

    def data_received(self, data: bytes) -> None:
        now = self.now()
        self.octets += len(data)
        self._octets_of_awaited += len(data)
        for frame in self._receiver.feed(data):
            if not isinstance(frame, Frame):
                continue
            if frame == self._awaited:
                self._arrival = now
            elif frame.source == self.address:
                self.echoes += 1
                self._octets_of_awaited = max(0, self._octets_of_awaited - len(frame.octets))
            elif frame.source not in ADDRESSES:
                self.foreign_frames += 1
        self._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost.set()
        self._changed.set()
