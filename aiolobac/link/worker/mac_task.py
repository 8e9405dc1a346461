"""The MAC task: runs one `Station` on a port with a clock, and reopens the port if it is lost."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from random import Random
from typing import cast

from aiolobac.base.errors import AddressConflictError, PortError
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, Outcome, Settled
from aiolobac.link.simulation import MacClock, connecting
from aiolobac.link.tasks import TaskScope
from aiolobac.link.transport import Connector, open_port
from aiolobac.link.worker.host_clock import NEVER, HostClock
from aiolobac.link.worker.messages import Failed, MacConfig, Report, Snapshot
from aiolobac.mstp.frames import FrameType
from aiolobac.mstp.service import Captured, Command, Withdraw
from aiolobac.mstp.station import Station
from aiolobac.mstp.turn_deadline import T_NO_TURN

RECONNECT_INTERVAL = 0.5
MAX_UNSENT = 4096
"""Octets that a port may hold back. We write at the wire's pace, so more means that it is stuck."""
T_HAND_OVER = 0.3
"""How long closing waits to pass the token on."""
T_DRAIN = 0.02
"""How long after its computed end a frame may still be inside an adapter."""
T_RELEASE = 1.0
MIN_TURN_CHECK = 0.1
MIN_NAP = 0.002
LARGE_READ = 256

_TOKEN = FrameType.TOKEN


