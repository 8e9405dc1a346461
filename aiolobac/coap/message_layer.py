"""The message layer of RFC 7252 section 4, under aiocoap's token layer.

aiocoap's own assumes that a message is gone once it is handed down. Here it waits for the token,
and may be replaced or withdrawn meanwhile.
"""

import asyncio
import errno
from collections.abc import Callable
from math import inf
from typing import TypeAlias

from aiocoap import ACK, CON, NON, RST, Message, error
from aiocoap.numbers.constants import TransportTuning
from aiocoap.tokenmanager import TokenManager

from aiolobac.coap.errors import network_error
from aiolobac.coap.message_ids import RecentRequests
from aiolobac.coap.message_socket import Content, MessageSocket
from aiolobac.coap.observers import Observers
from aiolobac.coap.outbox import MAX_HELD, Outbox
from aiolobac.coap.remote import Remote
from aiolobac.coap.request import RequestPipe
from aiolobac.coap.transmission import Transmission
from aiolobac.node.node import Node

OnSent: TypeAlias = Callable[[Exception | None], object]
_RequestKey: TypeAlias = tuple[Remote, bytes]

_USUAL = TransportTuning()


class MessageLayer:
    def __init__(self, tokens: TokenManager, node: Node, port: int, *, serving: bool) -> None:
        self.tokens, self._loop = tokens, asyncio.get_running_loop()
        self.socket = MessageSocket(
            node,
            port,
            serving=serving,
            on_message=self._received,
            on_error=self._peer_failed,
            on_end=self._fail_all,
        )
        self._outbox = Outbox(self.socket)
        self._observers = Observers(self.socket, self._outbox, self._check_peer)
        self._recent = RecentRequests(self.socket.drops)
        self._asked_at: dict[_RequestKey, float] = {}
        """When each of our requests was made, until it ends."""
        self._owed_acks: dict[_RequestKey, tuple[int, asyncio.TimerHandle]] = {}
        """The message ID of each request whose ACK waits a moment, to carry the response."""
        self._delayed: dict[_RequestKey, asyncio.TimerHandle] = {}
        """Responses to requests that were sent to a group."""
        self.collectors: dict[bytes, tuple[Callable[[Message], None], OnSent]] = {}
        """For our requests to groups, by token: what takes each response, and what a failure."""

    # What aiocoap's token layer calls

    def send_message(self, message: Message, stop: Callable[[], None]) -> Callable[[], None] | None:
        """For a request, the result is called as soon as it is answered, fails or is cancelled.

        For a response, `stop` ends the rendering or the observation that it comes from.
        """
        if not message.code.is_request():
            self._send_response(message, stop)
            return None
        remote = None if message.remote.is_multicast else message.remote
        pipe = self.tokens.outgoing_requests[message.token, remote]
        timer: asyncio.TimerHandle | None = None

        def sent(failure: Exception | None) -> None:
            nonlocal timer
            if failure is not None:
                pipe.add_exception(failure)
            elif not message.opt.no_response:  # or a lost response would be awaited for ever
                limit = message.transport_tuning.EXCHANGE_LIFETIME
                timer = self._loop.call_later(limit, pipe.add_exception, error.RequestTimedOut())

        def finish() -> None:
            withdraw()
            self._asked_at.pop(key, None)
            if timer is not None:
                timer.cancel()

        key, withdraw = (message.remote, message.token), self.send_request(message, sent)
        self._asked_at[key] = self._loop.time()
        return finish

    async def shutdown(self) -> None:
        self._fail_all(error.LibraryShutdown())
        await self.socket.close()

    # Requests that we send

    def send_request(self, request: Message, on_sent: OnSent) -> Callable[[], None]:
        """Return a function that withdraws it. `on_sent` gets None, or the failure."""
        if request.mtype is None:
            plain = request.remote.is_multicast or request.transport_tuning.reliability is False
            request.mtype = NON if plain else CON
        elif request.mtype is CON and request.remote.is_multicast:
            raise error.ConToMulticast
        content, confirmable = Content.of(request), request.mtype is CON
        if not self._outbox.has_room(content, confirmable=confirmable):
            self.socket.drops["coap_queue_full"] += 1
            raise network_error(OSError(errno.ENOBUFS, f"{MAX_HELD} messages wait to be sent"))

        def ended(transmission: Transmission, failure: Exception | None) -> None:
            on_sent(failure)
            self._check_peer(transmission, failure)

        transmission = self._outbox.add(content, ended, confirmable=confirmable)
        return lambda: self._outbox.withdraw(transmission)

    def _response_received(self, response: Message) -> None:
        pipe = self.tokens.outgoing_requests.get((response.token, response.remote))
        if (collector := self.collectors.get(response.token)) is not None:
            collector[0](response)
        elif isinstance(pipe, RequestPipe) and not pipe.accepts(response):
            pass  # it may be a retransmission, so it is acknowledged
        elif not self.tokens.process_response(response):
            # The Reset also ends an observation that we no longer want (RFC 7641 section 3.6).
            notified = response.mtype is NON and response.opt.observe is not None
            if (response.mtype is CON or notified) and not response.remote.is_multicast_locally:
                self.socket.send_empty(RST, response.mid, response.remote)
            return
        if response.mtype is CON:
            self.socket.send_empty(ACK, response.mid, response.remote)

    # Requests that we serve

    def _request_received(self, request: Message) -> None:
        remote, token = key = request.remote, request.token
        # A peer that has restarted may use an ID again, but hardly with the same token.
        if (first := self._recent.see((*key, request.mid), self._loop.time())) is not None:
            if first.answer:
                self.socket.send_answer(first.answer, remote, replace=(ACK, request.mid))
            return
        self._observers.token_reused(remote, token)
        empty = Content(remote)
        if key in self._owed_acks:
            self._acknowledge(key, empty)
        if request.mtype is CON:
            timer = self._loop.call_later(_USUAL.EMPTY_ACK_DELAY, self._acknowledge, key, empty)
            self._owed_acks[key] = request.mid, timer
        self.tokens.process_request(request)

    def _acknowledge(self, key: _RequestKey, content: Content) -> None:
        """Send the ACK that is owed. Its content is the response, or empty."""
        mid, timer = self._owed_acks.pop(key)
        timer.cancel()
        answer = content.encode(ACK, mid)
        self._recent.answered((*key, mid), answer)
        self.socket.send_answer(answer, content.remote, replace=(ACK, mid))

    def _send_response(self, response: Message, stop: Callable[[], None]) -> None:
        request, key = response.request, (response.remote, response.token)
        unwanted = (response.opt.no_response or 0) & 1 << response.code.class_ - 1  # RFC 7967
        response.opt.no_response = None
        content, confirmable = Content.of(response), _is_confirmable(response)
        is_first = key not in self._observers
        if is_first and content.is_notification:
            pipe, _ = self.tokens.incoming_requests[request.token, request.remote]
            pipe.on_interest_end(self._observers.add(content, stop))
        if key in self._owed_acks:
            self._acknowledge(key, Content(content.remote) if unwanted else content)
        elif unwanted:
            pass
        elif request.remote.is_multicast_locally and is_first:
            if response.code.is_successful():
                self._send_after_leisure(content)
        elif key in self._observers:
            self._observers.notify(content, confirmable=confirmable)
        elif not confirmable:
            self.socket.send_unconfirmed(content)
        elif self._outbox.has_room(content, confirmable=True):
            self._outbox.add(content, self._check_peer, confirmable=True)
        else:
            self.socket.drops["coap_queue_full"] += 1

    def _send_after_leisure(self, response: Content) -> None:
        """The servers of a group must not all answer at once (RFC 7252 section 8.2)."""
        key = response.remote, response.token

        def send() -> None:
            del self._delayed[key]
            self.socket.send_unconfirmed(response)

        if key in self._delayed:  # the client has asked again
            self._delayed.pop(key).cancel()
        if len(self._delayed) < MAX_HELD:
            delay = self.socket.rng.uniform(0, self.socket.leisure)
            self._delayed[key] = self._loop.call_later(delay, send)
        else:
            self.socket.drops["coap_queue_full"] += 1

    # Both

    def _received(self, message: Message) -> None:
        if self.tokens.outgoing_requests is None:  # we are shutting down
            return
        matched = message.mtype in (ACK, RST) and self._outbox.answered(message)
        if message.mtype is RST and not matched:
            self._observers.reset(message.remote, message.mid)
        if message.code.is_request() and message.mtype in (CON, NON):
            self._request_received(message)
        elif message.code.is_response() and message.mtype is not RST:
            self._response_received(message)
        elif message.mtype is CON:  # a ping, or a code that we do not know (section 4.2)
            self.socket.send_empty(RST, message.mid, message.remote)
        elif message.code or message.mtype is NON:
            self.socket.drops["coap_unexpected"] += 1

    def _check_peer(self, transmission: Transmission, failure: Exception | None) -> None:
        """A peer that was silent for the usual time is gone, for all who need it.

        It may have come back since our last copy, so a request that is newer gets its own tries.
        """
        tuning = transmission.content.tuning
        hasty = tuning.MAX_TRANSMIT_WAIT < _USUAL.MAX_TRANSMIT_WAIT
        if failure is not None and type(failure) is error.ConRetransmitsExceeded and not hasty:
            self._peer_failed(failure, transmission.content.remote, transmission.last_left_at)

    def _peer_failed(self, cause: Exception, remote: Remote, known_at: float = inf) -> None:
        """End every exchange with this peer, except our requests that were made after `known_at`.

        aiocoap's `dispatch_error` cannot make such an exception.
        """
        failure = cause if isinstance(cause, error.NetworkError) else network_error(cause)
        newer = {key[1] for key, at in self._asked_at.items() if key[0] == remote and at > known_at}
        self._observers.peer_lost(remote)
        self._outbox.withdraw_all_for(remote, except_requests=newer)
        if remote.is_multicast:
            self._fail_collectors(failure)
        if self.tokens.outgoing_requests is None:
            return
        peer = None if remote.is_multicast else remote
        for (token, each), pipe in list(self.tokens.outgoing_requests.items()):
            if each == peer and token not in newer:
                pipe.add_exception(failure)
        for (_, each), (_, stop) in list(self.tokens.incoming_requests.items()):
            if each == peer:
                stop()

    def _fail_collectors(self, failure: Exception) -> None:
        for _, on_failure in list(self.collectors.values()):
            on_failure(failure)

    def _fail_all(self, cause: Exception) -> None:
        if self._delayed:
            self.socket.drops["closed_unsent"] += len(self._delayed)
        for timer in *self._delayed.values(), *(timer for _, timer in self._owed_acks.values()):
            timer.cancel()
        self._delayed.clear()
        self._owed_acks.clear()
        self._outbox.close()
        failure, tokens = network_error(cause), self.tokens
        self._fail_collectors(failure)
        pending = [*(tokens.outgoing_requests or ()), *(tokens.incoming_requests or ())]
        for remote in {remote for _, remote in pending}:
            tokens.dispatch_error(failure, remote)


def _is_confirmable(response: Message) -> bool:
    """A response is of its request's type, unless the resource has chosen."""
    if response.mtype in (CON, NON):
        return response.mtype is CON
    chosen: bool | None = response.transport_tuning.reliability
    return response.request.mtype is CON if chosen is None else chosen
