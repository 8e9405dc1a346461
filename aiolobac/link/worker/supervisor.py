"""Runs the MAC task in a worker process, behind the same methods as `MacTask`."""

import asyncio
import os
import pickle
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf

from aiolobac.base.errors import LinkError, SettingsError
from aiolobac.link.transport import Connector
from aiolobac.link.worker.channel import Channel, Logged, Start, Started, Stop
from aiolobac.link.worker.messages import Failed, MacConfig, Report, Snapshot
from aiolobac.mstp.service import Command
from aiolobac.mstp.statistics import RingStatistics

T_START = 30.0
T_REAP = 1.0
T_STOP = 2.5
"""Time for the longest frame at the lowest rate, and for passing the token after it."""


@dataclass(frozen=True, slots=True)
class WorkerDied:
    """The worker has ended without being asked to."""


class MacProcess:
    def __init__(
        self,
        connector: Connector,
        config: MacConfig,
        report: Callable[[Report | Logged | WorkerDied], None],
    ) -> None:
        self._start = Start(connector, config)
        self._report = report
        self._channel = Channel(self._handle, self._channel_closed)
        self._process: subprocess.Popen[bytes] | None = None
        self._started: asyncio.Future[Started | Failed] = asyncio.get_running_loop().create_future()
        self._running = False
        self.heard_at = -inf
        """A worker that is well says something several times a second."""
        self._snapshot = Snapshot(RingStatistics(), {})

    @property
    def rotation(self) -> float | None:
        return self._snapshot.ring.rotation

    @property
    def stations(self) -> tuple[int, ...]:
        return self._snapshot.ring.stations

    async def open(self) -> None:
        self._check_connector()
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                self._process = _spawn(theirs)
            except OSError as error:
                ours.close()
                raise LinkError(f"cannot start the MAC's worker process: {error}") from error
        await asyncio.get_running_loop().connect_accepted_socket(lambda: self._channel, ours)
        self._channel.send(self._start)
        await asyncio.wait([self._started], timeout=T_START)
        if not self._started.done():
            raise LinkError(f"the MAC's worker did not open the port within {T_START:g} s")
        if isinstance(outcome := self._started.result(), Failed):
            raise outcome.error

    def clock_offset(self) -> float:
        """From the loop's time to the MAC's, whose clock is the same in every process."""
        return time.perf_counter() - asyncio.get_running_loop().time()

    def submit(self, command: Command) -> None:
        self._channel.send(command)

    def kill(self) -> None:
        """End a worker that does not answer. `WorkerDied` follows."""
        if self._process is not None:
            self._process.kill()
        self._channel.abort()  # it may be stuck in a driver, and slow to die

    def snapshot(self) -> Snapshot:
        return self._snapshot

    async def aclose(self) -> None:
        running, self._running = self._running, False
        try:
            if running:
                self._channel.send(Stop())
                with suppress(TimeoutError):
                    async with asyncio.timeout(T_STOP):
                        await self._channel.closed.wait()
        finally:
            self._channel.abort()
            if self._process is not None:
                # It has left the bus, or it does not answer. A killed process ends quickly.
                self._process.kill()
                with suppress(subprocess.TimeoutExpired):  # unless it is stuck in a driver
                    self._process.wait(T_REAP)

    def _check_connector(self) -> None:
        kind = type(self._start.connector)
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            if kind.__module__ != "__main__" and pickle.dumps(self._start.connector):
                return
        raise SettingsError(
            f"{kind.__name__} cannot be sent to a worker process: make it a picklable class "
            f"of an importable module, or pass isolation='inline'"
        )

    def _handle(self, message: Report | Logged | Started | Snapshot) -> None:
        self.heard_at = asyncio.get_running_loop().time()
        if isinstance(message, Snapshot):
            self._snapshot = message
        elif isinstance(message, Started | Failed) and not self._started.done():
            self._running = isinstance(message, Started)
            self._started.set_result(message)
        elif not isinstance(message, Started):
            self._report(message)

    def _channel_closed(self) -> None:
        if not self._started.done():
            self._started.set_result(Failed(LinkError("the MAC's worker ended as it started")))
        elif self._running:
            self._running = False
            self._report(WorkerDied())


def _spawn(channel: socket.socket) -> "subprocess.Popen[bytes]":
    # -P and our own path: the worker imports what we would, and not the working directory.
    command = [sys.executable, "-P", "-m", "aiolobac.link.worker", str(os.getpid())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    # A group of its own keeps the terminal's Ctrl-C and Ctrl-Z from the worker.
    if sys.platform == "win32":
        # A virtual environment's python.exe only launches the real one, so the socket would be
        # shared with the wrong process. `multiprocessing` goes round it in the same way.
        if (real := getattr(sys, "_base_executable", sys.executable)) != sys.executable:
            command[0], environment["__PYVENV_LAUNCHER__"] = real, sys.executable
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )
        assert process.stdin is not None
        with process.stdin:
            process.stdin.write(channel.share(process.pid))
        return process
    return subprocess.Popen(
        command,
        env=environment,
        stdin=channel.fileno(),
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
