"""An RS-485 segment in memory, which carries octets at the baud rate through the real MAC."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from random import Random
from typing import Any, cast
from weakref import ref

from aiolobac.base.errors import SettingsError
from aiolobac.link.simulation import SimulatedMac, Simulation, connecting_mac
from aiolobac.link.transport import PortRequest
from aiolobac.lowpan.context import ContextTable
from aiolobac.mstp.frames import HEADER_SIZE, Frame
from aiolobac.mstp.receiver import Receiver
from aiolobac.mstp.station import Station
from aiolobac.mstp.timing import BAUD_RATES, octet_time
from aiolobac.node.endpoint import Datagram
from aiolobac.testing.decoder import DatagramTap, PacketTap
from aiolobac.testing.idle import IdleDetector, is_token
from aiolobac.testing.program import running_program
from aiolobac.testing.timeline import StationClock, Timeline

FIRST_CHUNK, CHUNK = 0.001, 0.004
"""Seconds of octets handed over at a time. The first come sooner, to show the line active."""
PORT_BUFFER = 4096
"""Octets that a port holds in each direction, as a tty does. The rest are overruns."""

_FAULT_ATTRIBUTES = frozenset({"bit_error_rate", "drop_rate", "echo", "latency"})


class LoopbackBus(Simulation):
    """Pass one to `open_lobac` in place of a device path, once for each node.

    The faults are attributes, and may be changed at any time. In virtual time, the same seed
    and the same program give the same run.

    With `skip_idle`, the token stands still while the ring is complete and nothing waits to be
    sent. Waiting then costs almost nothing, but the skipped tokens are not tapped or counted.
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
        skip_idle: bool = False,
    ) -> None:
        if baud not in BAUD_RATES:
            raise SettingsError(f"baud={baud!r}: MS/TP runs at {', '.join(map(str, BAUD_RATES))}")
        if not (0 <= bit_error_rate <= 1 and 0 <= drop_rate <= 1 and latency >= 0):
            raise SettingsError("bit_error_rate and drop_rate are 0 to 1, and latency is 0 or more")
        self._timeline = Timeline()
        self._idle = IdleDetector(self._stations_if_sound) if skip_idle else None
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
        self._ports: tuple[_Port, ...] = ()
        self._bursts: list[_Burst] = []
        self._taps: tuple[Callable[[float, Frame], None], ...] = ()
        self._sections = 0
        self._unplugged: list[SimulatedMac] = []
        """MACs that have lost their port. Their deadlines need the time to go on."""
        self._context_tables: list[ref[ContextTable]] = []

    def __setattr__(self, name: str, value: object) -> None:
        if name in _FAULT_ATTRIBUTES:
            self._changed()
        object.__setattr__(self, name, value)

    def cut(self, *macs: int) -> None:
        """Cut the cable, so that these stations hear each other and nobody else."""
        self._sections += 1
        for port in self._ports_to_change(macs):
            port.section = self._sections

    def mute(self, *macs: int) -> None:
        """Break these stations' transmitters. They still hear."""
        for port in self._ports_to_change(macs):
            port.muted = True

    def restore(self, *macs: int) -> None:
        """Undo `cut` and `mute`, for these stations or, with none named, for all."""
        self._changed()
        for port in self._ports_to_change(macs) if macs else self._ports:
            port.section, port.muted = 0, False

    def stall(self, mac: int, seconds: float) -> None:
        """Freeze a station's MAC, as SIGSTOP would. Its port goes on collecting octets."""
        for port in self._ports_to_change([mac]):
            port.stall(seconds)

    def power_off(self, *macs: int) -> None:
        """End these stations at once, even in the middle of a frame, with no goodbye.

        Their nodes end with a `PortError`, and their addresses are free for new nodes.
        """
        for port in self._ports_to_change(macs):
            port.power_off()

    def inject(self, octets: bytes) -> None:
        """Put octets on the wire now, from no station and regardless of the token."""
        self._changed()
        self._transmit(_Port(self, asyncio.Protocol(), self.baud, None), octets)

    @contextmanager
    def tap(self, callback: Callable[[float, Frame], None]) -> Iterator[None]:
        """Call `callback(time, frame)` as each frame ends, just as its sender wrote it."""
        self._taps += (callback,)
        try:
            yield
        finally:
            self._taps = tuple(tap for tap in self._taps if tap is not callback)

    def tap_packets(self, callback: Callable[[float, bytes], None]) -> AbstractContextManager[None]:
        """As `tap`, with each IPv6 packet, decompressed. A fragment is a packet of its own."""
        return self.tap(PacketTap(self._context_tables, callback))

    def tap_datagrams(
        self, callback: Callable[[float, Datagram], None]
    ) -> AbstractContextManager[None]:
        """As `tap`, with each whole UDP datagram."""
        return self.tap_packets(DatagramTap(callback))

    # Connector and Simulation

    async def connect(self, request: PortRequest, protocol: asyncio.Protocol) -> asyncio.Transport:
        self._changed()
        port = _Port(self, protocol, request.baud, connecting_mac())
        self._ports += (port,)
        self._unplugged = [
            mac for mac in self._unplugged if not (mac is port.mac or mac.is_stopped)
        ]
        protocol.connection_made(port)
        return port

    def new_random(self) -> Random:
        return Random(self._rng.getrandbits(64))

    def share_contexts(self, contexts: ContextTable) -> None:
        self._context_tables[:] = [each for each in self._context_tables if each() is not None]
        self._context_tables.append(ref(contexts))

    # The wire

    def _changed(self) -> None:
        """The ring must run, and show again that it is complete."""
        if self._idle is not None:
            self._timeline.resume()
            self._idle.start_over()

    def _stations_if_sound(self) -> list[Station]:
        """Empty if there is a fault, or a port whose needs we cannot know, such as a listener's."""
        if (
            self.bit_error_rate
            or self.drop_rate
            or any(not mac.is_stopped for mac in self._unplugged)
        ):
            return []
        stations = [port.mac.station for port in self._ports if port.mac and port.is_sound]
        return stations if len(stations) == len(self._ports) else []

    def _ports_to_change(self, macs: Collection[int]) -> list[_Port]:
        self._changed()
        ports = [port for port in self._ports if port.address in macs]
        if missing := set(macs) - {port.address for port in ports}:
            raise ValueError(f"no node on this bus has the address {min(missing)}")
        return ports

    def _disconnect(self, port: _Port) -> None:
        self._changed()
        self._ports = tuple(other for other in self._ports if other is not port)
        if port.mac is not None:
            self._unplugged.append(port.mac)
        if not self._ports:
            self._bursts.clear()
            self._timeline.clear()

    def _transmit(self, sender: _Port, octets: bytes) -> None:
        self._timeline.resume()
        now = self._timeline.now()
        start = max(now, sender.busy_until)
        room = max(0, PORT_BUFFER - int((start - now) / sender.octet_time))
        if len(octets) > room:
            self.overruns += len(octets) - room
        if not (octets := octets[:room]):
            return
        sender.busy_until = end = start + len(octets) * sender.octet_time
        lost = sender.muted or (self.drop_rate > 0 and self._rng.random() < self.drop_rate)
        burst = _Burst(sender, octets, start, end, audible=not lost)
        self._bursts[:] = [other for other in self._bursts if other.end > now]
        if not sender.muted:
            burst.overlapping = [other for other in self._bursts if other.disturbs(burst)]
            for other in burst.overlapping:
                other.overlapping.append(burst)
            if burst.overlapping:
                self.collisions += 1
                self._changed()
            self._bursts.append(burst)
        # A station takes a whole token several times faster than one in pieces.
        whole = self._idle is not None and is_token(octets)
        self._schedule(burst, 0, 2 * (end - start) if whole else FIRST_CHUNK)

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
            self._tell_taps(sender, chunk, end - self._timeline.offset())
        if burst.audible:
            self._deliver(burst, chunk, start, end)
        elif self.echo:
            sender.hear(chunk)
        if self._idle is not None and last == len(burst.octets):
            if self.latency and last > HEADER_SIZE:  # a port may still be holding this data
                self._idle.start_over()
            elif self._idle.is_idle_after(burst.octets):
                self._timeline.pause()

    def _deliver(self, burst: _Burst, chunk: bytes, start: float, end: float) -> None:
        sender = burst.sender
        overlapping = [
            other.sender for other in burst.overlapping if other.start < end and other.end > start
        ]
        if overlapping:
            chunk = self._rng.randbytes(len(chunk))
        deaf = () if self.echo else (sender, *overlapping)  # half duplex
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
    overlapping: list[_Burst] = field(default_factory=list)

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
        bus._timeline.loop = asyncio.get_running_loop()
        self.protocol = protocol
        self.baud = baud
        self.octet_time = octet_time(baud)
        self.mac = mac
        self._program = running_program.get(None) if mac else None
        if self._program is not None:
            self._program._ports.append(self.power_off)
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

    @property
    def is_sound(self) -> bool:
        return not (self.section or self.muted) and self._stalled_until is None

    def power_off(self) -> None:
        if self._closed or self.mac is None:
            return
        self.abort()
        self.mac.power_lost()
        if self._program is not None:
            self._program._cut_power()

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
            self._bus._timeline.loop.call_soon(self.protocol.connection_lost, None)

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
            self._bus._changed()
            self._hand_over()
            self.clock.resume()

    def _hand_over(self) -> None:
        if self._held and self._stalled_until is None and not self._closed:
            held, self._held = self._held, b""
            self.protocol.data_received(held)
