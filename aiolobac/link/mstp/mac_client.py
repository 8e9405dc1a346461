"""The application's end of the MAC's data service, wherever the MAC task runs."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace
from math import inf

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, Outcome, SendQueue, Settled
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
    """Answers for every entry, also when the worker process hangs or dies, and replaces that."""

    def __init__(
        self,
        connector: Connector,
        config: MacConfig,
        report: Callable[[Report | Logged], None],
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
        self._crossed: dict[int, tuple[Entry, float]] = {}
        """What the worker has, and since when."""
        self._held = SendQueue()
        """What waits for a worker that listens."""
        self._held.stall(-inf)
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
        if self._restarting or self._silent_watches >= SILENT_WATCHES:
            self._held.put(entry, self._loop.time())
            self._report_held()
        else:
            self._cross(entry)
        if self._watch is None and isinstance(self._mac, MacProcess):
            self._watch = self._loop.call_later(T_WATCH, self._watch_worker)

    def withdraw(self, number: int) -> None:
        if number in self._crossed:
            self._mac.submit(Withdraw(number))
        else:
            self._held.withdraw(number)
            self._report_held()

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

    def _cross(self, entry: Entry) -> None:
        self._crossed[entry.number] = entry, self._loop.time()
        if entry.expires < inf:
            entry = entry._replace(expires=entry.expires + self.clock_offset())
        self._mac.submit(entry)

    def _release_held(self) -> None:
        now = self._loop.time()
        self._held.expire(now)
        self._report_held()
        for entry in self._held.hand_over(now):
            self._cross(entry)

    def _report_held(self) -> None:
        while self._held.settled:
            self._report(self._held.settled.pop(0))

    def _watch_worker(self) -> None:
        """Keep deadlines while no worker does, so that no request waits for ever."""
        assert isinstance(self._mac, MacProcess)
        now = self._loop.time()
        if self._mac.heard_at > self._heard_at and not self._restarting:
            self._heard_at, self._silent_watches = self._mac.heard_at, 0
            self._release_held()
        else:  # counted, not timed: it may be this process that was kept waiting
            self._silent_watches += 1
        if self._silent_watches >= SILENT_WATCHES:
            for entry, since in list(self._crossed.values()):
                if now >= min(entry.expires, max(since, self._heard_at) + entry.patience):
                    self.withdraw(entry.number)
                    self._handle(Settled(entry.number, Outcome.UNKNOWN))
        self._held.expire(now)
        self._report_held()
        self._watch = None
        if self._crossed or self._held:
            self._watch = self._loop.call_later(T_WATCH, self._watch_worker)

    def _handle(self, report: Report | Logged | WorkerDied) -> None:
        match report:
            case Settled(number, outcome, parts, started_at, left_at):
                self._crossed.pop(number, None)
                offset = self.clock_offset()
                report = Settled(number, outcome, parts, started_at - offset, left_at - offset)
            case WorkerDied():
                self._restarting = asyncio.create_task(self._restart())
                # Some may have been sent, so sending them again could deliver one twice.
                for number in list(self._crossed):
                    self._handle(Settled(number, Outcome.UNKNOWN))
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
        self._release_held()
