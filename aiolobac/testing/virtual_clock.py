"""Virtual time for asyncio: when every task waits, the clock jumps to the next timer."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def virtual_time() -> Iterator[None]:
    """Run the current event loop on a virtual clock, starting at zero, inside this block.

    Sleeps and timeouts take no real time, and their order is exact. Real I/O and threads
    still work, but the clock does not wait for them, so a timeout around one expires at once.
    """
    # asyncio has no public way to change the clock of a loop that a test runner has made.
    loop: Any = asyncio.get_running_loop()
    if not isinstance(loop, asyncio.BaseEventLoop):
        raise RuntimeError("virtual time needs asyncio's own event loop, not uvloop")
    if is_virtual(loop):
        raise RuntimeError("this event loop already runs in virtual time")
    with _alarm_exceptions() as raised, _jumping_clock(loop, raised):
        yield


def is_virtual(loop: asyncio.AbstractEventLoop) -> bool:
    return "time" in getattr(loop, "__dict__", ())


@contextmanager
def _alarm_exceptions() -> Iterator[list[BaseException]]:
    """Collect what the handler of SIGALRM raises, which is how pytest-timeout ends a test.

    A loop in virtual time is always inside some callback or task, and those swallow it.
    """
    raised: list[BaseException] = []
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGALRM) if hasattr(signal, "SIGALRM") else None
    if not (callable(handler) and in_main_thread):
        yield raised
        return

    def on_alarm(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGALRM, on_alarm)
    try:
        yield raised
    finally:
        if signal.getsignal(signal.SIGALRM) is on_alarm:
            signal.signal(signal.SIGALRM, handler)


@contextmanager
def _jumping_clock(loop: Any, raised: list[BaseException]) -> Iterator[None]:
    now = 0.0
    real_select = loop._selector.select

    def select(timeout: float | None) -> Any:
        nonlocal now
        try:
            if raised:
                raise raised[0]
            ready = real_select(None if timeout is None else 0)
        except BaseException:
            raised.clear()  # from here, it does end the loop's run
            raise
        if timeout and not ready:
            now += timeout
        return ready

    def shift_timers(seconds: float) -> None:
        for timer in loop._scheduled:
            timer._when += seconds

    shift_timers(-loop.time())
    resolution = loop._clock_resolution
    # Fine enough for a bit time, and coarser than a float's rounding after months.
    loop._clock_resolution = 1e-8
    loop._selector.select, loop.time = select, lambda: now
    try:
        yield
    finally:
        del loop._selector.select, loop.time
        loop._clock_resolution = resolution
        shift_timers(loop.time() - now)
