"""The message layer of RFC 7252 section 4, on a UDP port of the node."""

import asyncio
import errno
import logging
from collections.abc import Callable
from ipaddress import IPv6Address
from typing import Any

import aiocoap
from aiocoap import Message, error, interfaces
from aiocoap.messagemanager import MessageManager
from aiocoap.numbers.constants import COAP_PORT, MAX_REGULAR_BLOCK_SIZE_EXP, TransportTuning
from aiocoap.tokenmanager import TokenManager
from aiocoap.util import hostportsplit

from aiolobac.coap.remote import ALL_COAP_NODES, Remote
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

_logger = logging.getLogger("aiolobac.coap")

_MAX_UNSENT = 1024
"""Messages of one context that may wait for the link, or for their moment in the leisure."""
_MAX_NOTIFICATIONS = 8
"""Notifications of one observation that may wait for an earlier one to be acknowledged."""
_MAX_ANSWERS = 1024
_FULL_MESSAGE = 1152  # RFC 7252 section 4.6
_MAX_ALLOWANCE = 45.0  # so that the last retransmission is within the peer's EXCHANGE_LIFETIME


def leisure(node: Node) -> float:
    """RFC 7252 section 8.2, for 32 answers of 100 octets that may take half of the link."""
    return max(1.0, 32 * 100 / (node.octets_per_second / 2))


class Exchanges(MessageManager):  # type: ignore[misc]
    """aiocoap's message layer, with what a slow link and a request to a group need of it."""

    def __init__(self, tokens: TokenManager, node: Node, port: int, *, serving: bool) -> None:
        super().__init__(tokens)
        self._node = node
        access = NodeAccess(node)
        self._drops, self.rng = access.drops, access.new_random()
        self.message_id, tokens._token = self.rng.getrandbits(16), self.rng.getrandbits(16)
        self._collectors: dict[bytes, tuple[dict[Remote, Message], asyncio.Future[None]]] = {}
        self.message_interface = Datagrams(self, node, port, serving=serving)

    async def collect(self, request: Message, timeout: float | None) -> list[Message]:
        """aiocoap's token layer would stop at the first response, so this goes round it."""
        request.token = token = self.token_manager.next_token()
        responses, failed = self._collectors[token] = {}, self.loop.create_future()
        try:
            try:
                await self._node.wait_joined()  # the time for answers starts when we can ask
            except OSError as cause:
                raise error.NetworkError(str(cause)) from cause
            self.send_message(request, None)
            if timeout is None:
                longest = max(leisure(self._node), TransportTuning.DEFAULT_LEISURE)
                timeout = longest + self._allowance(request)
            await asyncio.wait([failed], timeout=timeout)
        finally:
            del self._collectors[token]
            failure = failed.exception() if failed.done() else None
        if failure:
            raise error.NetworkError(str(failure)) from failure
        for response in responses.values():
            response.request = request
        return list(responses.values())

    def dispatch_error(self, cause: Exception, remote: Remote | None) -> None:
        if remote is None or remote.is_multicast:
            remote = None  # as the token layer files requests to a group
            for _, failed in self._collectors.values():
                if not failed.done():
                    failed.set_exception(cause)
        if self._active_exchanges is not None:
            super().dispatch_error(cause, remote)

    def fail_all(self, cause: Exception) -> None:
        tokens = self.token_manager
        pending = [*(tokens.outgoing_requests or ()), *(tokens.incoming_requests or ())]
        for remote in {None, *self._backlogs, *(remote for _, remote in pending)}:
            self.dispatch_error(cause, remote)

    def send_message(self, message: Message, monitor: Callable[[], None] | None) -> None:
        super().send_message(message, monitor)
        if message.opt.observe is not None and message.code.is_response():
            # A resource may change faster than the link can tell (RFC 7641 section 4.5.2).
            backlog = self._backlogs.get(message.remote, [])
            waiting = [entry for entry in backlog if entry[0].token == message.token]
            if len(waiting) > _MAX_NOTIFICATIONS:
                backlog.remove(waiting[0])
                self._drops["coap_stale_notification"] += 1

    def _process_response(self, response: Message) -> bool:
        if response.token not in self._collectors:
            return bool(super()._process_response(response))
        responses, _ = self._collectors[response.token]
        if len(responses) < _MAX_ANSWERS:
            responses.setdefault(response.remote, response)
        else:
            self._drops["coap_too_many_answers"] += 1
        return True

    def _schedule_retransmit(self, message: Message, timeout: float, count: int) -> Any:
        """Wait as aiocoap would, and besides for the link, unless the caller chose a timer."""
        tuning = message.transport_tuning
        if count == 0:
            timeout = tuning.ACK_TIMEOUT * self.rng.uniform(1, tuning.ACK_RANDOM_FACTOR)
        chosen = tuning.ACK_TIMEOUT != TransportTuning.ACK_TIMEOUT
        delay = timeout if chosen else timeout + self._allowance(message)
        return self.loop.call_later(delay, self._retransmit, message, timeout, count)

    def _allowance(self, message: Message) -> float:
        """Seconds to carry a message and a full reply, behind our other exchanges."""
        wire = (len(message.payload) + _FULL_MESSAGE) / self._node.octets_per_second
        exchanges = len(self._active_exchanges or ()) + 1
        return min(exchanges * (self._node.round_trip + wire), _MAX_ALLOWANCE)


