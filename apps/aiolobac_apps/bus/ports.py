"""The adapters through which other programs reach a `LoopbackBus`."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import closing, suppress

from aiolobac.link.transport import PortRequest
from aiolobac.mstp.timing import octet_time
from aiolobac.testing import LoopbackBus

READ_SIZE = 2048
"""The most that we take from a program at once, and the most that we then let it be ahead."""
MAX_UNREAD = 4096


class BusPort(asyncio.Protocol, ABC):
    """One program's place on the bus."""

    name: str

    def __init__(self, bus: LoopbackBus) -> None:
        self._bus = bus
        self._wire: asyncio.Transport | None = None
        self._baud = bus.baud
        self._busy_until = 0.0
        self.cuts = 0
        """While this is not zero, the port neither hears nor is heard."""

    @abstractmethod
    async def run(self) -> None:
        """Carry the program's octets to the bus."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def _deliver(self, octets: bytes) -> int:
        """Hand octets to the program, and return how many it had no room for."""

    def data_received(self, data: bytes) -> None:
        if not self.cuts:
            self._bus.overruns += self._deliver(data)

    async def _plug_in(self, baud: int) -> None:
        self._unplug()
        self._baud = baud
        self._wire = await self._bus.connect(PortRequest(url=self.name, baud=baud), self)

    def _unplug(self) -> None:
        if self._wire:
            self._wire.abort()
        self._wire = None

    async def _transmit(self, octets: bytes) -> None:
        """Send, and hold back a program that writes faster than the wire, as a driver would."""
        if self._wire and not self.cuts:
            self._wire.write(octets)
        now, each = asyncio.get_running_loop().time(), octet_time(self._baud)
        self._busy_until = max(self._busy_until, now) + len(octets) * each
        if (excess := self._busy_until - now - READ_SIZE * each) > 0:
            await asyncio.sleep(excess)

    async def _drain(self) -> None:
        """Let out what a program wrote just before it left."""
        await asyncio.sleep(self._busy_until - asyncio.get_running_loop().time() + 0.01)


class TcpPort(BusPort):
    name = "tcp"

    def __init__(
        self, bus: LoopbackBus, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        super().__init__(bus)
        self._reader = reader
        self._writer = writer

    async def run(self) -> None:
        with closing(self):
            await self._plug_in(self._bus.baud)
            with suppress(OSError):
                while octets := await self._reader.read(READ_SIZE):
                    await self._transmit(octets)
            await self._drain()

    def close(self) -> None:
        self._unplug()
        self._writer.transport.abort()

    def _deliver(self, octets: bytes) -> int:
        if self._writer.transport.get_write_buffer_size() > MAX_UNREAD:
            return len(octets)
        if not self._writer.is_closing():
            self._writer.write(octets)
        return 0
