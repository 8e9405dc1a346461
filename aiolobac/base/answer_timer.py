"""The timer for an answer. It starts when the request has left, not when it was queued."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

GRACE = 0.1
"""Seconds that a program which was blocked gets to read an answer that came meanwhile."""
RECALCULATE = 5.0
"""Seconds after which a timeout that is a function is calculated again, at the latest."""


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Scheduler(Protocol):
    """An event loop, or the stack's `Clock`."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], object]) -> Cancellable: ...


class Request(Protocol):
    """An `OutgoingMessage`, or one of the stack's own messages."""

    @property
    def left_at(self) -> float | None: ...

    @property
    def may_have_left(self) -> bool: ...

    def add_done_callback(self, callback: Callable[[Any], object]) -> None: ...


class AnswerTimer:
    """Stands still while a request that it follows is in the queue, and then starts from zero."""

    def __init__(
        self,
        scheduler: Scheduler,
        on_timeout: Callable[[], object],
        on_not_sent: Callable[[Any], object] | None = None,
    ) -> None:
        """`on_not_sent` gets each request that was dropped. The timer then starts all the same."""
        self._scheduler, self._on_timeout, self._on_not_sent = scheduler, on_timeout, on_not_sent
        self._timeout: float | Callable[[], float] | None = None
        self._since = scheduler.time()
        self._requests: set[Request] = set()
        self._pauses = 0
        self._call: Cancellable | None = None
        self._due = 0.0

    @property
    def elapsed(self) -> float:
        """Seconds since the last departure, or since `start` if that was later."""
        return self._scheduler.time() - self._since

    def start(self, timeout: float | Callable[[], float]) -> None:
        """A function is asked again during the wait, since the ring may slow down or speed up."""
        self._timeout, self._since = timeout, self._scheduler.time()
        self._schedule()

    def stop(self) -> None:
        self._timeout = None
        self._schedule()

    def follow(self, request: Request) -> None:
        self._requests.add(request)
        request.add_done_callback(self._request_done)
        self._schedule()

    def forget(self, request: Request) -> None:
        self._requests.discard(request)
        self._schedule()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stand still while a request is on its way to the queue."""
        self._pauses += 1
        self._schedule()
        try:
            yield
        finally:
            self._pauses -= 1
            self._since = max(self._since, self._scheduler.time())
            self._schedule()

    def _request_done(self, request: Request) -> None:
        if request in self._requests:
            self._since = self._scheduler.time() if request.left_at is None else request.left_at
            self.forget(request)
            if self._on_not_sent is not None and not request.may_have_left:
                self._on_not_sent(request)

    def _deadline(self) -> float:
        assert self._timeout is not None
        return self._since + (self._timeout() if callable(self._timeout) else self._timeout)

    def _schedule(self) -> None:
        if self._call is not None:
            self._call.cancel()
            self._call = None
        if self._timeout is not None and not (self._requests or self._pauses):
            self._due = self._deadline()
            if callable(self._timeout):
                self._due = min(self._due, self._scheduler.time() + RECALCULATE)
            self._call = self._scheduler.call_at(self._due, self._time_is_up)

    def _time_is_up(self) -> None:
        if self._deadline() > self._due:
            self._schedule()
        elif (now := self._scheduler.time()) > self._due + GRACE:
            self._call = self._scheduler.call_at(now + GRACE, self._time_out)
        else:
            self._time_out()

    def _time_out(self) -> None:
        self._call = self._timeout = None
        self._on_timeout()
