"""The message layer of RFC 7252 section 4, on the node's queue.

aiocoap's sorts what arrives, finds duplicates and piggybacks responses. What leaves goes our way:
aiocoap takes a message to be gone once it is handed down, and never takes one back.
"""

import asyncio
import errno
from collections.abc import Callable, Hashable
from typing import TypeAlias

import aiocoap
from aiocoap import Message, error
from aiocoap.messagemanager import MessageManager
from aiocoap.tokenmanager import TokenManager

from aiolobac.base.backlog import Ticket
from aiolobac.coap.errors import PartlySent, network_error
from aiolobac.coap.message_socket import MessageSocket
from aiolobac.coap.remote import Remote
from aiolobac.coap.request import RequestPipe
from aiolobac.coap.transmission import RESPONSE_LIFETIME, Transmission
from aiolobac.node.node import Node

MAX_HELD = 1024
"""Of each: NON messages in the queue, responses in their leisure, separate ones for a client."""

OnEnd: TypeAlias = Callable[[Exception | None], object]


class MessageLayer(MessageManager):  # type: ignore[misc]
    def __init__(self, tokens: TokenManager, node: Node, port: int, *, serving: bool) -> None:
        super().__init__(tokens)
        self.port = self.message_interface = MessageSocket(
            node,
            port,
            serving=serving,
            on_message=self.dispatch_message,
            on_error=self.dispatch_error,
            on_end=self._fail_all,
        )
        self.message_id = self.port.rng.getrandbits(16)
        self._owners: dict[Transmission, OnEnd] = {}
        self._lines: dict[tuple[Remote, bool], list[Transmission]] = {}
        """Confirmable requests, or responses, for a peer. The first is under way (NSTART is 1)."""
        self._notifications: dict[tuple[Remote, bytes], Transmission] = {}
        self._at_leisure: dict[tuple[Remote, bytes], tuple[asyncio.TimerHandle, bytes]] = {}
        self.collectors: dict[bytes, tuple[Callable[[Message], None], OnEnd]] = {}
        """By token, who takes every response to a request for a group, and who its failure."""

    def send_request(self, request: Message, on_end: OnEnd) -> Callable[[], None]:
        """Return how to withdraw it. Otherwise `on_end` is called once it has got through."""
        if request.mtype is None:
            plain = request.remote.is_multicast or request.transport_tuning.reliability is False
            request.mtype = aiocoap.NON if plain else aiocoap.CON
        elif request.mtype is aiocoap.CON and request.remote.is_multicast:
            raise error.ConToMulticast
        if request.mtype is aiocoap.NON and self._is_full():
            self.port.drops["coap_queue_full"] += 1
            raise network_error(OSError(errno.ENOBUFS, f"{MAX_HELD} messages wait to be sent"))
        request.mid = self._next_message_id()
        transmission = self._follow(request, on_end)
        return lambda: self._withdraw(transmission)

    # What aiocoap's token layer calls

    def send_message(
        self, message: Message, monitor: Callable[[], None]
    ) -> Callable[[], None] | None:
        """What it returns is called as soon as a request is answered, fails or is cancelled."""
        if not message.code.is_request():
            super().send_message(message, monitor)
            return None
        remote = None if message.remote.is_multicast else message.remote
        pipe = self.token_manager.outgoing_requests[message.token, remote]
        return self.send_request(message, lambda failure: failure and pipe.add_exception(failure))

    async def shutdown(self) -> None:
        self._fail_all(error.LibraryShutdown())
        self._active_exchanges = None  # by which the base knows
        await self.port.close()

    # What arrives

    def dispatch_error(self, cause: Exception, remote: Remote) -> None:
        failure = cause if isinstance(cause, error.NetworkError) else network_error(cause)
        for transmission in [each for each in self._owners if each.remote == remote]:
            self._withdraw(transmission)
        if remote.is_multicast:
            self._fail_collectors(failure)
        if self.token_manager.outgoing_requests is not None:
            self.token_manager.dispatch_error(failure, None if remote.is_multicast else remote)

    def _process_request(self, request: Message) -> None:
        # The token is put to a new use, as when an observer leaves or registers again.
        if (stale := self._notifications.get((request.remote, request.token))) is not None:
            self._withdraw(stale)
        super()._process_request(request)

    def _process_response(self, response: Message) -> bool:
        if (collector := self.collectors.get(response.token)) is None:
            pipe = self.token_manager.outgoing_requests.get((response.token, response.remote))
            if isinstance(pipe, RequestPipe) and not pipe.accepts(response):
                return True
            return bool(super()._process_response(response))
        collector[0](response)
        return True

    def _remove_exchange(self, answer: Message) -> None:
        """An ACK or a Reset has come."""
        for is_request in True, False:
            line = self._lines.get((answer.remote, is_request))
            if not (line and line[0].was_sent_as(answer.mid)):
                continue
            if answer.mtype is aiocoap.RST:
                line[0].withdraw()
                self._ended(line[0], error.MessageError())
            elif not line[0].acknowledged(answer.mid):
                line.append(line.pop(0))  # observations take turns
                line[0].start()
            return

    # What leaves

    def _send_initially(self, message: Message, monitor: Callable[[], None] | None = None) -> None:
        """Anything but a request. `monitor` ends the observation or the rendering behind it."""
        if message.mtype in (aiocoap.ACK, aiocoap.RST):
            self._store_response_for_duplicates(message)
            self._send_once(message.encode(), message.remote, (message.mtype, message.mid))
            return
        assert monitor is not None
        key = message.remote, message.token
        if (older := self._notifications.pop(key, None)) is not None:
            if older.is_confirmable or message.mtype is aiocoap.NON:
                same_type = older.is_confirmable == (message.mtype is aiocoap.CON)
                older.update(message if same_type else message.copy(mtype=aiocoap.CON))
                if older.is_notification:
                    self._notifications[key] = older
                return
            self._withdraw(older)
        if message.request.remote.is_multicast_locally:
            self._send_at_leisure(message)
        elif message.opt.observe is not None:
            self._notifications[key] = self._follow(message, lambda failure: failure and monitor())
        elif message.mtype is aiocoap.NON:
            self._send_once(message.encode(), message.remote)
        elif len(self._lines.get((message.remote, False), ())) < MAX_HELD:
            self._follow(message, lambda failure: None)
        else:
            self.port.drops["coap_queue_full"] += 1

    def _send_once(self, data: bytes, remote: Remote, key: Hashable = None) -> None:
        expires = self.loop.time() + RESPONSE_LIFETIME
        self.port.send(data, remote, Ticket(("answer",), expires, key=key, sheddable=True))

    def _send_at_leisure(self, response: Message) -> None:
        """RFC 7252 section 8.2."""
        if not response.code.is_successful():
            return
        remote, token = key = response.remote, response.token

        def send() -> None:
            _, newest = self._at_leisure.pop(key)
            self._send_once(newest, remote, token)

        if key in self._at_leisure:
            timer, _ = self._at_leisure[key]
            self.port.drops["coap_stale_notification"] += 1
        elif len(self._at_leisure) < MAX_HELD:
            timer = self.loop.call_later(self.port.rng.uniform(0, self.port.leisure), send)
        else:
            self.port.drops["coap_queue_full"] += 1
            return
        self._at_leisure[key] = timer, response.copy(mtype=aiocoap.NON).encode()

    def _is_full(self) -> bool:
        confirmable = sum(map(len, self._lines.values()))  # these reach the queue one at a time
        return len(self._owners) - confirmable >= MAX_HELD

    def _follow(self, message: Message, on_end: OnEnd) -> Transmission:
        transmission = Transmission(self.port, message, self._ended)
        self._owners[transmission] = on_end
        if transmission.is_confirmable:
            line = self._lines.setdefault((transmission.remote, transmission.is_request), [])
            line.append(transmission)
            if len(line) > 1:
                return transmission
        transmission.start()
        return transmission

    def _ended(self, transmission: Transmission, failure: Exception | None) -> None:
        on_end = self._owners[transmission]
        expired = isinstance(failure, PartlySent)
        self._forget(transmission, after_outage=expired)
        if isinstance(failure, error.ConRetransmitsExceeded) and not expired:
            self.dispatch_error(
                failure, transmission.remote
            )  # the peer is gone, for all who need it
        else:
            on_end(failure)

    def _withdraw(self, transmission: Transmission) -> None:
        if transmission in self._owners:
            transmission.withdraw()
            self._forget(transmission)

    def _forget(self, transmission: Transmission, *, after_outage: bool = False) -> None:
        del self._owners[transmission]
        if self._notifications.get((transmission.remote, transmission.token)) is transmission:
            del self._notifications[transmission.remote, transmission.token]
        if transmission.is_confirmable:
            line = self._lines[key := (transmission.remote, transmission.is_request)]
            was_first = line[0] is transmission
            line.remove(transmission)
            if not line:
                del self._lines[key]
            elif was_first:  # not at once: whoever gave this one up may be giving up the next
                self.loop.call_soon(self._start_if_wanted, line[0], after_outage)

    def _start_if_wanted(self, transmission: Transmission, after_outage: bool) -> None:
        if transmission in self._owners:
            transmission.start(after_outage=after_outage)

    def _fail_collectors(self, failure: Exception) -> None:
        for _, on_failure in list(self.collectors.values()):
            on_failure(failure)

    def _fail_all(self, cause: Exception) -> None:
        """Requests are withdrawn. A response that is in the queue already may still leave."""
        unsent = len(self._at_leisure)
        unsent += sum(len(line) - 1 for (_, asks), line in self._lines.items() if not asks)
        if unsent:
            self.port.drops["closed_unsent"] += unsent
        while self._at_leisure:
            _, (timer, _) = self._at_leisure.popitem()
            timer.cancel()
        for transmission in list(self._owners):
            if not transmission.is_request:
                transmission.stop()
            self._withdraw(transmission)
        failure, tokens = network_error(cause), self.token_manager
        self._fail_collectors(failure)
        pending = [*(tokens.outgoing_requests or ()), *(tokens.incoming_requests or ())]
        for remote in {remote for _, remote in pending}:
            tokens.dispatch_error(failure, remote)
