"""Hears a trunk. Nothing here can transmit: the port is never written to."""

import asyncio
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, NoReturn

from aiolobac.base.errors import PortError, SettingsError
from aiolobac.capture.framing import Deframer
from aiolobac.capture.telnet import Telnet
from aiolobac.link.mstp.autobaud import detect_baud
from aiolobac.link.registry import Port, resolve_port
from aiolobac.link.transport import PortRequest, open_port
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.timing import T_FRAME_ABORT
from aiolobac.settings.model import Settings

DEFAULT_BAUD = PortRequest(url="").baud

_TELNET_GREETING = re.compile(rb"(\xff[\xfb-\xfe][\x00-\x31])+")
"""The negotiation with which a telnet server opens (RFC 854)."""


class Listener(asyncio.Protocol):
    """Listens to one MS/TP port."""

    def __init__(self, port: Port, settings: Settings) -> None:
        self._connector, self.name = resolve_port(port)
        if self._connector.link != "mstp":
            raise SettingsError(f"{self.name} is not an MS/TP port; `decode` reads ZEP captures")
        self._settings = settings
        self._deframer = Deframer(settings.draft)
        self._loop = asyncio.get_running_loop()
        # One offset throughout, so that a step of the wall clock cannot pass for a silence.
        self._epoch = time.time() - self._loop.time()
        self._reads: deque[tuple[float, bytes]] = deque()
        """Emptied on every turn of the loop."""
        self._news = asyncio.Event()
        self._lost = asyncio.Event()
        self._telnet: Telnet | None = None
        self.octets = 0
        self.sets_baud = self._connector.sets_baud
        self.baud = settings.baud if isinstance(settings.baud, int) else None
        """None where it is not known."""
        if not self.sets_baud and "baud" not in settings.model_fields_set:
            self.baud = None

    def __str__(self) -> str:
        return f"{self.name} at {self.baud} bit/s" if self.baud else self.name

    @property
    def noise(self) -> int:
        """How many octets belonged to no frame."""
        return self._deframer.noise

    @property
    def via_telnet(self) -> bool:
        """Whether the port is a device server in telnet mode, whose additions are taken out."""
        return self._telnet is not None

    async def find_baud(self, timeout: float) -> None:
        self.baud = await detect_baud(self._connector, self._request(), timeout)

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        transport: Any = await open_port(self._connector, self._request(), self)
        try:
            yield
        finally:
            transport.abort()
            await self._lost.wait()

    async def deliver(self, handle: Callable[[float, Frame | InvalidFrame], None]) -> NoReturn:
        """Hand over each frame with the Unix time of its end, until the port is lost."""
        when = 0.0
        while True:
            while self._reads:
                when, octets = self._reads.popleft()
                for frame in self._deframer.feed(octets):
                    handle(when, frame)
            if self._lost.is_set():
                raise PortError(f"lost the port {self.name}")
            self._news.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(T_FRAME_ABORT if self._deframer.in_frame else None):
                    await self._news.wait()
            if not self._reads:
                for frame in self._deframer.finish():
                    handle(when, frame)

    def data_received(self, data: bytes) -> None:
        if not (self.octets or self.sets_baud or self._telnet) and _TELNET_GREETING.match(data):
            self._telnet = Telnet()
        if self._telnet:
            data = self._telnet.feed(data)
        self.octets += len(data)
        self._reads.append((self._epoch + self._loop.time(), data))
        self._news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost.set()
        self._news.set()

    def _request(self) -> PortRequest:
        return PortRequest(
            url=self.name,
            baud=self.baud or DEFAULT_BAUD,
            rs485=self._settings.rs485,
            keep_rts=self._settings.keep_rts,
        )