class MacTask(asyncio.Protocol):
    def __init__(
        self,
        connector: Connector,
        config: MacConfig,
        report: Callable[[Report], None],
        *,
        may_nap: bool = False,
    ) -> None:
        """`may_nap` lets it block the event loop briefly, where nothing else uses that."""
        self._loop = asyncio.get_running_loop()
        self._may_nap = may_nap
        self._connector = connector
        self._config = config
        self._report = report
        self._clock: MacClock = HostClock(self._alarm)
        self.station = Station(config.station, Random(config.seed), self._clock.now())
        self._transport: asyncio.Transport | None = None
        self._released = asyncio.Event()
        self._tasks = TaskScope(self._fail)
        self._turn_timer: asyncio.TimerHandle | None = None
        self._idle: asyncio.Event | None = None
        self._loss: Exception | None = None
        self._stopped = False
        self._expiry: asyncio.TimerHandle | None = None
        self._expiry_at = NEVER

    @property
    def rotation(self) -> float | None:
        return self.station.monitor.rotation

    @property
    def stations(self) -> tuple[int, ...]:
        return self.station.monitor.stations(self._clock.now())

    async def open(self) -> None:
        with connecting(self):
            await open_port(self._connector, self._config.request, self)

    def use_clock(self, new_clock: Callable[[Callable[[], None]], MacClock]) -> MacClock:
        """A simulated bus calls this while the port opens, to give us its own time."""
        if isinstance(self._clock, HostClock):
            self._clock = new_clock(self._alarm)
            self.station = Station(
                self._config.station, Random(self._config.seed), self._clock.now()
            )
        return self._clock

    def clock_offset(self) -> float:
        return self._clock.offset()

    @property
    def is_stopped(self) -> bool:
        return self._stopped

    def power_lost(self) -> None:
        """A simulated bus calls this, and then closes the port."""
        self.station.leave()
        self._report_events()
        self._fail(PortError("the power is off"))

    def submit(self, command: Command) -> None:
        if self._stopped and isinstance(command, Entry):
            self._report(Settled(command.number, Outcome.CLOSED))
            return
        self.station.submit(command, self._clock.now())
        if isinstance(command, Withdraw):  # it may come from within the stack, and only takes away
            self._report_events()
        else:
            self._drive()

    def snapshot(self) -> Snapshot:
        return Snapshot(self.station.statistics(self._clock.now()), dict(self.station.drops))

    async def aclose(self) -> None:
        """Pass the token on, let the last frame leave, and release the port."""
        self._stopped = True
        self.station.leave()
        self._report_events()
        try:
            if self._transport is not None:
                self._idle = asyncio.Event()
                self._drive()
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._still_sending() + T_HAND_OVER):
                        await self._idle.wait()
                await asyncio.sleep(self._still_sending())
        finally:
            await self._release()

    # asyncio.Protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._released.clear()
        self.station.restart(self._clock.now())
        self._drive()
        if self._turn_timer is None:
            self._check_turn()

    def data_received(self, data: bytes) -> None:
        station = self.station
        now, earliest = self._clock.stamp_read()
        if station.receive_cached_token(data, now, earliest):
            if station.transmission is None:
                self._clock.keep_watch()
            else:
                self._drive()
            return
        station.receive(data, now, earliest)
        self._drive()
        if len(data) >= LARGE_READ and isinstance(self._clock, HostClock):
            self._clock.expect_more()
        # A UART hands a long frame over a millisecond at a time, and each wake-up costs CPU time.
        if self._may_nap and (seconds := station.safe_sleep) > MIN_NAP:
            self._clock.nap(seconds)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._clock.cancel()
        self.station.suspend(self._clock.now())
        self._drive()
        self._released.set()
        if self._idle is not None:
            self._idle.set()
        if self._stopped:
            return
        cause, self._loss = self._loss or exc or "closed by the far end", None
        self._report(LinkEvent(LinkEventKind.PORT_LOST, f"lost the port: {cause}"))
        if self._config.reconnect:
            self._tasks.start(self._reconnect())
        else:
            self._fail(PortError(f"lost the port {self._config.request.url}: {cause}"))

    # Internals

    def _alarm(self) -> None:
        self.station.handle_timer(self._clock.now())
        self._drive()

    def _check_turn(self) -> None:
        """Runs on a timer of its own, so that it costs the token nothing and needs no traffic."""
        station, now = self.station, self._clock.now()
        if now >= station.turn_due:
            station.monitor.check_turn(now)
            self._drive()
        delay = min(max(station.turn_due - now, MIN_TURN_CHECK), T_NO_TURN)
        self._turn_timer = self._loop.call_later(delay, self._check_turn)

    def _expire(self) -> None:
        # A loop may call a little early, and the deadline must count as reached.
        now, self._expiry_at = max(self._expiry_at, self._clock.now()), NEVER
        self.station.expire(now)
        self._drive()

    def _drive(self) -> None:
        """Write first, since the bus is waiting; the client can hear of it afterwards."""
        station, queue = self.station, self.station.queue
        if self._transport is not None:
            self._transmit(self._transport)
        if station.events or queue.settled:
            self._report_events()
        if queue.deadline < self._expiry_at:
            self._set_expiry(queue.deadline)
        if self._idle is not None and not station.busy:
            self._idle.set()

    def _set_expiry(self, when: float) -> None:
        if self._expiry is not None:
            self._expiry.cancel()
        self._expiry, self._expiry_at = None, when
        if when < NEVER:
            delay = when - self._clock.now()
            self._expiry = self._loop.call_later(delay, self._expire)

    def _transmit(self, transport: asyncio.Transport) -> None:
        station, clock = self.station, self._clock
        while (transmission := station.transmission) is not None:
            if not clock.reach(station.line.clear_at):
                return
            now = clock.now()
            if now > transmission.not_after:
                station.forgo()
                continue
            if now >= station.queue.deadline:
                station.expire(now)
                continue
            transport.write(transmission.frame.octets)
            station.sent(clock.now())
            # After a token that nobody uses come polls, so a stuck port is found by those.
            if (
                transmission.frame.frame_type != _TOKEN
                and transport.get_write_buffer_size() > MAX_UNSENT
            ):
                # Octets that leave late would collide with whoever has the token by then.
                self._loss = OSError("it has stopped taking octets")
                transport.abort()
                return
        # Nothing that we must answer can come before our own frame has left.
        clock.set_alarm(station.deadline, NEVER if station.holds_token else station.line.sent_until)

    def _report_events(self) -> None:
        for event in self.station.take_events():
            if isinstance(event, Captured):
                event = replace(event, time=event.time + self._clock.epoch())
            self._report(event)
            if isinstance(event, LinkEvent) and event.kind is LinkEventKind.ADDRESS_CONFLICT:
                self._fail(AddressConflictError(event.message))

    def _fail(self, error: Exception) -> None:
        self._stopped = True
        self._report(Failed(error))

    async def _reconnect(self) -> None:
        while True:
            await asyncio.sleep(RECONNECT_INTERVAL)
            try:
                await self.open()
            except OSError:
                continue
            self._report(LinkEvent(LinkEventKind.PORT_RESTORED, "the port is back"))
            return

    def _still_sending(self) -> float:
        return max(0.0, self.station.line.sent_until + T_DRAIN - self._clock.now())

    async def _release(self) -> None:
        self._clock.cancel()
        self._set_expiry(NEVER)
        if self._turn_timer is not None:
            self._turn_timer.cancel()
        self._tasks.close()
        if (transport := self._transport) is not None:
            self._transport = None
            transport.abort()
            with suppress(TimeoutError):
                async with asyncio.timeout(T_RELEASE):
                    await self._released.wait()
        await self._tasks.aclose()
