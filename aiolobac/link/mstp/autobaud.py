"""Finds a trunk's baud rate, by listening at each in turn. It never transmits."""

import asyncio
from dataclasses import replace
from itertools import cycle

from aiolobac.base.errors import DetectionError, PortError, SettingsError
from aiolobac.link.opening import open_port
from aiolobac.link.transport import Connector, PortRequest
from aiolobac.mstp.autobaud import BaudTrial, Verdict
from aiolobac.mstp.timing import BAUD_RATES

_CHECK_INTERVAL = 0.05


async def detect_baud(connector: Connector, request: PortRequest, timeout: float) -> int:
    """The rate at which valid frames arrive, or a `DetectionError` after `timeout` seconds."""
    if not connector.sets_baud:
        raise SettingsError(f"baud='auto': the rate of {request.url} is set at its far end")
    loop = asyncio.get_running_loop()
    deadline, octets = loop.time() + timeout, 0
    for baud in cycle(reversed(BAUD_RATES)):
        listener = _Listener(loop.time())
        if await listener.listen(connector, replace(request, baud=baud), deadline):
            return baud
        octets += listener.trial.octets
        if loop.time() >= deadline:
            break
    finding = (
        "octets arrive but no rate gives valid frames, so the two data wires may be swapped"
        if octets
        else "the bus is silent, and one station at least needs a fixed rate"
    )
    raise DetectionError(f"found no baud rate on {request.url} in {timeout:g} s: {finding}")


class _Listener(asyncio.Protocol):
    def __init__(self, now: float) -> None:
        self.trial = BaudTrial(now)
        self._lost = asyncio.Event()

    async def listen(self, connector: Connector, request: PortRequest, deadline: float) -> bool:
        now = asyncio.get_running_loop().time
        transport = await open_port(connector, request, self)
        try:
            while self.trial.verdict(now()) is Verdict.UNDECIDED and now() < deadline:
                await asyncio.sleep(_CHECK_INTERVAL)
                if self._lost.is_set():
                    raise PortError(f"lost the port {request.url} while finding its baud rate")
        finally:
            transport.abort()  # type: ignore[attr-defined]
            await self._lost.wait()
        return self.trial.verdict(now()) is Verdict.RIGHT

    def data_received(self, data: bytes) -> None:
        self.trial.feed(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost.set()
