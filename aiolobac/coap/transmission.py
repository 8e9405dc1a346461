"""One outgoing message, from the node's queue until it has left or is acknowledged.

The wait for an ACK starts when the message leaves (RFC 7252 section 4.2). So waiting for the token
uses up no retransmission, and two copies are never in the queue together.
"""

import asyncio
import errno
from collections.abc import Callable
from math import inf

from aiocoap import CON, NON, error
from aiocoap.numbers.constants import TransportTuning

from aiolobac.base.answer_timer import AnswerTimer
from aiolobac.base.queue import Outcome
from aiolobac.coap.errors import PartlySent, RequestNotSent, network_error
from aiolobac.coap.message_socket import RESPONSE_LIFETIME, Content, MessageSocket
from aiolobac.link.sending import OutgoingMessage

LAST_RETRANSMISSION: float = TransportTuning().EXCHANGE_LIFETIME - TransportTuning.MAX_LATENCY
"""Retransmission stops this many seconds after the first copy of a request. After that the server
could take a copy for a new request."""

_WAIT_FOR_ID = 0.25


class BlockTuning(TransportTuning):  # type: ignore[misc]
    """Timers for one block of an upload. They start short, and stop doubling at 8 s."""

    MAX_TIMEOUT = 8.0
    EXCHANGE_LIFETIME = TransportTuning().EXCHANGE_LIFETIME
    MAX_TRANSMIT_WAIT = 0.0  # so that a failed block does not end the peer's other exchanges

    def __init__(self, ack_timeout: float, max_retransmit: int) -> None:
        self.ACK_TIMEOUT, self.MAX_RETRANSMIT = ack_timeout, max_retransmit
        self.retransmissions = 0
        """Counted as the block is sent, so that the upload can choose its block size."""


