"""Senders that wait for room in their flow, each in its turn."""

import asyncio
import errno
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import inf

from aiolobac.base.backlog import Backlog, Outcome, Ticket
from aiolobac.base.errors import fresh
from aiolobac.link.waiting import Signal


def terms(expires: float | None, replace: Hashable, destination: Hashable) -> Ticket:
    """A ticket, as yet without a flow, for what a program gives as `expires` and `replace`."""
    ticket = Ticket()
    if expires is not None:
        if isinstance(expires, bool) or not isinstance(expires, int | float):
            raise TypeError(f"expires is a number of seconds, not {expires!r}")
        if not expires >= 0:
            raise ValueError(f"expires is 0 or more seconds, not {expires}")
        ticket.expires = asyncio.get_running_loop().time() + expires
    if replace is not None:
        try:
            hash(replace)
        except TypeError:
            raise TypeError(f"replace is a key such as a str or a tuple, not {replace!r}") from None
        ticket.key = destination, replace
    return ticket


@dataclass(eq=False, slots=True)
class Send:
    ticket: Ticket
    destination: Hashable
    has_room: Callable[[], bool]
    transmit: Callable[[], None]
    departures: "Departures"
    finished: Callable[[Exception | None], None] = lambda error: None
    """Called once if the send has had to wait: after `transmit`, or with why it failed."""
    abandoned: Callable[[], bool] = lambda: False

    @property
    def line(self) -> tuple[Hashable, Hashable]:
        """By destination too, so that a neighbour that does not answer holds up no other."""
        return self.ticket.flow, self.destination


class WaitingSenders:
    """Each owner bounds what it puts here: a task has one send, and a transport its buffer."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self._lines: dict[tuple[Hashable, Hashable], deque[Send]] = {}

    def __bool__(self) -> bool:
        return bool(self._lines)

    def try_send(self, send: Send) -> bool:
        """Send at once if there is room, and nobody is waiting for it."""
        overtakes = send.line in self._lines and not self._backlog.has_twin(send.ticket)
        if overtakes or not send.has_room():
            return False
        send.transmit()
        send.departures.follow(send.ticket)
        return True

    def send_nowait(self, send: Send) -> None:
        if not self.try_send(send):
            raise BlockingIOError(errno.EAGAIN, "the send queue is full")

    async def send(self, send: Send) -> None:
        """Send when there is room. If this is cancelled first, nothing is sent."""
        if self.try_send(send):
            return
        done: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

        def finished(error: Exception | None) -> None:
            if not done.done():
                done.set_result(error)

        send.finished, send.abandoned = finished, done.done
        self.add(send)
        try:
            expires = send.ticket.expires
            async with asyncio.timeout_at(expires if expires < inf else None):
                error = await done
        except TimeoutError:
            self._remove(send, Outcome.EXPIRED)
            return
        except asyncio.CancelledError:
            self._remove(send, Outcome.WITHDRAWN)
            raise
        if error is not None:
            raise fresh(error)

    def add(self, send: Send) -> None:
        send.departures.follow(send.ticket)
        line, key = self._lines.setdefault(send.line, deque()), send.ticket.key
        for index, twin in enumerate(line if key is not None else ()):
            if twin.ticket.key == key:
                line[index] = send
                self._backlog.settle(twin.ticket, Outcome.REPLACED)
                twin.finished(None)
                return
        line.append(send)

    def run(self) -> None:
        """Send all that there is room for."""
        while any([self._advance(key) for key in list(self._lines)]):  # noqa: C419
            pass

    def fail(self, error: Exception, owner: tuple[Hashable, ...] = ()) -> None:
        """End the sends of the flows that begin with `owner`."""
        for key, line in list(self._lines.items()):
            if line[0].ticket.flow[: len(owner)] == owner:
                for send in self._lines.pop(key):
                    self._backlog.settle(send.ticket, Outcome.CLOSED)
                    send.finished(error)

    def _advance(self, key: tuple[Hashable, Hashable]) -> bool:
        line = self._lines[key]
        send, failure = line[0], None
        try:
            if send.abandoned():
                self._backlog.settle(send.ticket, Outcome.WITHDRAWN)
            elif send.has_room():
                send.transmit()
            else:
                return False
        except OSError as error:
            self._backlog.settle(send.ticket, Outcome.UNREACHABLE)
            failure = error
        line.popleft()
        del self._lines[key]
        if line:
            self._lines[key] = line  # to the back
        send.finished(failure)
        return True

    def _remove(self, send: Send, outcome: Outcome) -> None:
        line = self._lines.get(send.line, deque())
        if send in line:
            line.remove(send)
            if not line:
                del self._lines[send.line]
            self._backlog.settle(send.ticket, outcome)
        else:  # it got in just as its sender gave up
            self._backlog.recall(send.ticket, outcome)


class Departures:
    """What one socket or endpoint has sent that has not left yet."""

    def __init__(self) -> None:
        self._waiting: dict[Ticket, None] = {}
        self._wire_clear_at = -inf
        self._changed = Signal()

    def follow(self, ticket: Ticket) -> None:
        self._waiting[ticket] = None
        if ticket.outcome is None:
            ticket.on_settled = self._settled
        else:
            self._settled(ticket)

    async def wait(self) -> bool:
        """Until all that waits now is off the wire or dropped. False if closing took some."""
        tickets = list(self._waiting)
        for ticket in tickets:
            while ticket in self._waiting:
                await self._changed.wait()
        if (remaining := self._wire_clear_at - asyncio.get_running_loop().time()) > 0:
            await asyncio.sleep(remaining)
        return all(ticket.outcome is not Outcome.CLOSED for ticket in tickets)

    def _settled(self, ticket: Ticket) -> None:
        del self._waiting[ticket]
        if ticket.outcome is Outcome.LEFT:
            self._wire_clear_at = ticket.left_at
        self._changed.notify()
