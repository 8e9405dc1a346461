"""A context's UDP port: messages into the node's queue, and out of its datagrams."""

import asyncio
import errno
import logging
from collections.abc import Callable
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import COAP_PORT, MAX_REGULAR_BLOCK_SIZE_EXP
from aiocoap.util import hostportsplit

from aiolobac.base.backlog import Ticket
from aiolobac.coap.remote import ALL_COAP_NODES, Remote
from aiolobac.node.access import NodeAccess
from aiolobac.node.endpoint import Datagram
from aiolobac.node.node import Node

_logger = logging.getLogger("aiolobac.coap")

_FULL_MESSAGE = 1152  # RFC 7252 section 4.6
_LONGEST_TURN = 45.0  # so that there is time to retransmit within the peer's EXCHANGE_LIFETIME


class MessageSocket:
    def __init__(
        self,
        node: Node,
        number: int,
        *,
        serving: bool,
        on_message: Callable[[Message], None],
        on_error: Callable[[OSError, Remote], None],
        on_end: Callable[[OSError], None],
    ) -> None:
        self._node, self._on_message, self._on_error = node, on_message, on_error
        self.access = NodeAccess(node)
        self.drops, self.rng = self.access.drops, self.access.new_random()
        self._socket = node.udp(number, on_error=self._error_received)
        for group in ALL_COAP_NODES if serving else ():
            self._socket.join(group)
        self._reader = asyncio.create_task(self._read(on_end), name="CoAP reader")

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

    def send(self, data: bytes, remote: Remote, ticket: Ticket) -> Exception | None:
        """Queue a message in its peer's share, or return why that cannot be."""
        ticket.flow = remote.host, remote.port, *ticket.flow
        address = remote.host, remote.port
        try:
            self.access.send_datagram(self._socket, data, address, ticket, remote.local_host)
        except (OSError, ValueError) as cause:
            self.drops["coap_unsendable"] += 1
            return cause
        return None

    async def close(self) -> None:
        self._socket.close()
        await self._reader

    async def _read(self, on_end: Callable[[OSError], None]) -> None:
        try:
            while True:
                self._received(await self._socket.receive())
        except OSError as cause:
            on_end(cause)

    def _received(self, datagram: Datagram) -> None:
        remote = Remote(*datagram.source[:2], self._socket.port, datagram.destination[0])
        try:
            message = Message.decode(datagram.data, remote)
        except (error.UnparsableMessage, ValueError):  # the latter for text that is not UTF-8
            self.drops["coap_malformed"] += 1
            return
        if remote.is_multicast_locally and message.mtype != aiocoap.NON:
            self.drops["coap_multicast_confirmable"] += 1  # RFC 7252 section 8.1
            return
        try:
            self._on_message(message)
        except Exception:  # one message must not end the service
            self.drops["coap_failed"] += 1
            _logger.exception("aiocoap failed on a message from %s", remote.uri_base)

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
