"""The application's end of the MAC's data service, wherever the MAC task runs."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace
from math import inf

from aiolobac.base.backlog import Backlog
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, Settled
from aiolobac.link.mstp.status import RingStatus
from aiolobac.link.tasks import TaskScope
from aiolobac.link.transport import Connector
from aiolobac.link.worker.channel import Logged
from aiolobac.link.worker.mac_task import MacTask
from aiolobac.link.worker.messages import Failed, MacConfig, Report, Snapshot
from aiolobac.link.worker.supervisor import MacProcess, WorkerDied
from aiolobac.mstp.service import Accept, AddressSettled, Capture, Postpone, Withdraw
from aiolobac.mstp.statistics import RingStatistics

MIN_RESTART_DELAY, MAX_RESTART_DELAY = 0.05, 5.0
T_WATCH = 0.25
WATCHES_TO_PAUSE, WATCHES_TO_REPLACE = 4, 20
"""A worker reports four times a second. One that misses so many checks is stopped or stuck."""

_RING_COUNTERS = [field.name for field in fields(RingStatistics) if field.type is int]


class MacClient:
    """Pauses the backlog while the worker process does not answer, and then replaces it."""

    def __init__(
        self,
        connector: Connector,
        config: MacConfig,
        report: Callable[[Report | Logged], None],
        backlog: Backlog,
        status: RingStatus,
        *,
        inline: bool,
    ) -> None:
        self._connector = connector
        self._config = config
        self._report = report
        self._loop = asyncio.get_running_loop()
        self.task = (MacTask if inline else MacProcess)(connector, config, self._handle)
        self._settings: dict[type, Accept | Capture] = {}  # for the next worker too
        self._tasks = TaskScope(lambda error: report(Failed(error)))
        self._restarting = False
        self._restart_delay = MIN_RESTART_DELAY
        self._earlier = Snapshot(RingStatistics(), {})  # of workers that have died
        self._backlog, self._status = backlog, status
        self._watch: asyncio.TimerHandle | None = None
        self._heard_at, self._silent_watches = -inf, 0

    @property
    def responsive(self) -> bool:
        return self._silent_watches < WATCHES_TO_PAUSE

    async def open(self) -> None:
        await self.task.open()
        if isinstance(self.task, MacProcess):
            self._watch_worker()

    def submit(self, command: Accept | Capture | Postpone) -> None:
        if not isinstance(command, Postpone):
            self._settings[type(command)] = command
        if not self._restarting:
            self.task.submit(command)

    def enqueue(self, entry: Entry) -> None:
        if entry.expires < inf:
            entry = entry._replace(expires=entry.expires + self.task.clock_offset())
        self.task.submit(entry)

    def withdraw(self, number: int) -> None:
        self.task.submit(Withdraw(number))

    def snapshot(self) -> Snapshot:
        """The counters since `open`, through every restart."""
        latest, earlier = self.task.snapshot(), self._earlier
        totals = {
            name: getattr(latest.ring, name) + getattr(earlier.ring, name)
            for name in _RING_COUNTERS
        }
        drops = Counter(latest.drops) + Counter(earlier.drops)
        return Snapshot(replace(latest.ring, **totals), drops)

    async def aclose(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        if not self.responsive:  # so it will not say which of its messages have left
            self._backlog.lose_handed_over()
        try:
            await self._tasks.aclose()
        finally:
            await self.task.aclose()

    def _watch_worker(self) -> None:
        assert isinstance(self.task, MacProcess)
        self._watch = self._loop.call_later(T_WATCH, self._watch_worker)
        if self._restarting:
            return
        if self.task.heard_at > self._heard_at:
            self._heard_at, self._silent_watches = self.task.heard_at, 0
            self._backlog.resume(self._loop.time())
            self._status.worker.recover("the MAC's worker process answers again")
            return
        self._silent_watches += 1  # counted, not timed: it may be this process that was stopped
        if self._silent_watches == WATCHES_TO_PAUSE:
            self._backlog.pause(self._heard_at)
            self._status.worker.fail("the MAC's worker process does not answer")
        elif self._silent_watches == WATCHES_TO_REPLACE:
            self.task.kill()

    def _handle(self, report: Report | Logged | WorkerDied) -> None:
        match report:
            case Settled(number, outcome, parts, started_at, left_at):
                offset = self.task.clock_offset()
                report = Settled(number, outcome, parts, started_at - offset, left_at - offset)
            case WorkerDied():
                self._restarting = True
                self._tasks.start(self._restart())
                self._backlog.lose_handed_over()
                self._backlog.pause(self._loop.time())
                fate = "died" if self.responsive else "does not answer"
                message = f"the MAC's worker process {fate}; starting another"
                report = LinkEvent(LinkEventKind.WORKER_RESTARTED, message)
            case AddressSettled(mac):
                self._config = replace(self._config, station=replace(self._config.station, mac=mac))
            case LinkEvent(LinkEventKind.JOINED | LinkEventKind.SOLE_MASTER):
                self._restart_delay = MIN_RESTART_DELAY
        self._report(report)

    async def _restart(self) -> None:
        while True:
            await self.task.aclose()
            self._earlier = self.snapshot()
            self._config = replace(self._config, seed=self._config.seed + 1)
            self.task = MacProcess(self._connector, self._config, self._handle)
            await asyncio.sleep(self._restart_delay)
            self._restart_delay = min(2 * self._restart_delay, MAX_RESTART_DELAY)
            try:
                await self.task.open()
                break
            except OSError as error:
                if not self._config.reconnect:
                    raise
                self._status.worker.fail(f"a new worker process cannot start: {error}")
        self._restarting, self._silent_watches = False, 0
        self._status.worker_started()
        for command in self._settings.values():
            self.task.submit(command)
        self._backlog.resume(self._loop.time())
