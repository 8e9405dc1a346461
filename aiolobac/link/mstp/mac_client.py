"""The application's end of the MAC's data service, wherever the MAC task runs."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, replace
from enum import IntEnum

from aiolobac.base.drops import DropCounter
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.link.transport import Connector
from aiolobac.link.worker.channel import Logged
from aiolobac.link.worker.mac_task import MacTask
from aiolobac.link.worker.messages import Failed, MacConfig, Report, Snapshot
from aiolobac.link.worker.supervisor import MacProcess, WorkerDied
from aiolobac.mstp.service import Accept, AddressSettled, Command, DataConfirm, DataRequest
from aiolobac.mstp.statistics import RingStatistics

MIN_RESTART_DELAY, MAX_RESTART_DELAY = 0.05, 5.0

_RING_COUNTERS = [field.name for field in fields(RingStatistics) if field.type is int]


class Lane(IntEnum):
    """The kinds of traffic that take turns at the token."""

    URGENT = 0
    IPV6 = 1
    RAW = 2


class MacClient:
    """Counts what is queued in the MAC, and replaces a worker process that dies."""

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
        self._mac = (MacTask if inline else MacProcess)(connector, config, self._handle)
        self._accept = Accept(frozenset())
        self._restarting: asyncio.Task[None] | None = None
        self._restart_delay = MIN_RESTART_DELAY
        self._held: list[DataRequest] = []  # during a restart; `outstanding` includes them
        self._earlier = Snapshot(RingStatistics(), {})  # of workers that have died
        self.outstanding: Counter[int] = Counter()
        """Unconfirmed requests by lane. Callers keep each within its bound."""
        self.drops: DropCounter = Counter()

    @property
    def rotation(self) -> float | None:
        return self._mac.rotation

    async def open(self) -> None:
        await self._mac.open()

    def submit(self, command: Command) -> None:
        if isinstance(command, Accept):
            self._accept = command
        elif isinstance(command, DataRequest):
            self.outstanding[command.lane] += 1
        if self._restarting is None:
            self._mac.submit(command)
        elif isinstance(command, DataRequest):
            self._held.append(command)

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
        try:
            if self._restarting is not None:
                self._restarting.cancel()
                await asyncio.wait([self._restarting])
        finally:
            try:
                await self._mac.aclose()
            finally:
                self._abandon_outstanding("closed_unsent")

    def _handle(self, report: Report | Logged | WorkerDied) -> None:
        match report:
            case WorkerDied():
                self._abandon_outstanding("worker_died")
                self._restarting = asyncio.create_task(self._restart())
                message = "the MAC's worker process died; starting another"
                self._report(LinkEvent(LinkEventKind.WORKER_RESTARTED, message))
                return
            case DataConfirm(lane):
                self.outstanding[lane] -= 1
            case AddressSettled(mac):
                self._config = replace(self._config, station=replace(self._config.station, mac=mac))
            case LinkEvent(LinkEventKind.JOINED | LinkEventKind.SOLE_MASTER):
                self._restart_delay = MIN_RESTART_DELAY
        self._report(report)

    def _abandon_outstanding(self, reason: str) -> None:
        # Some may have been sent, so sending them again could deliver one twice.
        if lost := self.outstanding.total():
            self.drops[reason] += lost
        self.outstanding.clear()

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
        self._restarting = None
        held, self._held = self._held, []
        self._mac.submit(self._accept)
        for request in held:
            self._mac.submit(request)
