"""Keeps a message that comes again and again from flooding the log."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass

PERIOD = 60.0
LINES_PER_PERIOD = 3
MAX_TOPICS = 64


@dataclass(slots=True)
class _Topic:
    period_end: float
    written: int = 0
    last_was_good: bool = False
    held: int = 0
    write_held: Callable[[str], None] | None = None
    """Writes the latest line that was held back, with a suffix."""
    timer: asyncio.TimerHandle | None = None


class ThrottledLog:
    """Writes a few lines a minute on each topic, and holds the rest back.

    At the end of the minute it writes the latest of those, and says how many there were.
    """

    def __init__(self) -> None:
        self._topics: dict[object, _Topic] = {}

    def write(
        self,
        destination: logging.Logger,
        level: int,
        message: str,
        topic: object = None,
        *,
        good: bool = False,
        cause: Exception | None = None,
    ) -> None:
        """Log a message. Its `topic` is the message itself by default."""

        def emit(line: str) -> None:
            destination.log(level, "%s", line, exc_info=cause)

        self.offer(emit, message, message if topic is None else topic, good=good)

    def offer(
        self, emit: Callable[[str], None], message: str, key: object, *, good: bool = False
    ) -> None:
        """Call `emit(message)` now, or hold it back. `good` marks the news of a recovery.

        Bad news that follows good news is never held back, or the log would say that all is well.
        """
        loop = asyncio.get_running_loop()
        state = self._topics.get(key)
        if state is None or (state.timer is None and loop.time() >= state.period_end):
            state = self._topics[key] = _Topic(loop.time() + PERIOD)
            if len(self._topics) > MAX_TOPICS:
                self._write_held(self._topics.pop(next(iter(self._topics))))

        def write(suffix: str = "") -> None:
            state.written, state.last_was_good = state.written + 1, good
            emit(message + suffix)

        if state.written < LINES_PER_PERIOD or (state.last_was_good and not good):
            state.write_held = None
            write()
        else:
            state.held, state.write_held = state.held + 1, write
            if state.timer is None:
                state.timer = loop.call_at(state.period_end, self._end_period, state)

    def flush(self) -> None:
        """Write all that is held back now."""
        for state in self._topics.values():
            self._write_held(state)

    def _end_period(self, state: _Topic) -> None:
        self._write_held(state)
        # A flood that goes on gets one line a minute.
        state.period_end += PERIOD

    def _write_held(self, state: _Topic) -> None:
        if state.timer is not None:
            state.timer.cancel()
        if state.write_held is not None:
            more = state.held - 1
            state.write_held(f" (and {more} more like it since the last report)" if more else "")
        state.held, state.write_held, state.timer = 0, None, None