class Transmission:
    def __init__(
        self,
        socket: MessageSocket,
        content: Content,
        on_end: Callable[["Transmission", Exception | None], None],
        *,
        confirmable: bool,
    ) -> None:
        """`on_end` gets the failure, if any. It is not called after `withdraw` or `stop`."""
        self._socket, self._on_end, self._loop = socket, on_end, asyncio.get_running_loop()
        self.content, self.is_confirmable = content, confirmable
        self.sent_ids: set[int] = set()
        """Of the copies that have left. They differ if `update` has changed the content."""
        self.last_left_at = inf
        """When the latest copy left. It is infinite until one has."""
        self.is_outdated = False
        """At the end: what got through was older than `content`."""
        self._mid: int | None = None
        self._copies: dict[OutgoingMessage, int] = {}
        """Those without an outcome yet, each with its message ID."""
        self._queued: OutgoingMessage | None = None
        self._created = self._loop.time()
        self._expires = self._lifetime_from_now()
        self._tuning = tuning = content.tuning
        self._first_timeout = tuning.ACK_TIMEOUT * socket.rng.uniform(1, tuning.ACK_RANDOM_FACTOR)
        self._retransmissions = 0
        self._time_left = sum(map(self._backoff, range(tuning.MAX_RETRANSMIT + 1)))
        """What remains of the usual total. Waiting for our turn in the ring does not use it up."""
        self._ack_timer = AnswerTimer(self._loop, self._ack_timed_out)
        self._call: asyncio.Handle | None = None

    def start(self, *, after_outage: bool = False) -> None:
        offline_timeout = self._time_left
        if after_outage or not self._socket.access.joined:
            offline_timeout -= self._loop.time() - self._created  # it has waited behind others
        self._transmit(offline_timeout)

    def update(self, content: Content) -> None:
        """Send a newer value instead. The retransmissions count on (RFC 7641 section 4.5.2)."""
        older, self._mid, self.content = self._mid, None, content
        if older is None or not self.was_sent_as(older):
            self._socket.drops["coap_stale_notification"] += 1
        self._expires = self._lifetime_from_now()
        if self._queued is not None and self._take_id():
            self._transmit(inf)

    def was_sent_as(self, mid: int) -> bool:
        return mid in self.sent_ids or mid in self._copies.values()

    def got_through(self, mid: int) -> None:
        self.is_outdated = mid != self._mid
        self.end(None)

    def end(self, failure: Exception | None) -> None:
        self.withdraw()
        self._on_end(self, failure)

    def withdraw(self) -> None:
        copies = list(self._copies)
        self.stop()
        for copy in copies:
            copy.withdraw()

    def stop(self) -> None:
        """Retransmit no more, but let a copy that is in the queue leave."""
        self._ack_timer.stop()
        if self._call is not None:
            self._call.cancel()
        self._call = self._queued = None
        self._copies.clear()

    def _lifetime_from_now(self) -> float:
        """A notification has none: the observer wants the newest value, even after an outage."""
        if self.content.is_request or self.content.is_notification:
            return inf
        return self._loop.time() + RESPONSE_LIFETIME

    def _take_id(self) -> bool:
        if self._mid is None:
            self._mid = self._socket.message_ids.take(
                self._loop.time(), for_notification=self.content.is_notification
            )
        return self._mid is not None

    def _transmit(self, offline_timeout: float) -> None:
        """`offline_timeout` is how long a request may wait while we are out of the ring."""
        expires, is_request = self._expires - self._loop.time(), self.content.is_request
        if expires < 0 or (is_request and offline_timeout < 0):
            self._call = self._loop.call_soon(self._expired)
            return
        if not self._take_id():
            delay = self._socket.rng.uniform(0, _WAIT_FOR_ID)
            self._call = self._loop.call_later(delay, self._transmit, offline_timeout)
            return
        assert self._mid is not None
        try:
            copy = self._socket.send(
                self.content.encode(CON if self.is_confirmable else NON, self._mid),
                self.content.remote,
                "request" if is_request else "response",
                expires=expires,
                offline_timeout=offline_timeout if is_request else None,
                replace=self,
            )
        except (OSError, ValueError) as cause:
            self.withdraw()
            self._call = self._loop.call_soon(self.end, network_error(cause))
            return
        self._queued, self._copies[copy] = copy, self._mid
        copy.add_done_callback(self._copy_done)
        if self.is_confirmable:
            self._ack_timer.follow(copy)
            self._ack_timer.start(self._ack_timeout)

    def _copy_done(self, copy: OutgoingMessage) -> None:
        if (mid := self._copies.pop(copy, None)) is None:
            return
        if copy.may_have_left:
            self._left(copy, mid)
        elif copy is not self._queued:
            if mid != self._mid and not self.was_sent_as(mid):
                self._socket.drops["coap_stale_notification"] += 1
        elif copy.outcome is Outcome.EXPIRED:
            self._expired()
        elif copy.outcome is Outcome.UNREACHABLE:
            cause = f"no neighbour answers for {self.content.remote.host}"
            self.end(network_error(OSError(errno.EHOSTUNREACH, cause)))
        # Otherwise the node has ended, and the socket will report why.

    def _left(self, copy: OutgoingMessage, mid: int) -> None:
        self.last_left_at = copy.left_at or copy.queued_at
        if self.content.is_request and not self.sent_ids:
            self._expires = self.last_left_at + LAST_RETRANSMISSION
        self.sent_ids.add(mid)
        if not self.is_confirmable:
            if copy is self._queued:
                self.got_through(mid)
        elif self._queued is not None:
            self._queued.withdraw()  # if that is a newer notification, it must wait for the ACK
            self._queued = None

    def _expired(self) -> None:
        access = self._socket.access
        reason = "its time ran out before it could leave" if access.joined else access.outage
        self.end((PartlySent if self.sent_ids else RequestNotSent)(reason))

    def _backoff(self, retransmissions: int) -> float:
        longest = self._tuning.MAX_TIMEOUT if isinstance(self._tuning, BlockTuning) else inf
        return float(min(self._first_timeout * 2**retransmissions, longest))

    def _ack_timeout(self) -> float:
        """The RFC's timeout, or longer if the peer needs more time to get the token."""
        peers_turn = 0.0  # if the caller has chosen its own timeout
        if isinstance(self._tuning, BlockTuning):
            peers_turn = self._first_timeout + self._socket.round_trip
        elif self._tuning.ACK_TIMEOUT == TransportTuning.ACK_TIMEOUT:
            peers_turn = self._first_timeout + self._socket.peers_turn
        return max(min(self._backoff(self._retransmissions), self._time_left), peers_turn)

    def _ack_timed_out(self) -> None:
        if self._retransmissions == self._tuning.MAX_RETRANSMIT:
            self.end(error.ConRetransmitsExceeded("Retransmissions exceeded"))
            return
        waited = min(self._ack_timeout(), self._ack_timer.elapsed)
        blocked = self._ack_timer.elapsed - waited  # how late the event loop was
        self._time_left -= waited
        self._retransmissions += 1
        if isinstance(self._tuning, BlockTuning):
            self._tuning.retransmissions += 1
        self._transmit(max(self._time_left, self._first_timeout) - blocked)
