"""Retransmission that allows for a token ring."""

from collections.abc import Callable

from aiolobac.base.answer_timer import AnswerTimer
from aiolobac.base.backlog import Outcome, QueuedMessage
from aiolobac.ipv6.interface import Interface


class Retry:
    """Repeats a request until it is stopped, doubling the wait each time (RFC 7048).

    The wait starts when the request has left. A ring slows down a hundredfold when all its
    stations have data, so the wait follows its pace.
    """

    def __init__(
        self,
        interface: Interface,
        send: Callable[[QueuedMessage], None],
        give_up: Callable[[], None],
        *,
        long_last_wait: bool = True,
    ) -> None:
        """With `long_last_wait`, a neighbour that must answer every station first has time to."""
        self._long_last_wait = long_last_wait
        self._interface, self._send, self._give_up = interface, send, give_up
        self._timer = AnswerTimer(interface.clock, self._time_out)
        self._queued: QueuedMessage | None = None
        self._attempts = self._sent = 0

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
            self._timer.forget(queued)
            queued.withdraw()

    def _attempt(self) -> None:
        self._queued = QueuedMessage(on_settled=self._count)
        self._timer.follow(self._queued)
        self._timer.start(self._wait)
        self._send(self._queued)

    def _count(self, queued: QueuedMessage) -> None:
        """A request that was lost on our own side uses up no attempt."""
        self._sent += queued is self._queued and queued.outcome in (Outcome.LEFT, Outcome.REPLACED)

    def _wait(self) -> float:
        link = self._interface.link
        wait = self._interface.retransmit_timeout * (1 << max(self._sent - 1, 0))
        if self._long_last_wait and self._sent == self._attempts > 1:
            return max(wait, len(link.stations) * link.round_trip)
        return wait

    def _time_out(self) -> None:
        if not self._interface.link.joined:  # silence then says nothing about the neighbour
            self._timer.start(self._wait)
        elif self._sent < self._attempts:
            self._attempt()
        else:
            self._queued = None
            self._give_up()
