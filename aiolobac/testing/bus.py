"""An RS-485 segment in memory, which carries octets at the baud rate through the real MAC."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, cast

from aiolobac.base.errors import SettingsError
from aiolobac.link.simulation import SimulatedMac, Simulation, connecting_mac
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import Receiver
from aiolobac.mstp.timing import BAUD_RATES, octet_time
from aiolobac.testing.timeline import StationClock, Timeline

FIRST_CHUNK, CHUNK = 0.001, 0.004
"""Seconds of octets handed over at a time. The first come sooner, to show the line active."""
PORT_BUFFER = 4096
"""Octets that a port holds in each direction, as a tty does. The rest are overruns."""


class LoopbackBus(Simulation):
    """Pass one to `open_lobac` in place of a device path, once for each node.

    The faults are attributes, and may be changed at any time. In virtual time, the same seed
    and the same program give the same run.
    """

    def __init__(
        self,
        baud: int = 115200,
        *,
        seed: int = 0,
        bit_error_rate: float = 0.0,
        drop_rate: float = 0.0,
        echo: bool = False,
        latency: float = 0.0,
    ) -> None:
        if baud not in BAUD_RATES:
            raise SettingsError(f"baud={baud!r}: MS/TP runs at {', '.join(map(str, BAUD_RATES))}")
        if not (0 <= bit_error_rate <= 1 and 0 <= drop_rate <= 1 and latency >= 0):
            raise SettingsError("bit_error_rate and drop_rate are 0 to 1, and latency is 0 or more")
        self.baud = baud
        self.bit_error_rate = bit_error_rate
        """The chance that a bit is flipped, for each listener separately."""
        self.drop_rate = drop_rate
        """The chance that nobody hears a frame."""
        self.echo = echo
        """Whether each port hears itself."""
        self.latency = latency
        """Ports hand over what they have heard only this often, like USB adapters."""
        self.collisions = 0
        """How many transmissions began during another."""
        self.overruns = 0
        """How many octets did not fit a port's buffer."""
        self._rng = Random(seed)
        self._timeline = Timeline()
        self._ports: tuple[_Port, ...] = ()
        self._bursts: list[_Burst] = []
        self._taps: tuple[Callable[[float, Frame], None], ...] = ()
        self._sections = 0

    def cut(self, *macs: int) -> None:
        """Cut the cable, so that these stations hear each other and nobody else."""
        self._sections += 1
        for port in self._ports_of(macs):
            port.section = self._sections

    def mute(self, *macs: int) -> None:
        """Break these stations' transmitters. They still hear."""
        for port in self._ports_of(macs):
            port.muted = True

    def restore(self, *macs: int) -> None:
        """Undo `cut` and `mute`, for these stations or, with none named, for all."""
        for port in self._ports_of(macs) if macs else self._ports:
            port.section, port.muted = 0, False

    def stall(self, mac: int, seconds: float) -> None:
        """Freeze a station's MAC, as SIGSTOP would. Its port goes on collecting octets."""
        for port in self._ports_of([mac]):
            port.stall(seconds)

    def inject(self, octets: bytes) -> None:
        """Put octets on the wire now, from no station and regardless of the token."""
        self._transmit(_Port(self, asyncio.Protocol(), self.baud, None), octets)

    @contextmanager
    def tap(self, callback: Callable[[float, Frame], None]) -> Iterator[None]:
        """Call `callback(time, frame)` as each frame ends, just as its sender wrote it."""
        self._taps += (callback,)
        try:
            yield
        finally:
            self._taps = tuple(tap for tap in self._taps if tap is not callback)

    # Connector and Simulation

    async def connect(self, request: PortRequest, protocol: asyncio.Protocol) -> asyncio.Transport:
        port = _Port(self, protocol, request.baud, connecting_mac())
        self._ports += (port,)
        protocol.connection_made(port)
        return port

    def new_random(self) -> Random:
        return Random(self._rng.getrandbits(64))

    # The wire

    def _ports_of(self, macs: Collection[int]) -> list[_Port]:
        ports = [port for port in self._ports if port.address in macs]
        if missing := set(macs) - {port.address for port in ports}:
            raise ValueError(f"no node on this bus has the address {min(missing)}")
        return ports

    def _disconnect(self, port: _Port) -> None:
        self._ports = tuple(other for other in self._ports if other is not port)
        if not self._ports:
            self._bursts.clear()
            self._timeline.clear()

    def _transmit(self, sender: _Port, octets: bytes) -> None:
        now = self._timeline.now()
        start = max(now, sender.busy_until)
        room = max(0, PORT_BUFFER - int((start - now) / sender.octet_time))
        self.overruns += max(0, len(octets) - room)
        if not (octets := octets[:room]):
            return
        sender.busy_until = end = start + len(octets) * sender.octet_time
        lost = sender.muted or (self.drop_rate > 0 and self._rng.random() < self.drop_rate)
        burst = _Burst(sender, octets, start, end, audible=not lost)
        self._bursts = [other for other in self._bursts if other.end > now]
        if not sender.muted:
            burst.rivals = [other for other in self._bursts if other.disturbs(burst)]
            for rival in burst.rivals:
                rival.rivals.append(burst)
            self.collisions += bool(burst.rivals)
            self._bursts.append(burst)
        self._schedule(burst, 0, FIRST_CHUNK)

    def _schedule(self, burst: _Burst, first: int, duration: float) -> None:
        each = burst.sender.octet_time
        last = min(first + max(1, int(duration / each)), len(burst.octets))
        self._timeline.call_at(burst.start + last * each, lambda: self._carry(burst, first, last))

    def _carry(self, burst: _Burst, first: int, last: int) -> None:
        sender, chunk = burst.sender, burst.octets[first:last]
        start, end = (burst.start + index * sender.octet_time for index in (first, last))
        if sender.is_closing():
            burst.end = start
            return
        if last < len(burst.octets):
            self._schedule(burst, last, CHUNK)
        if self._taps:
            self._tell_taps(sender, chunk, end)
        if not burst.audible:
            if self.echo:
                sender.hear(chunk)
            return
        rivals = [rival.sender for rival in burst.rivals if rival.start < end and rival.end > start]
        if rivals:
            chunk = self._rng.randbytes(len(chunk))
        deaf = () if self.echo else (sender, *rivals)  # half duplex
        section, baud, noisy = sender.section, sender.baud, self.bit_error_rate > 0
        for port in self._ports:
            if port.section != section or port in deaf:
                continue
            if port.baud != baud:
                port.hear(self._rng.randbytes(max(1, len(chunk) * port.baud // baud)))
            else:
                port.hear(self._flip_bits(chunk) if noisy else chunk)

    def _flip_bits(self, chunk: bytes) -> bytes:
        rng, bits = self._rng, 8 * len(chunk)
        errors, position = 0, rng.expovariate(self.bit_error_rate)
        while position < bits:
            errors |= 1 << int(position)
            position += rng.expovariate(self.bit_error_rate)
        return (int.from_bytes(chunk) ^ errors).to_bytes(len(chunk)) if errors else chunk

    def _tell_taps(self, sender: _Port, chunk: bytes, now: float) -> None:
        for frame in sender.monitor.feed(chunk):
            if isinstance(frame, Frame):
                for tap in self._taps:
                    tap(now, frame)


@dataclass(eq=False, slots=True)
class _Burst:
    """The octets of one write."""

    sender: _Port
    octets: bytes
    start: float
    end: float
    audible: bool
    rivals: list[_Burst] = field(default_factory=list)

    def disturbs(self, other: _Burst) -> bool:
        same_cable = self.sender is not other.sender and self.sender.section == other.sender.section
        return same_cable and self.start < other.end and other.start < self.end


class _Port(asyncio.Transport):
    """One station's adapter."""

    def __init__(
        self, bus: LoopbackBus, protocol: asyncio.Protocol, baud: int, mac: SimulatedMac | None
    ) -> None:
        super().__init__()
        self._bus = bus
        self.protocol = protocol
        self.baud = baud
        self.octet_time = octet_time(baud)
        self.mac = mac
        self.clock: StationClock | None = None
        if mac is not None:
            self.clock = cast(StationClock, mac.use_clock(partial(StationClock, bus._timeline)))
        self.monitor = Receiver(draft=True)  # nothing else uses type 10
        self.section = 0
        self.muted = False
        self.busy_until = 0.0
        self._held = b""
        self._stalled_until: float | None = None
        self._closed = False

    @property
    def address(self) -> int | None:
        return self.mac.station.mac if self.mac else None

    def write(self, data: Any) -> None:
        if not self._closed:
            self._bus._transmit(self, bytes(data))

    def get_write_buffer_size(self) -> int:
        return 0

    def is_closing(self) -> bool:
        return self._closed

    def abort(self) -> None:
        if not self._closed:
            self._closed = True
            self._bus._disconnect(self)
            asyncio.get_running_loop().call_soon(self.protocol.connection_lost, None)

    close = abort

    def hear(self, octets: bytes) -> None:
        bus = self._bus
        if not (bus.latency or self._held or self._stalled_until or self._closed):
            self.protocol.data_received(octets)
            return
        if not self._held and self._stalled_until is None:
            now = bus._timeline.now()
            bus._timeline.call_at(now + bus.latency - now % (bus.latency or 1), self._hand_over)
        room = PORT_BUFFER - len(self._held)
        bus.overruns += max(0, len(octets) - room)
        self._held += octets[:room]

    def stall(self, seconds: float) -> None:
        assert self.clock is not None
        timeline = self._bus._timeline
        if self._stalled_until is None:
            self.clock.stalled_since = timeline.now()
        self._stalled_until = max(self._stalled_until or 0, timeline.now() + seconds)
        timeline.call_at(self._stalled_until, self._resume)

    def _resume(self) -> None:
        assert self.clock is not None
        if self._stalled_until is not None and self._stalled_until <= self._bus._timeline.now():
            self._stalled_until = None
            self._hand_over()
            self.clock.resume()

    def _hand_over(self) -> None:
        if self._held and self._stalled_until is None and not self._closed:
            held, self._held = self._held, b""
            self.protocol.data_received(held)
