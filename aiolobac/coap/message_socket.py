"""A context's UDP socket. It turns datagrams into CoAP messages, and back."""

import asyncio
import errno
import logging
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, NamedTuple, Self

from aiocoap import EMPTY, NON, Message, error
from aiocoap.numbers.constants import COAP_PORT, MAX_REGULAR_BLOCK_SIZE_EXP, TransportTuning
from aiocoap.util import hostportsplit

from aiolobac.coap.message_ids import MessageIds
from aiolobac.coap.remote import ALL_COAP_NODES, Remote
from aiolobac.link.sending import OutgoingMessage
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess
from aiolobac.node.endpoint import Datagram
from aiolobac.node.node import Node

RESPONSE_LIFETIME: float = TransportTuning().MAX_TRANSMIT_WAIT
"""A response that has not left after this many seconds is dropped. Its client has given up."""
MAX_REQUEST_AGE = 5.0
"""An older request is not carried out. If its sender still waits, it sends another copy."""

_logger = logging.getLogger("aiolobac.coap")

_VERSION = 1
_FULL_MESSAGE = 1152  # RFC 7252 section 4.6
_LONGEST_TURN = 45.0  # so that there is time to retransmit within the peer's EXCHANGE_LIFETIME


class Content(NamedTuple):
    """A message without its type and ID. It is a copy, since aiocoap reuses its message objects."""

    remote: Remote
    code: Any = EMPTY
    token: bytes = b""
    body: bytes = b""
    """The options and the payload, encoded."""
    is_request: bool = False
    is_notification: bool = False
    tuning: Any = None

    @classmethod
    def of(cls, message: Message) -> Self:
        body = message.opt.encode() + (b"\xff" + message.payload if message.payload else b"")
        is_request = message.code.is_request()
        is_notification = not is_request and message.opt.observe is not None
        head = message.remote, message.code, message.token
        return cls(*head, body, is_request, is_notification, message.transport_tuning)

    def encode(self, message_type: int, mid: int) -> bytes:
        first = _VERSION << 6 | message_type << 4 | len(self.token)
        return bytes([first, self.code]) + mid.to_bytes(2) + self.token + self.body


class MessageSocket:
    def __init__(
        self,
        node: Node,
        number: int,
        *,
        serving: bool,
        on_message: Callable[[Message], None],
        on_error: Callable[[OSError, Remote], None],
        on_end: Callable[[Exception], None],
    ) -> None:
        """`on_error` hears of an unreachable peer, and `on_end` why nothing more will come."""
        self._node, self._on_message, self._on_error = node, on_message, on_error
        self.access = NodeAccess(node)
        self.drops, self.rng = self.access.drops, self.access.new_random()
        self._socket = node.udp(number, on_error=self._error_received)
        for group in ALL_COAP_NODES if serving else ():
            self._socket.join(group)
        self.message_ids = MessageIds(self.rng.getrandbits(16))
        self._tasks = TaskScope(on_end)
        self._tasks.start(self._read(), name="CoAP reader")

    @property
    def round_trip(self) -> float:
        """Seconds for a peer to get the token and send a short message."""
        return min(self._node.round_trip, _LONGEST_TURN)

    @property
    def peers_turn(self) -> float:
        """Seconds for a peer, which may be busy, to get the token and send a full message."""
        wire = _FULL_MESSAGE / self._node.octets_per_second
        return min(self._node.round_trip + wire, _LONGEST_TURN)

    @property
    def leisure(self) -> float:
        """RFC 7252 section 8.2, for 32 answers of 100 octets that may take half of the link."""
        return max(1.0, 32 * 100 / (self._node.octets_per_second / 2))

    def resolve(self, remote: Any) -> Remote | None:
        """Our form of any of aiocoap's addresses, or None if its scheme is not `coap`."""
        if type(remote) is Remote and remote.local_port == self._socket.port:
            return remote
        if remote.scheme not in ("coap", None):
            return None
        size = min(remote.maximum_block_size_exp, MAX_REGULAR_BLOCK_SIZE_EXP)
        return Remote(*_endpoint(remote.hostinfo), self._socket.port, maximum_block_size_exp=size)

    def send(self, data: bytes, remote: Remote, flow: str, **options: Any) -> OutgoingMessage:
        """Queue a message. Each peer has its own flows. `options` are those of `sendto_nowait`."""
        address = remote.host, remote.port
        options.setdefault("if_full", "queue")
        try:
            return self._socket.sendto_nowait(
                data, address, source=remote.local_host, flow=(*address, flow), **options
            )
        except (OSError, ValueError):
            self.drops["coap_unsendable"] += 1
            raise

    def send_answer(self, data: bytes, remote: Remote, replace: Hashable = None) -> None:
        """Send a message that is never retransmitted. If it is lost, the peer asks again."""
        with suppress(OSError, ValueError):
            options = {"expires": RESPONSE_LIFETIME, "replace": replace, "if_full": "drop"}
            self.send(data, remote, "answer", **options)

    def send_empty(self, message_type: int, mid: int, remote: Remote) -> None:
        self.send_answer(Content(remote).encode(message_type, mid), remote, (message_type, mid))

    def send_unconfirmed(self, response: Content) -> None:
        mid = self.message_ids.take(asyncio.get_running_loop().time(), for_notification=False)
        if mid is None:
            self.drops["coap_no_message_id"] += 1
        else:
            self.send_answer(response.encode(NON, mid), response.remote)

    async def close(self) -> None:
        self._socket.close()
        await self._tasks.aclose()

    async def _read(self) -> None:
        while True:
            datagram = await self._socket.receive()
            try:
                self._received(datagram)
            except Exception:  # one message must not end the service
                self.drops["coap_failed"] += 1
                _logger.exception("Failed on a CoAP message from %s", datagram.source[0])

    def _received(self, datagram: Datagram) -> None:
        remote = Remote(*datagram.source[:2], self._socket.port, datagram.destination[0])
        remote.received_at = datagram.received_at
        age = asyncio.get_running_loop().time() - datagram.received_at
        try:
            message = Message.decode(datagram.data, remote)
        except (error.UnparsableMessage, ValueError):  # the latter for text that is not UTF-8
            self.drops["coap_malformed"] += 1
            return
        if remote.is_multicast_locally and message.mtype != NON:
            self.drops["coap_multicast_confirmable"] += 1  # RFC 7252 section 8.1
        elif age > MAX_REQUEST_AGE and message.code.is_request():
            self.drops["coap_request_too_old"] += 1
        else:
            self._on_message(message)

    def _error_received(self, cause: OSError, address: tuple[str, int, int, int]) -> None:
        # After Packet Too Big, the retransmission leaves in fragments that fit.
        if cause.errno != errno.EMSGSIZE:
            self._on_error(cause, Remote(*address[:2], self._socket.port))


@lru_cache(maxsize=256)
def _endpoint(hostinfo: str) -> tuple[str, int]:
    host, port = hostportsplit(hostinfo)
    try:  # a node has one link, so no zones
        return str(IPv6Address(host.partition("%")[0])), port or COAP_PORT
    except ValueError:
        raise error.ResolutionError(f"{host} is not an IPv6 address") from None
