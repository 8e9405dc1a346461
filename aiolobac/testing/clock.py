"""Virtual time for asyncio: when every task waits, the clock jumps to the next timer."""

import asyncio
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
    if "time" in vars(loop):
        raise RuntimeError("this event loop already runs in virtual time")
    with _jumping_clock(loop):
        yield


@contextmanager
def _jumping_clock(loop: Any) -> Iterator[None]:
    now = 0.0
    real_select = loop._selector.select

    def select(timeout: float | None) -> Any:
        nonlocal now
        ready = real_select(None if timeout is None else 0)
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
