"""The worker process, which runs the MAC task where the application cannot keep it waiting.

It imports as little as it can. It leaves the bus when its parent says so, or is gone.
"""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
from collections import Counter
from contextlib import suppress
from itertools import count
from typing import Any

from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import LinkError, LobacError
from aiolobac.base.queue import Settled
from aiolobac.link.tasks import TaskScope
from aiolobac.link.worker.channel import Channel, Logged, Start, Started, Stop
from aiolobac.link.worker.mac_task import MacTask
from aiolobac.link.worker.messages import Failed, Report, Snapshot
from aiolobac.mstp.service import Captured, Command, DataIndication

SNAPSHOT_INTERVAL = 0.25
COLLECTION_TICKS = 40
"""Python's free lists fill slowly, like a leak. Only a full collection empties them."""
MAX_UNREAD = 256 * 1024
"""Octets of reports that we hold for an application that has stopped reading."""
T_ORPHANED = 0.5
"""How long leaving may take once the parent is gone."""


class Worker:
    def __init__(self) -> None:
        self._stop = asyncio.Event()
        self._channel = Channel(self._handle, self._stop.set)
        self._start: asyncio.Future[Start] = asyncio.get_running_loop().create_future()
        self._mac: MacTask | None = None
        self._drops: DropCounter = Counter()
        self._stations_told: tuple[int, ...] = ()

    async def run(self, parent: socket.socket, parent_id: int) -> None:
        loop = asyncio.get_running_loop()
        await loop.connect_accepted_socket(lambda: self._channel, parent)
        loop.set_exception_handler(self._callback_failed)
        logging.getLogger().addHandler(_Forwarder(self))
        async with TaskScope(self._crashed) as tasks:
            serving = tasks.start(self._serve())
            orphaned = tasks.start(self._watch_parent(parent_id))
            await asyncio.wait([serving, orphaned], return_when=asyncio.FIRST_COMPLETED)
            self._stop.set()
            await asyncio.wait([serving], timeout=T_ORPHANED)
        self._channel.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._channel.closed.wait(), T_ORPHANED / 5)

    def report(self, report: Report | Logged) -> None:
        if isinstance(report, Settled | Failed):  # bounded, and the parent depends on each
            self._channel.send(report)
        elif isinstance(report, Captured):
            self._offer(report, MAX_UNREAD // 2, "capture_overflow")  # data matters more
        elif isinstance(report, DataIndication):
            if self._is_newcomer(report.source):
                self._send_snapshot()  # so that nobody hears from a master that the ring lacks
            self._offer(report, MAX_UNREAD, "worker_buffer_full")
        else:
            self._send_snapshot()  # so that the statistics agree with the event
            self._offer(report, 2 * MAX_UNREAD, "worker_event_overflow")

    def _crashed(self, error: BaseException) -> None:
        """Log it and end, so that the parent starts a worker whose state is sound."""
        logging.getLogger("aiolobac.link").error("the MAC's worker failed", exc_info=error)
        self._stop.set()

    def _callback_failed(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if context["message"].startswith("Exception in callback"):  # such as the MAC's timer
            self._crashed(context["exception"])
        else:
            loop.default_exception_handler(context)

    async def _serve(self) -> None:
        start = await self._start
        self._mac = mac = MacTask(start.connector, start.config, self.report, may_nap=True)
        try:
            await mac.open()
        except Exception as error:
            ours = isinstance(error, LobacError)  # others may not survive pickling
            self.report(Failed(error if ours else LinkError(f"the transport failed: {error!r}")))
            return
        gc.freeze()  # keeps collections short
        self._channel.send(Started())
        await self._stop.wait()
        await mac.aclose()
        self._send_snapshot()

    async def _watch_parent(self, parent_id: int) -> None:
        # A process that the parent has forked can keep the socket open after its death.
        for tick in count(1):
            if self._channel.closed.is_set() or not _is_parent(parent_id):
                return
            await asyncio.sleep(SNAPSHOT_INTERVAL)
            self._send_snapshot()
            if tick % COLLECTION_TICKS == 0:
                gc.collect()

    def _handle(self, message: Start | Stop | Command) -> None:
        if isinstance(message, Start):
            self._start.set_result(message)
        elif isinstance(message, Stop):
            self._stop.set()
        elif self._mac is not None:
            self._mac.submit(message)

    def _offer(self, report: object, limit: int, reason: str) -> None:
        if self._channel.unsent < limit:
            self._channel.send(report)
        else:
            self._drops[reason] += 1

    def _is_newcomer(self, station: int) -> bool:
        assert self._mac is not None
        return station not in self._stations_told and station in self._mac.stations

    def _send_snapshot(self) -> None:
        if self._mac is not None and not self._channel.unsent:  # a later one will do instead
            snapshot = self._mac.snapshot()
            self._stations_told = snapshot.ring.stations
            self._channel.send(Snapshot(snapshot.ring, {**snapshot.drops, **self._drops}))


class _Forwarder(logging.Handler):
    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.report(Logged(record.name, record.levelno, self.format(record)))


def _is_parent(process_id: int) -> bool:
    # Windows keeps a dead parent's id, and has no fork, so there the socket is enough.
    return sys.platform == "win32" or os.getppid() == process_id


def _sharpen_timers() -> None:
    if sys.platform == "linux":
        # The default slack of 50 us would be added to every turnaround.
        with suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:  # noqa: PTH123
            slack.write("1")
    elif sys.platform == "win32":
        import ctypes

        ctypes.windll.winmm.timeBeginPeriod(1)


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.SelectorEventLoop()
    return uvloop.new_event_loop()


async def _run(parent: socket.socket, parent_id: int) -> None:
    await Worker().run(parent, parent_id)


def main() -> None:
    # systemd signals every process of a service, but the parent may still have packets to send.
    for name in "SIGINT", "SIGTERM", "SIGHUP":
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    _sharpen_timers()
    if sys.platform == "win32":
        parent = socket.fromshare(sys.stdin.buffer.read())
    else:
        parent = socket.socket(fileno=0)
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(_run(parent, int(sys.argv[1])))


if __name__ == "__main__":
    main()