class Datagrams(interfaces.MessageInterface):  # type: ignore[misc]
    """Carries messages on one UDP port of the node."""

    def __init__(self, exchanges: Exchanges, node: Node, port: int, *, serving: bool) -> None:
        self._exchanges, self._node = exchanges, node
        self._drops = NodeAccess(node).drops
        self._socket = node.udp(port, on_error=self._error_received)
        for group in ALL_COAP_NODES if serving else ():
            self._socket.join(group)
        self._unsent: set[asyncio.Task[None]] = set()
        self._reader = asyncio.create_task(self._read(), name="CoAP reader")

    async def recognize_remote(self, remote: object) -> bool:
        return isinstance(remote, Remote) and remote.local_port == self._socket.port

    async def determine_remote(self, request: Message) -> Remote | None:
        if request.requested_scheme not in ("coap", None):
            return None
        host, port = hostportsplit(request.unresolved_remote)
        try:
            host = str(IPv6Address(host.partition("%")[0]))  # a node has one link, so no zones
        except ValueError:
            raise error.ResolutionError(f"{host} is not an IPv6 address") from None
        size = min(request.remote.maximum_block_size_exp, MAX_REGULAR_BLOCK_SIZE_EXP)
        return Remote(host, port or COAP_PORT, self._socket.port, maximum_block_size_exp=size)

    def send(self, message: Message) -> None:
        delay = 0.0
        if message.request is not None and message.request.remote.is_multicast_locally:
            if not message.code.is_successful():
                return  # RFC 7252 section 8.2
            delay = self._exchanges.rng.uniform(0, leisure(self._node))
        if len(self._unsent) >= _MAX_UNSENT:
            self._drops["coap_queue_full"] += 1
            return
        # A task each, so that a neighbour who does not answer holds up no other.
        task = asyncio.create_task(self._send(message.encode(), message.remote, delay))
        self._unsent.add(task)
        task.add_done_callback(self._unsent.discard)

    async def shutdown(self) -> None:
        self._socket.close()
        await self._reader

    async def _send(self, data: bytes, remote: Remote, delay: float) -> None:
        try:
            if delay:
                await asyncio.sleep(delay)
            await self._socket.sendto(data, (remote.host, remote.port), source=remote.local_host)
        except (OSError, ValueError) as cause:
            self._drops["coap_unsendable"] += 1
            self._exchanges.dispatch_error(cause, remote)

    async def _read(self) -> None:
        try:
            while True:
                datagram = await self._socket.receive()
                host, port = datagram.source[:2]
                remote = Remote(host, port, self._socket.port, datagram.destination[0])
                self._received(datagram.data, remote)
        except OSError as cause:
            self._exchanges.fail_all(cause)
        finally:
            for task in self._unsent:
                self._drops["closed_unsent"] += task.cancel()
            await asyncio.gather(*self._unsent, return_exceptions=True)

    def _received(self, data: bytes, remote: Remote) -> None:
        try:
            message = Message.decode(data, remote)
        except (error.UnparsableMessage, ValueError):  # the latter for text that is not UTF-8
            self._drops["coap_malformed"] += 1
            return
        if remote.is_multicast_locally and message.mtype != aiocoap.NON:
            self._drops["coap_multicast_confirmable"] += 1  # RFC 7252 section 8.1
            return
        try:
            self._exchanges.dispatch_message(message)
        except Exception:  # one message must not end the service
            self._drops["coap_failed"] += 1
            _logger.exception("aiocoap failed on a message from %s", remote.uri_base)

    def _error_received(self, cause: OSError, address: tuple[str, int, int, int]) -> None:
        # After Packet Too Big, the retransmission leaves in fragments that fit.
        if cause.errno != errno.EMSGSIZE:
            self._exchanges.dispatch_error(cause, Remote(*address[:2], self._socket.port))
