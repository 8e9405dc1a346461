"""Retransmission that allows for a token ring."""

from collections.abc import Callable

from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface


class Retry:
    """Repeats a request until it is stopped, doubling the wait each time (RFC 7048).

    A ring slows down a hundredfold when all its stations have data, and stands still while we
    are out of it. So the wait does not count while the request is in our own queue, and is judged
    again when it ends, by the link's pace then.
    """

    def __init__(
        self, interface: Interface, send: Callable[[], None], give_up: Callable[[], None]
    ) -> None:
        self._interface, self._send, self._give_up = interface, send, give_up
        self._timer = Timer(interface.clock, self._check)
        self._attempts = self._ticket = 0
        self._waiting_since: float | None = None
        self._sent = 0

    @property
    def running(self) -> bool:
        return self._timer.running

    @property
    def _wait(self) -> float:
        """How long the latest request is given."""
        return self._interface.patience * (1 << self._sent - 1)

    def start(self, attempts: int) -> None:
        self._attempts, self._sent = attempts, 0
        self._attempt()

    def stop(self) -> None:
        self._timer.stop()

    def _attempt(self) -> None:
        self._sent += 1
        self._send()
        self._ticket, self._waiting_since = self._interface.nd_sent, self._interface.clock.now
        self._timer.start(self._wait)

    def _check(self) -> None:
        interface = self._interface
        if not interface.link.joined or interface.nd_departed < self._ticket:
            self._waiting_since = None
            self._timer.start(interface.patience)
            return
        if self._waiting_since is None:
            self._waiting_since = interface.clock.now
        wait = self._wait
        if self._sent == self._attempts > 1:
            # With one frame to a token, our answer may be queued behind one for every station.
            wait = max(wait, interface.link.rivals * interface.link.round_trip)
        if (due := self._waiting_since + wait) > interface.clock.now:
            self._timer.start_at(due)
        elif self._sent < self._attempts:
            self._attempt()
        else:
            self._give_up()
