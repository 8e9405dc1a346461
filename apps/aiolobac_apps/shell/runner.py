"""Runs a command's coroutine, so that a signal leaves its `async with` blocks in order."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from aiolobac.base.errors import first_error
from aiolobac_apps.shell.exits import Stopped
from aiolobac_apps.shell.output import note


def run(main: Coroutine[Any, Any, None]) -> None:
    """Run work that has an end. A signal cancels it, and the exit code is 128 and its number."""
    signals: list[int] = []
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    async def supervise() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None

        def stop(number: int, _frame: object) -> None:
            signals.append(number)
            if len(signals) > 1:  # a second signal ends the command at once
                raise Stopped(number)
            loop.call_soon_threadsafe(task.cancel)

        def hang_up(number: int, frame: object) -> None:
            if not signals:  # a closing terminal sends two, which must not force the end
                loop.call_soon_threadsafe(_hung_up, terminals)
                stop(number, frame)

        handlers = {n: signal.signal(n, stop) for n in (signal.SIGINT, signal.SIGTERM)}
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
            handlers[signal.SIGHUP] = signal.signal(signal.SIGHUP, hang_up)
        try:
            await main
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    log = _LogLines(logging.WARNING)
    logging.getLogger().addHandler(log)
    try:
        asyncio.run(supervise())
    except asyncio.CancelledError:
        raise Stopped(signals[0]) from None
    except ExceptionGroup as group:
        raise first_error(group) from None
    finally:
        logging.getLogger().removeHandler(log)


def run_until_stopped(main: Coroutine[Any, Any, None]) -> None:
    """Run a service. A signal is its ordinary end, so the exit code is then 0."""
    with suppress(Stopped):
        run(main)


@asynccontextmanager
async def at_most(duration: float | None) -> AsyncIterator[None]:
    """Leave the block quietly after `duration` seconds."""
    try:
        async with asyncio.timeout(duration) as limit:
            yield
    except TimeoutError:
        if not limit.expired():
            raise


def _hung_up(terminals: list[int]) -> None:
    """Writing to a terminal that is gone fails, which must not upset an orderly end."""
    with Path(os.devnull).open("wb") as nowhere:
        for descriptor in terminals:
            if not os.isatty(descriptor):
                os.dup2(nowhere.fileno(), descriptor)
    with suppress(OSError):
        note("Stopping on SIGHUP")


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        cause = f": {record.exc_info[1]!r}" if record.exc_info else ""
        with suppress(OSError):
            note(f"{record.levelname.lower()}: {record.getMessage()}{cause}", "yellow")
