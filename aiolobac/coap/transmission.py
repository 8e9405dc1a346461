"""One message that we follow until it is acknowledged, has left, or is given up.

Its timers start when it leaves the node's queue (RFC 7252 section 4.2), so a copy never waits
there behind another.
"""

import asyncio
import errno
from collections.abc import Callable
from math import inf

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import TransportTuning

from aiolobac.base.backlog import Outcome, Ticket
from aiolobac.coap.errors import NotSent, PartlySent, network_error
from aiolobac.coap.message_socket import MessageSocket
from aiolobac.coap.remote import Remote

RESPONSE_LIFETIME: float = TransportTuning().MAX_TRANSMIT_WAIT
"""After this, nobody waits for a response any more."""


class Transmission:
    """It keeps the message as octets, because aiocoap may go on to change the object."""

    def __init__(
        self,
        port: MessageSocket,
        message: Message,
        on_end: Callable[["Transmission", Exception | None], None],
    ) -> None:
        """`on_end` gets the failure, if any. It is not called after `withdraw` or `stop`."""
        self._port, self._on_end, self._loop = port, on_end, asyncio.get_running_loop()
        self.remote: Remote = message.remote
        self.token: bytes = message.token
        self.is_request: bool = message.code.is_request()
        self.is_confirmable: bool = message.mtype is aiocoap.CON
        self._take(message)
        self._tuning = tuning = message.transport_tuning
        self._first_timeout = tuning.ACK_TIMEOUT * port.rng.uniform(1, tuning.ACK_RANDOM_FACTOR)
        self._created = self._loop.time()
        self._expires = inf
        if not (self.is_request or self.is_notification):
            self._expires = self._created + RESPONSE_LIFETIME
        self._tickets: dict[Ticket, int] = {}
        """Those not yet settled, each with its message ID."""
        self._queued: Ticket | None = None
        self._timer: asyncio.Handle | None = None
        self._begin()

    def start(self, *, after_outage: bool = False) -> None:
        offline_timeout = self._time_left
        if self.is_request and (after_outage or not self._port.access.joined):
            offline_timeout -= self._loop.time() - self._created  # it has waited behind others
        if offline_timeout >= 0:
            self._transmit(offline_timeout)
        else:
            self._timer = self._loop.call_soon(self._expired)

    def update(self, message: Message) -> None:
        """Tell this in its place, with the retransmissions that are left (RFC 7641 4.5.2)."""
        older = self._mid
        self._take(message)
        self._count_if_skipped(older)
        if not self.is_notification:
            self._expires = self._loop.time() + RESPONSE_LIFETIME
        if self._queued is not None:
            self._transmit(inf)

    def was_sent_as(self, mid: int) -> bool:
        return mid in self._sent_as or mid in self._tickets.values()

    def acknowledged(self, mid: int) -> bool:
        """Return whether that was all. If not, a newer notification waits for `start`."""
        if mid == self._mid:
            self._end(None)
            return True
        self.withdraw()
        self._begin()
        return False

    def withdraw(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._queued = None
        tickets, self._tickets = self._tickets, {}
        for ticket in tickets:
            ticket.withdraw()

    def stop(self) -> None:
        """Follow it no further, but let what is queued leave."""
        self._tickets.clear()
        self.withdraw()

    def _take(self, message: Message) -> None:
        self._mid: int = message.mid
        self._data: bytes = message.encode()
        self.is_notification: bool = not self.is_request and message.opt.observe is not None

    def _begin(self) -> None:
        self._retransmissions = 0
        self._time_left: float = self._first_timeout * (2 ** (self._tuning.MAX_RETRANSMIT + 1) - 1)
        """Of the usual total, which time in the queue does not use up."""
        self._sent_as: set[int] = set()

    def _end(self, failure: Exception | None) -> None:
        self.withdraw()
        self._on_end(self, failure)

    def _transmit(self, offline_timeout: float) -> None:
        ticket = Ticket(
            flow=("request" if self.is_request else "response",),
            expires=self._expires,
            # An observer waits through an outage, and then wants the newest value.
            patience=offline_timeout if self.is_request else inf,
            key=self,
            on_settled=self._settled,
        )
        if (cause := self._port.send(self._data, self.remote, ticket)) is None:
            self._queued, self._tickets[ticket] = ticket, self._mid
        else:
            self.withdraw()
            self._timer = self._loop.call_soon(self._end, network_error(cause))

    def _settled(self, ticket: Ticket) -> None:
        if (mid := self._tickets.pop(ticket, None)) is None:
            return
        if ticket.outcome in (Outcome.LEFT, Outcome.UNKNOWN):
            self._left(ticket, mid)
        elif ticket is not self._queued:
            self._count_if_skipped(mid)
        elif ticket.outcome is Outcome.EXPIRED:
            self._expired()
        elif ticket.outcome is Outcome.UNREACHABLE:
            cause = OSError(errno.EHOSTUNREACH, f"no neighbour answers for {self.remote.host}")
            self._end(network_error(cause))
        # Otherwise the node has ended, and the port says why.

    def _expired(self) -> None:
        access = self._port.access
        reason = "its time ran out before it could leave" if access.joined else access.outage
        self._end((PartlySent if self._sent_as else NotSent)(reason))

    def _left(self, ticket: Ticket, mid: int) -> None:
        if not self.is_confirmable:
            if ticket is self._queued:
                self._end(None)
            return
        left_at = ticket.left_at if ticket.outcome is Outcome.LEFT else self._loop.time()
        if self.is_request and not self._sent_as:
            # A copy that came after the server had forgotten the first would be carried out again.
            self._expires = left_at + self._tuning.EXCHANGE_LIFETIME - self._tuning.MAX_LATENCY
        self._sent_as.add(mid)
        if self._queued is not None:
            self._queued.withdraw()  # if it is a newer notification, it waits for the ACK
            self._queued = None
            self._await_answer(left_at, 0.0)

    def _await_answer(self, left_at: float, waited: float) -> None:
        """The ring may slow down meanwhile, so the timeout is worked out again when it is over."""
        timeout = min(self._first_timeout * 2**self._retransmissions, self._time_left)
        if self._tuning.ACK_TIMEOUT == TransportTuning.ACK_TIMEOUT:  # or the caller knows better
            timeout = max(timeout, self._first_timeout + self._port.peers_turn)
        if timeout > waited:
            self._timer = self._loop.call_at(
                left_at + timeout, self._await_answer, left_at, timeout
            )
            return
        # A program that was blocked may find the answer, or cancel, once it has caught up.
        blocked = max(0.0, self._loop.time() - left_at - waited)
        grace = min(blocked, self._first_timeout)
        self._time_left -= waited
        offline_timeout = max(self._time_left, self._first_timeout) - blocked
        if self._retransmissions == self._tuning.MAX_RETRANSMIT:
            silence = error.ConRetransmitsExceeded("Retransmissions exceeded")
            self._timer = self._loop.call_later(grace, self._end, silence)
        elif self.is_request and offline_timeout < 0:
            self._timer = self._loop.call_later(grace, self._expired)
        else:
            self._retransmissions += 1
            self._timer = self._loop.call_later(grace, self._transmit, offline_timeout)

    def _count_if_skipped(self, mid: int) -> None:
        if mid != self._mid and not self.was_sent_as(mid):
            self._port.drops["coap_stale_notification"] += 1
