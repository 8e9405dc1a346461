"""Timers that start at departure, and the notes that travel with a PDU through bacpypes3.

bacpypes3 takes a PDU to be sent as soon as it is handed down. It does carry `pduUserData` between
its layers, so a transaction can tell the link its `SendOptions`, and the link can hold its timer.
"""

import asyncio
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any, NamedTuple, Self

from aiolobac.base.backlog import Outcome, Ticket

_MAY_HAVE_LEFT = frozenset({Outcome.LEFT, Outcome.UNKNOWN})
GRACE = 0.1
"""Seconds that a program which was blocked gets to read an answer that came meanwhile."""


class AnswerWait:
    """The wait for an answer. Its timer stands still while a message of it is in the queue."""

    def __init__(self, timed_out: Callable[[], None], unsent: Callable[[Outcome], None]) -> None:
        self._timed_out, self._unsent = timed_out, unsent
        self._loop = asyncio.get_running_loop()
        self._tickets: dict[Ticket, bool] = {}  # each with whether it outlives the wait
        self._holds = 0
        self._seconds: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._since = self._loop.time()
        self.ended = False
        self.may_have_left = False
        self.messages_queued = 0
        self._unsettled: set[Ticket] = set()
        self.on_nothing_sent: Callable[[], None] = lambda: None
        """Called when the wait has ended, and it is sure that none of its messages left."""

    @property
    def has_begun(self) -> bool:
        """Whether a message may have left, also if its ticket has yet to tell us."""
        return self.may_have_left or any(t.outcome in _MAY_HAVE_LEFT for t in self._unsettled)

    def start(self, seconds: float | None) -> None:
        """Time from now, or from the departure of what is queued. None stops the timer."""
        self._seconds, self._since = seconds, self._loop.time()
        self._arm()

    @property
    def elapsed(self) -> float:
        return self._loop.time() - self._since

    @contextmanager
    def held(self) -> Iterator[None]:
        """For the way down to the link, on which bacpypes3 may stop to look for a router."""
        self._holds += 1
        self._arm()
        try:
            yield
        finally:
            self._holds -= 1
            self._since = self._loop.time()
            self._arm()

    def queued(self, ticket: Ticket, *, outlives: bool) -> None:
        self._tickets[ticket] = outlives
        self._unsettled.add(ticket)
        self.messages_queued += 1
        self._arm()

    def settled(self, ticket: Ticket) -> None:
        assert ticket.outcome is not None
        now = self._loop.time()
        self.may_have_left |= ticket.outcome in _MAY_HAVE_LEFT
        self._unsettled.discard(ticket)
        self._report_if_nothing_sent()
        if self._tickets.pop(ticket, None) is None or self.ended:
            return
        self._since = ticket.left_at if ticket.outcome is Outcome.LEFT else now
        self._arm()
        hung = ticket.outcome is Outcome.UNKNOWN and now >= ticket.queued_at + ticket.patience
        if hung or ticket.outcome not in (*_MAY_HAVE_LEFT, Outcome.REPLACED):
            self._unsent(ticket.outcome)

    def withdraw(self) -> None:
        """Take back what an answer has made needless."""
        for ticket in [ticket for ticket, outlives in self._tickets.items() if not outlives]:
            del self._tickets[ticket]
            ticket.withdraw()
        self._arm()

    def end(self) -> None:
        self.ended = True
        self.withdraw()
        self._report_if_nothing_sent()

    def _report_if_nothing_sent(self) -> None:
        if self.ended and self.messages_queued and not (self._unsettled or self.may_have_left):
            self.on_nothing_sent()

    def _arm(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._seconds is not None and not (self.ended or self._tickets or self._holds):
            self._timer = self._loop.call_at(self._since + self._seconds, self._expire)

    def _expire(self) -> None:
        if self._seconds is not None and self.elapsed > self._seconds + GRACE:
            self._timer = self._loop.call_later(GRACE, self._time_out)
        else:
            self._time_out()

    def _time_out(self) -> None:
        self._timer = self._seconds = None
        self._timed_out()


class SendOptions(NamedTuple):
    """On the way down: who waits for the answer to this, and for how long it is worth sending."""

    wait: AnswerWait
    patience: float = inf
    expires: float = inf
    outlives: bool = False
    """Whether it is still to be sent when the wait has ended, as a last acknowledgement is."""

    @property
    def given_up(self) -> bool:
        return self.wait.ended and not self.outlives

    def __deepcopy__(self, _memo: object) -> None:
        return None  # bacpypes3's virtual networks hand the receiver a copy


class Arrival(NamedTuple):
    """On the way up, and on through a router: when a message came, and from which machine."""

    time: float
    host: Hashable

    def __deepcopy__(self, _memo: object) -> Self:
        return self


def take_over_timer(search: Any, name: str, handle_name: str) -> SendOptions:
    """Have one of bacpypes3's searches, such as `who_is`, wait for answers from its departure."""
    handle = getattr(search, handle_name)
    seconds = max(0, handle.when() - asyncio.get_running_loop().time())
    handle.cancel()

    def finish(_outcome: Outcome | None = None) -> None:
        if not search.future.done():
            getattr(search, f"{name}_timeout")()

    wait = AnswerWait(finish, finish)
    wait.start(seconds)
    search.future.add_done_callback(lambda _: wait.end())
    return SendOptions(wait, patience=seconds)
