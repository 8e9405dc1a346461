"""Link events, for any number of readers."""

from collections import deque
from typing import Self

from aiolobac.base.errors import ClosedError, fresh
from aiolobac.base.events import LinkEvent
from aiolobac.node.backend import Backend

MAX_UNREAD_EVENTS = 256


class EventStream:
    """The link's events since `Node.events` made this. It ends when the node is closed."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._unread: deque[LinkEvent] = deque(maxlen=MAX_UNREAD_EVENTS)
        self._closed = False
        self.missed = 0
        """Old events that gave way to new ones, because too many were unread."""
        backend.link_watchers[self] = None

    def link_event(self, event: LinkEvent) -> None:
        self.missed += len(self._unread) == MAX_UNREAD_EVENTS
        self._unread.append(event)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> LinkEvent:
        while not self._unread:
            failure = self._backend.failure
            if self._closed or isinstance(failure, ClosedError):
                raise StopAsyncIteration
            if failure is not None:
                raise fresh(failure)
            await self._backend.changed.wait()
        return self._unread.popleft()

    async def aclose(self) -> None:
        """End the stream. Dropping it does as well."""
        self._closed = True
        self._unread.clear()
        self._backend.link_watchers.pop(self, None)
        self._backend.changed.notify()
