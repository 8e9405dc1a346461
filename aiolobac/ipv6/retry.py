"""Retransmission that allows for a token ring."""

from collections.abc import Callable

from aiolobac.base.backlog import Outcome, QueuedMessage
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface


class Retry:
    """Repeats a request until it is stopped, doubling the wait each time (RFC 7048).

    The wait starts when the request has left. A ring slows down a hundredfold when all its
    stations have data, so the wait is judged again when it ends, by the link's pace then.
    """

    def __init__(
        self,
        interface: Interface,
        send: Callable[[QueuedMessage], None],
        give_up: Callable[[], None],
    ) -> None:
        self._interface, self._send, self._give_up = interface, send, give_up
        self._timer = Timer(interface.clock, self._check)
        self._queued: QueuedMessage | None = None
        self._attempts = self._sent = 0
        self._waiting_since = 0.0

    @property
    def running(self) -> bool:
        return self._queued is not None

    @property
    def unanswered(self) -> int:
        """The attempts that have left since the start."""
        return self._sent

    def start(self, attempts: int) -> None:
        self.stop()
        self._attempts, self._sent = attempts, 0
        self._attempt()

    def stop(self) -> None:
        self._timer.stop()
        queued, self._queued = self._queued, None
        if queued is not None:
            queued.withdraw()

    def _attempt(self) -> None:
        self._queued = QueuedMessage(on_settled=self._settled)
        self._send(self._queued)

    def _settled(self, queued: QueuedMessage) -> None:
        if queued is self._queued:
            # A request that was lost on our own side uses up no attempt.
            self._sent += queued.outcome in (Outcome.LEFT, Outcome.REPLACED)
            self._waiting_since = self._interface.clock.now
            self._timer.start(self._interface.retransmit_timeout)

    def _check(self) -> None:
        interface, link = self._interface, self._interface.link
        if not link.joined:  # silence then says nothing of the neighbour
            self._waiting_since = interface.clock.now
        wait = interface.retransmit_timeout * (1 << max(self._sent - 1, 0))
        if self._sent == self._attempts > 1:
            # The neighbour has a queue too, in which every station may be ahead of us.
            wait = max(wait, len(link.stations) * link.round_trip)
        if (due := self._waiting_since + wait) > interface.clock.now:
            self._timer.start_at(due)
        elif self._sent < self._attempts:
            self._attempt()
        else:
            self._queued = None
            self._give_up()
