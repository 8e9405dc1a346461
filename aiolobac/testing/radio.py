"""An IEEE 802.15.4 channel in memory."""

import asyncio
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from random import Random
from typing import Any, TypeAlias

from pydantic import TypeAdapter, ValidationError

from aiolobac.base.drops import Dropped
from aiolobac.base.errors import SettingsError
from aiolobac.ieee802154.frames import airtime, decode_frame
from aiolobac.link.simulation import Simulation
from aiolobac.link.transport import PortRequest
from aiolobac.settings.values import WpanAddress

HISTORY = 10_000
MAX_EXTRA_DELAY = 0.05
"""A reordered frame is late by up to this many seconds, the time of about ten full frames."""

Topology: TypeAlias = Iterable[tuple[int | str | bytes, int | str | bytes]]

_PAIRS = TypeAdapter(list[tuple[WpanAddress, WpanAddress]])


class LoopbackRadio(Simulation[asyncio.DatagramProtocol]):
    """Pass this to `open_lobac` in place of a port. Frames take time to send, but never collide.

    `topology` lists the pairs of nodes that hear each other, by short address or, for a node
    without one, by EUI-64. By default all do. `loss` and `reordering` are the chances, for
    each frame at each receiver, that it is lost or late. All three may be assigned at any time.
    """

    link = "ieee802154"

    def __init__(
        self,
        *,
        topology: Topology | None = None,
        loss: float = 0.0,
        reordering: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.topology = topology
        self.loss = loss
        self.reordering = reordering
        self.frames: deque[bytes] = deque(maxlen=HISTORY)
        """The latest frames sent, each with its FCS."""
        self._node_seeds = Random(f"nodes {seed}")
        self._faults = Random(f"faults {seed}")
        self._ports: list[_Port] = []

    @property
    def topology(self) -> Topology | None:
        return self._pairs

    @topology.setter
    def topology(self, pairs: Topology | None) -> None:
        try:
            self._pairs = None if pairs is None else frozenset(_PAIRS.validate_python(pairs))
        except ValidationError:
            raise SettingsError("topology: must be pairs of short or extended addresses") from None

    @property
    def loss(self) -> float:
        return self._loss

    @loss.setter
    def loss(self, chance: float) -> None:
        self._loss = _chance("loss", chance)

    @property
    def reordering(self) -> float:
        return self._reordering

    @reordering.setter
    def reordering(self, chance: float) -> None:
        self._reordering = _chance("reordering", chance)

    def inject(self, frame: bytes) -> None:
        """Send a frame, with its FCS, from an outside device that every node hears."""
        self._broadcast(bytes(frame), self._ports)

    def new_random(self) -> Random:
        return Random(self._node_seeds.getrandbits(64))

    async def connect(
        self, request: PortRequest, protocol: asyncio.DatagramProtocol
    ) -> asyncio.DatagramTransport:
        port = _Port(self, protocol)
        self._ports.append(port)
        protocol.connection_made(port)
        return port

    def _transmit(self, sender: "_Port", frame: bytes) -> None:
        self._broadcast(frame, [other for other in self._ports if self._in_range(sender, other)])

    def _in_range(self, one: "_Port", other: "_Port") -> bool:
        if one is other:
            return False
        pair = one.address, other.address
        return self._pairs is None or pair in self._pairs or pair[::-1] in self._pairs

    def _broadcast(self, frame: bytes, receivers: list["_Port"]) -> None:
        self.frames.append(frame)
        for receiver in receivers:
            if self._faults.random() >= self._loss:
                is_late = self._faults.random() < self._reordering
                extra = self._faults.uniform(0, MAX_EXTRA_DELAY) if is_late else 0
                receiver.hear(frame, airtime(frame) + extra, in_order=not is_late)


class _Port(asyncio.DatagramTransport):
    def __init__(self, radio: LoopbackRadio, protocol: asyncio.DatagramProtocol) -> None:
        super().__init__()
        self.address = b""
        """Learned from the first frame, which a node sends as it opens."""
        self._radio = radio
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._arriving: deque[bytes] = deque()

    def hear(self, frame: bytes, delay: float, *, in_order: bool) -> None:
        if in_order:
            # Timers that fall due together run in no set order, so each takes the oldest frame.
            self._arriving.append(frame)
            self._loop.call_later(delay, lambda: self._deliver(self._arriving.popleft()))
        else:
            self._loop.call_later(delay, self._deliver, frame)

    def sendto(self, data: bytes | bytearray | memoryview, addr: Any = None) -> None:
        if not self.address:
            with suppress(Dropped):
                self.address = decode_frame(bytes(data)).source
        if not self.is_closing():
            self._radio._transmit(self, bytes(data))

    def is_closing(self) -> bool:
        return self not in self._radio._ports

    def close(self) -> None:
        if not self.is_closing():
            self._radio._ports.remove(self)
            self._loop.call_soon(self._protocol.connection_lost, None)

    def abort(self) -> None:
        self.close()

    def _deliver(self, frame: bytes) -> None:
        if not self.is_closing():
            self._protocol.datagram_received(frame, ("", 0))


def _chance(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise SettingsError(f"{name}={value!r}: must be a chance from 0 to 1")
    return value
