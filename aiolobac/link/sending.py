"""The one way into the send queue for sockets, frame endpoints and ping, and its handle."""

import asyncio
import errno
from collections.abc import Callable, Hashable
from typing import Literal, TypeAlias, TypedDict

from aiolobac.base.backlog import Backlog, Kind, QueuedMessage, State
from aiolobac.base.errors import ClosedError
from aiolobac.base.queue import Outcome, Priority
from aiolobac.link.waiting import Signal

MAX_BUFFER = 1024 * 1024
MAX_BUFFERED_MESSAGES = 16384
"""These two limit what one sender has waiting for room, when no task waits with it."""
MAX_FLOW_STEPS = 8

IfFull: TypeAlias = Literal["raise", "queue", "drop"]
Start: TypeAlias = Callable[[], bool]
"""Sends a message if there is room for it now, and otherwise returns False."""


class QueueOptions(TypedDict, total=False):
    """The keywords of `sendto` that a protocol with several peers or its own timers needs."""

    offline_timeout: float | None
    """Like `expires`, but it counts only the time out of the ring, or waiting for a neighbour."""
    flow: tuple[Hashable, ...]
    """The flows of one socket take turns, and each has room of its own."""
    priority: int
    """Within one socket, a higher number goes first. The default is 0."""


class OutgoingMessage:
    """A datagram or frame that a program has sent. It tells what became of it."""

    __slots__ = "_callbacks", "_done", "_loop", "_queued"

    def __init__(self, queued: QueuedMessage, loop: asyncio.AbstractEventLoop) -> None:
        self._queued, self._loop = queued, loop
        self._callbacks: list[Callable[[OutgoingMessage], object]] = []
        self._done: Signal | None = None

    def __repr__(self) -> str:
        return f"<OutgoingMessage {self.outcome or 'waiting'}>"

    @property
    def outcome(self) -> Outcome | None:
        """None while it waits."""
        return self._queued.outcome

    @property
    def may_have_left(self) -> bool:
        """Whether the outcome is `LEFT` or `UNKNOWN`."""
        return self._queued.may_have_left

    @property
    def queued_at(self) -> float:
        """When it was sent, by the event loop's clock."""
        return self._queued.queued_at

    @property
    def left_at(self) -> float | None:
        """When its last octet is off the wire, which may be a moment ahead. None unless `LEFT`."""
        return self._queued.left_at

    @property
    def error(self) -> OSError | None:
        """The reason for `UNREACHABLE`, if the node refused it after the call had returned."""
        return self._queued.error

    def withdraw(self) -> None:
        """Take it back. The outcome is `WITHDRAWN` if that was in time."""
        self._queued.withdraw()

    async def wait(self) -> Outcome:
        """Wait until it is off the wire, or dropped. Cancelling the wait does not withdraw it."""
        while (outcome := self.outcome) is None:
            self._done = self._done or Signal()
            await self._done.wait()
        await _sleep_until(self.left_at)
        return outcome

    def add_done_callback(self, callback: "Callable[[OutgoingMessage], object]") -> None:
        """Have the event loop call `callback(message)` when there is an outcome."""
        if self.outcome is None:
            self._callbacks.append(callback)
        else:
            self._loop.call_soon(callback, self)

    def _announce(self) -> None:
        for callback in self._callbacks:
            self._loop.call_soon(callback, self)
        self._callbacks.clear()
        if self._done is not None:
            self._done.notify()


