"""The application's end of the MAC's data service, wherever the MAC task runs."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace
from math import inf

from aiolobac.base.backlog import Backlog
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, Settled
from aiolobac.link.transport import Connector
from aiolobac.link.worker.channel import Logged
from aiolobac.link.worker.mac_task import MacTask
from aiolobac.link.worker.messages import Failed, MacConfig, Report, Snapshot
from aiolobac.link.worker.supervisor import MacProcess, WorkerDied
from aiolobac.mstp.service import (
    Accept,
    AddressSettled,
    Capture,
    Postpone,
    Withdraw,
)
from aiolobac.mstp.statistics import RingStatistics

MIN_RESTART_DELAY, MAX_RESTART_DELAY = 0.05, 5.0
T_WATCH, SILENT_WATCHES = 0.25, 4
"""A worker that says nothing through so many watches is stopped or stuck."""

_RING_COUNTERS = [field.name for field in fields(RingStatistics) if field.type is int]


class MacClient:
    """Pauses the backlog while the worker process does not answer, and replaces a dead worker."""

    def __init__(
        self,
        connector: Connector,
        config: MacConfig,
        report: Callable[[Report | Logged], None],
        backlog: Backlog,
        *,
        inline: bool,
    ) -> None:
        self._connector = connector
        self._config = config
        self._report = report
        self._loop = asyncio.get_running_loop()
        self._mac = (MacTask if inline else MacProcess)(connector, config, self._handle)
        self._standing: dict[type, Accept | Capture] = {}  # for the next worker too
        self._restarting: asyncio.Task[None] | None = None
        self._restart_delay = MIN_RESTART_DELAY
        self._earlier = Snapshot(RingStatistics(), {})  # of workers that have died
        self._backlog = backlog
        self._watch: asyncio.TimerHandle | None = None
        self._heard_at, self._silent_watches = -inf, 0

    @property
    def rotation(self) -> float | None:
        return self._mac.rotation

    @property
    def stations(self) -> tuple[int, ...]:
        return self._mac.stations

    @property
    def responsive(self) -> bool:
        if isinstance(self._mac, MacTask):
            return True
        return self._loop.time() - self._mac.heard_at < 2 * SILENT_WATCHES * T_WATCH

    async def open(self) -> None:
        await self._mac.open()

    def submit(self, command: Accept | Capture | Postpone) -> None:
        if not isinstance(command, Postpone):
            self._standing[type(command)] = command
        if self._restarting is None:
            self._mac.submit(command)

    def enqueue(self, entry: Entry) -> None:
        if entry.expires < inf:
            entry = entry._replace(expires=entry.expires + self.clock_offset())
        self._mac.submit(entry)
        if self._watch is None and isinstance(self._mac, MacProcess):
            self._watch = self._loop.call_later(T_WATCH, self._watch_worker)

    def withdraw(self, number: int) -> None:
        self._mac.submit(Withdraw(number))

    def snapshot(self) -> Snapshot:
        """The counters since `open`, through every restart."""
        latest, earlier = self._mac.snapshot(), self._earlier
        totals = {
            name: getattr(latest.ring, name) + getattr(earlier.ring, name)
            for name in _RING_COUNTERS
        }
        drops = Counter(latest.drops) + Counter(earlier.drops)
        return Snapshot(replace(latest.ring, **totals), drops)

    async def aclose(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        try:
            if self._restarting is not None:
                self._restarting.cancel()
                await asyncio.wait([self._restarting])
        finally:
            await self._mac.aclose()

    def clock_offset(self) -> float:
        """From the loop's time to the MAC's, whose clock is the same in every process."""
        if isinstance(self._mac, MacTask):
            return self._mac.clock_offset()
        return time.perf_counter() - self._loop.time()

    def _watch_worker(self) -> None:
        """Runs while messages wait, so that none waits for ever for a worker that is stuck."""
        assert isinstance(self._mac, MacProcess)
        if self._mac.heard_at > self._heard_at and not self._restarting:
            self._heard_at, self._silent_watches = self._mac.heard_at, 0
            self._backlog.resume(self._loop.time())
        else:  # counted, not timed: it may be this process that was kept waiting
            self._silent_watches += 1
        self._watch = None
        if self._silent_watches >= SILENT_WATCHES:
            self._backlog.pause(self._heard_at)
        if self._backlog or self._silent_watches >= SILENT_WATCHES:
            self._watch = self._loop.call_later(T_WATCH, self._watch_worker)

    def _handle(self, report: Report | Logged | WorkerDied) -> None:
        match report:
            case Settled(number, outcome, parts, started_at, left_at):
                offset = self.clock_offset()
                report = Settled(number, outcome, parts, started_at - offset, left_at - offset)
            case WorkerDied():
                self._restarting = asyncio.create_task(self._restart())
                self._backlog.lose_handed_over()
                self._backlog.pause(self._loop.time())
                message = "the MAC's worker process died; starting another"
                report = LinkEvent(LinkEventKind.WORKER_RESTARTED, message)
            case AddressSettled(mac):
                self._config = replace(self._config, station=replace(self._config.station, mac=mac))
            case LinkEvent(LinkEventKind.JOINED | LinkEventKind.SOLE_MASTER):
                self._restart_delay = MIN_RESTART_DELAY
        self._report(report)

    async def _restart(self) -> None:
        while True:
            await self._mac.aclose()
            self._earlier = self.snapshot()
            self._config = replace(self._config, seed=self._config.seed + 1)
            self._mac = MacProcess(self._connector, self._config, self._handle)
            await asyncio.sleep(self._restart_delay)
            self._restart_delay = min(2 * self._restart_delay, MAX_RESTART_DELAY)
            try:
                await self._mac.open()
                break
            except Exception as error:
                if not (self._config.reconnect and isinstance(error, OSError)):
                    self._report(Failed(error))
                    return
        self._restarting, self._silent_watches = None, 0
        for command in self._standing.values():
            self._mac.submit(command)
        self._backlog.resume(self._loop.time())
