"""What `observe` and `watch` give to the program."""

import asyncio
import weakref
from dataclasses import dataclass, field
from typing import Self

from aiocoap import Message

from aiolobac.base.errors import fresh


@dataclass(frozen=True, slots=True)
class Update:
    """The newest state of one resource."""

    name: str
    """The device's name, or its address if it has none."""
    path: str
    uri: str
    online: bool
    payload: bytes | None
    """None while the resource is offline, so that an old value cannot pass for a new one."""
    response: Message | None = field(default=None, repr=False, compare=False)
    error: Exception | None = field(default=None, compare=False)
    """Why the resource is offline."""


class Inbox:
    """The newest unread update of each resource."""

    def __init__(self) -> None:
        self.unread: dict[str, Update] = {}
        self.failure: Exception | None = None
        self.changed, self.ended = asyncio.Event(), asyncio.Event()

    def put(self, update: Update) -> None:
        self.unread[update.uri] = update
        self.changed.set()

    def end(self, failure: Exception | None = None) -> None:
        if not self.ended.is_set():
            self.failure = failure
            self.ended.set()
            self.changed.set()


class Updates:
    """For `async for`. It goes on until you call `aclose` or drop it.

    If the endpoint or its node ends, it raises the reason. A timeout around `anext` does no harm.
    """

    def __init__(self, inbox: Inbox) -> None:
        self._inbox, loop = inbox, asyncio.get_running_loop()
        weakref.finalize(self, lambda: loop.is_closed() or loop.call_soon_threadsafe(inbox.end))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Update:
        inbox = self._inbox
        while not (inbox.unread or inbox.ended.is_set()):
            inbox.changed.clear()
            await inbox.changed.wait()
        if inbox.ended.is_set():
            raise StopAsyncIteration if inbox.failure is None else fresh(inbox.failure)
        return inbox.unread.pop(next(iter(inbox.unread)))

    async def aclose(self) -> None:
        self._inbox.end()