class Sender:
    """The sending half of one socket or frame endpoint."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        backlog: Backlog,
        kind: Kind,
        check_open: Callable[[], object],
    ) -> None:
        """`check_open` raises the reason if the socket or its node has ended."""
        self._backlog, self._flow, self._check_open = backlog, (kind, object()), check_open
        self._loop = loop
        self._messages: dict[QueuedMessage, OutgoingMessage] = {}
        self._awaited: dict[QueuedMessage, asyncio.Future[None]] = {}
        self._wire_clear_at: float | None = None
        self.buffer: dict[QueuedMessage, int] = {}
        """The messages that wait for room while no task waits with them, and their sizes."""
        self.buffered_octets = 0
        self.on_unbuffered: Callable[[QueuedMessage], None] = lambda queued: None

    @property
    def holds_messages(self) -> bool:
        """Whether any of its messages has yet to be handed over."""
        return any(each.state not in (None, State.HANDED_OVER) for each in self._messages)

    def new_message(
        self,
        destination: Hashable,
        expires: float | None = None,
        replace: Hashable = None,
        *,
        offline_timeout: float | None = None,
        flow: tuple[Hashable, ...] = (),
        priority: int = 0,
    ) -> QueuedMessage:
        """Check the keywords that a program gave."""
        queued = QueuedMessage(self._flow)
        queued.queued_at = self._loop.time()
        if expires is not None:
            queued.expires = queued.queued_at + _seconds("expires", expires)
        if offline_timeout is not None:
            queued.offline_timeout = _seconds("offline_timeout", offline_timeout)
        if replace is not None:
            if not _is_hashable(replace):
                raise TypeError(f"replace is a key such as a str or a tuple, not {replace!r}")
            queued.key = destination, replace
        if priority != 0:
            if not isinstance(priority, int) or not 0 <= priority <= 255:
                raise ValueError(f"priority is a whole number, 0 to 255, not {priority!r}")
            queued.flow += (Priority(int(priority)),)
        if flow != ():
            if not (isinstance(flow, tuple) and len(flow) <= MAX_FLOW_STEPS and _is_hashable(flow)):
                raise TypeError(f"flow is a tuple of up to {MAX_FLOW_STEPS} keys, not {flow!r}")
            queued.flow += flow
        return queued

    async def send(self, queued: QueuedMessage, start: Start) -> OutgoingMessage:
        """Send when there is room. If this is cancelled first, nothing is sent."""
        queued.add_done_callback(self._settled)
        if start():
            return self._follow(queued)
        message, room = self._follow(queued), self._loop.create_future()
        self._awaited[queued] = room
        self._backlog.wait_for_room(
            queued, lambda: not room.cancelled() and start(), self._got_room, self._loop.time()
        )
        try:
            await room
        except asyncio.CancelledError:
            queued.withdraw()
            raise
        if queued.error is not None:
            raise queued.error
        if queued.outcome is Outcome.CLOSED:
            self._raise_closed()
        return message

    def send_nowait(
        self, queued: QueuedMessage, start: Start, size: int, if_full: IfFull
    ) -> OutgoingMessage:
        if if_full not in ("raise", "queue", "drop"):
            raise ValueError(f'if_full is "raise", "queue" or "drop", not {if_full!r}')
        queued.add_done_callback(self._settled)
        queued.sheddable = if_full == "drop"
        if not start():
            older = self._backlog.replaced_by(queued)
            if if_full == "queue" or (older and older.state is State.WAITING_FOR_ROOM):
                self._add_to_buffer(queued, start, size, needs_space=older not in self.buffer)
            elif if_full == "drop":
                self._backlog.settle(queued, Outcome.SHED)
            else:
                raise BlockingIOError(errno.EAGAIN, "the send queue is full")
        return self._follow(queued)

    async def drain(self) -> None:
        """Wait until all that waits now is off the wire or dropped. Raises if closing took some."""
        messages = list(self._messages.values())
        for message in messages:
            await message.wait()
        await _sleep_until(self._wire_clear_at)
        if any(message.outcome is Outcome.CLOSED for message in messages):
            self._raise_closed()

    def close(self) -> None:
        """End the sends that tasks still wait in. The other messages still leave."""
        for queued in list(self._awaited):
            if queued.state is State.WAITING_FOR_ROOM:
                queued.withdraw(Outcome.CLOSED)

    def discard_buffer(self) -> None:
        discarded, self.buffer, self.buffered_octets = self.buffer, {}, 0
        for queued in discarded:
            if queued.state is State.WAITING_FOR_ROOM:
                queued.withdraw(Outcome.CLOSED)

    def _follow(self, queued: QueuedMessage) -> OutgoingMessage:
        message = self._messages[queued] = OutgoingMessage(queued, self._loop)
        return message

    def _add_to_buffer(
        self, queued: QueuedMessage, start: Start, size: int, needs_space: bool
    ) -> None:
        full = self.buffered_octets >= MAX_BUFFER or len(self.buffer) >= MAX_BUFFERED_MESSAGES
        if full and needs_space:
            self._backlog.drops["udp_send_buffer_full"] += 1
            raise OSError(errno.ENOBUFS, "the send buffer is full")
        self.buffer[queued] = size
        self.buffered_octets += size
        self._backlog.wait_for_room(queued, start, self._got_room, self._loop.time())

    def _got_room(self, queued: QueuedMessage) -> None:
        if (room := self._awaited.pop(queued, None)) is None:
            self.buffered_octets -= self.buffer.pop(queued, 0)
            self.on_unbuffered(queued)
        elif not room.done():
            room.set_result(None)

    def _settled(self, queued: QueuedMessage) -> None:
        if queued.left_at is not None:
            self._wire_clear_at = queued.left_at
        self._messages.pop(queued)._announce()

    def _raise_closed(self) -> None:
        self._check_open()
        raise ClosedError("the node is closed")


async def _sleep_until(when: float | None) -> None:
    if when is not None and (remaining := when - asyncio.get_running_loop().time()) > 0:
        await asyncio.sleep(remaining)


def _seconds(name: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} is a number of seconds, not {value!r}")
    if not value >= 0:
        raise ValueError(f"{name} is 0 or more seconds, not {value}")
    return value


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
