"""Finds a trunk's baud rate, by listening at each in turn. It never transmits."""

import asyncio
from dataclasses import replace
from itertools import cycle

from aiolobac.base.errors import DetectionError, PortError, SettingsError
from aiolobac.link.transport import Connector, PortRequest, open_port
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import Receiver
from aiolobac.mstp.timing import BAUD_RATES

FRAMES_TO_ACCEPT = 4
"""At a wrong rate, only about one frame in millions of octets is valid."""
T_FIRST_FRAME = 0.6  # a live bus is never silent for longer than Tno_token
T_ALL_FRAMES = 5.0
_CHECK_INTERVAL = 0.05


async def detect_baud(connector: Connector, request: PortRequest, timeout: float) -> int:
    """The rate at which valid frames arrive, or a `DetectionError` after `timeout` seconds."""
    if not connector.sets_baud:
        raise SettingsError(f"baud='auto': the rate of {request.url} is set at its far end")
    loop = asyncio.get_running_loop()
    deadline, octets = loop.time() + timeout, 0
    refusals: dict[int, Exception] = {}
    for baud in cycle(reversed(BAUD_RATES)):
        trial = _RateTrial()
        try:
            transport = await open_port(connector, replace(request, baud=baud), trial)
        except (PortError, SettingsError) as error:
            # No plug-in has to say that the rate is the cause, but if it is, another will open.
            refusals[baud] = error
            if len(refusals) == len(BAUD_RATES):
                raise
            continue
        refusals.pop(baud, None)
        if await trial.listen(transport, request.url, deadline):
            return baud
        octets += trial.octets
        if loop.time() >= deadline:
            break
    finding = (
        "octets arrive but no rate gives valid frames, so the two data wires may be swapped"
        if octets
        else "the bus is silent, and one station at least needs a fixed rate"
    )
    if refusals:
        rates = " or ".join(map(str, sorted(refusals)))
        finding += f"; or the trunk runs at {rates} bit/s, which this port refuses"
    raise DetectionError(f"found no baud rate on {request.url} in {timeout:g} s: {finding}")


class _RateTrial(asyncio.Protocol):
    """Counts the valid frames that arrive at one rate."""

    def __init__(self) -> None:
        self._receiver = Receiver()
        self._frames = self.octets = 0
        self._lost = asyncio.Event()

    async def listen(self, transport: asyncio.BaseTransport, url: str, deadline: float) -> bool:
        """Return whether the rate is right. This closes the transport."""
        now = asyncio.get_running_loop().time
        start = now()
        try:
            while self._frames < FRAMES_TO_ACCEPT:
                limit = T_ALL_FRAMES if self._frames else T_FIRST_FRAME
                if now() >= min(deadline, start + limit):
                    return False
                await asyncio.sleep(_CHECK_INTERVAL)
                if self._lost.is_set():
                    raise PortError(f"lost the port {url} while finding its baud rate")
        finally:
            transport.abort()  # type: ignore[attr-defined]
            await self._lost.wait()
        return True

    def data_received(self, data: bytes) -> None:
        self.octets += len(data)
        self._frames += sum(isinstance(frame, Frame) for frame in self._receiver.feed(data))

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost.set()
