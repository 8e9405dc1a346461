"""Lets several programs use BACnet at one MAC address, so that each gets only its own answers.

One program may be the *device*, which is an application or a router. It gets all that is not meant
for another. Any number may be *clients*. They only ask, and cannot answer or announce a device.

An answer names its request only by the server's address and an invoke ID (Clause 5.4). So no two
programs may use the same ID at one server. If a program picks one that is taken, the ID is replaced
on the way out and restored on the way in, as a NAT does with ports. While there has been no client,
nothing is changed or dropped. What a router forwards has its own source address, and is left alone.
"""

import errno
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from aiolobac.base.drops import Dropped
from aiolobac.mstp.frames import FrameType
from aiolobac.mstp.npdu import ApduHeader, ApduType, NetworkAddress, Npdu, decode_npdu

BACNET_FRAME_TYPES = frozenset(
    {
        FrameType.BACNET_DATA_EXPECTING_REPLY,
        FrameType.BACNET_DATA_NOT_EXPECTING_REPLY,
        FrameType.BACNET_EXTENDED_DATA_EXPECTING_REPLY,
        FrameType.BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY,
    }
)
DEVICE = "device"
"""The program that is not a client."""
HOLD = 120.0
"""Seconds after a request has left, for which its ID is reserved unless the answer comes."""
MAX_UNANSWERED, MAX_UNANSWERED_BY_ALL = 64, 192
"""The IDs that one client, and all clients, may reserve at a server. The device keeps the rest."""
MAX_EXCHANGES = 4096
"""Beyond this many, an exchange is forgotten as soon as no answer is due."""
MAX_SUBSCRIPTIONS = 1024
_MAX_COPIES = 8
_SEGMENTED = 0x08

# Clause 21: the services of change-of-value reporting, by the type of their APDU.
_SUBSCRIBE = {ApduType.CONFIRMED_REQUEST: (5, 28, 30)}
_NOTIFY = {ApduType.CONFIRMED_REQUEST: (1, 31), ApduType.UNCONFIRMED_REQUEST: (2, 11)}
# Clause 6.2.4: the network layer's messages.
_NETWORK_QUESTIONS = {0x00, 0x12}  # Who-Is-Router-To-Network and What-Is-Network-Number
_NETWORK_ANNOUNCEMENTS = {0x01, 0x04, 0x05, 0x13}  # I-Am-Router, Busy, Available, Network-Number-Is
_REJECT_MESSAGE = 0x03

Program: TypeAlias = Hashable
_Server: TypeAlias = int | NetworkAddress
"""A station of this trunk, or a device behind a router."""


@dataclass(slots=True, eq=False)
class RequestCopy:
    """One transmission of a request, which the server may answer until `until`."""

    until: float = inf

    def settle(self, may_have_left: bool, now: float) -> None:
        self.until = now + HOLD if may_have_left else -inf


@dataclass(slots=True, eq=False)
class _Exchange:
    program: Program
    server: _Server
    own_id: int
    wire_id: int
    used_at: float = 0.0
    copies: list[RequestCopy] = field(default_factory=list)

    def is_due(self, now: float) -> bool:
        return any(copy.until > now for copy in self.copies)

    def answered(self, now: float) -> None:
        """Strike off the latest copy that has left, so that a lost one expires in its own time."""
        self.copies = [copy for copy in self.copies if copy.until > now]
        if candidates := [copy for copy in self.copies if copy.until < inf] or self.copies[:1]:
            self.copies.remove(candidates[-1])

    def continued(self, now: float) -> None:
        """A segment shows that the answer is still to come."""
        for copy in self.copies:
            if now < copy.until < inf:
                copy.until = now + HOLD


class BacnetSharing:
    def __init__(self) -> None:
        self.clients: dict[Program, None] = {}
        """The clients that are present. What comes for one that has gone is dropped."""
        # Three views of the same exchanges. The first two are in the order of their last use.
        self._exchanges: OrderedDict[_Exchange, None] = OrderedDict()
        self._by_wire_id: dict[_Server, dict[int, _Exchange]] = {}
        self._by_own_id: dict[tuple[Program, _Server, int], _Exchange] = {}
        self._subscribers: OrderedDict[tuple[_Server, int], Program] = OrderedDict()

    def send(
        self, program: Program, station: int, data: bytes, now: float
    ) -> tuple[bytes, RequestCopy | None]:
        """The NPDU to send in place of `data`. If a copy is returned, the caller must settle it.

        Raises `OSError` if the program may not send this, or if no invoke ID is free.
        """
        npdu = _decode(data)
        if program != DEVICE and not (npdu and _is_allowed_to_client(npdu)):
            raise OSError(errno.EPERM, "a client that shares a BACnet address may only ask")
        header = None if npdu is None or npdu.source else npdu.apdu_header
        if npdu is None or header is None or not header.from_client:
            return data, None
        server, own_id = npdu.destination or station, header.invoke_id
        if (process_id := _process_id(npdu, _SUBSCRIBE)) is not None:
            self._subscribe(program, (server, process_id))
        self._forget_old(now)
        exchange = self._by_own_id.get((program, server, own_id))
        if program != DEVICE and not (exchange and exchange.is_due(now)):
            self._check_share(program, server, now)
        exchange = exchange or self._open(program, server, own_id, now)
        self._touch(exchange, now)
        copy = None
        if npdu.is_confirmed_request and header.segment == 0:
            due = [each for each in exchange.copies if each.until > now]
            exchange.copies = [*due[1 - _MAX_COPIES :], copy := RequestCopy()]
        return _with_id(data, npdu, exchange.wire_id), copy

    def receive(self, station: int, data: bytes, now: float) -> list[tuple[Program, bytes]]:
        """The programs that get an NPDU from this station, each with the NPDU as it must see it."""
        npdu = _decode(data)
        if npdu is None or (npdu.destination and not npdu.is_global):
            return [(DEVICE, data)]
        server, header = npdu.source or station, npdu.apdu_header
        programs: list[Program] = [DEVICE]
        if header and not header.from_client:
            programs, own_id = self._receive_answer(server, header, now)
            data = _with_id(data, npdu, own_id)
        elif npdu.message_type == _REJECT_MESSAGE:
            programs = self._receive_rejection(int.from_bytes(npdu.data[1:3]), now)
        elif npdu.is_announcement or npdu.message_type in _NETWORK_ANNOUNCEMENTS:
            programs += self.clients
        elif (process_id := _process_id(npdu, _NOTIFY)) is not None:
            programs = [self._subscribers.get((server, process_id), DEVICE)]
        return [(each, data) for each in programs if each == DEVICE or each in self.clients]

    def _receive_answer(
        self, server: _Server, header: ApduHeader, now: float
    ) -> tuple[list[Program], int]:
        """The program that gets an answer, if any, and the invoke ID that it knows."""
        exchange = self._by_wire_id.get(server, {}).get(header.invoke_id)
        if exchange is None:
            # The device could take it for the answer to a request that left under another ID.
            is_misleading = (DEVICE, server, header.invoke_id) in self._by_own_id
            return [] if is_misleading else [DEVICE], header.invoke_id
        self._touch(exchange, now)
        if header.ends_answer:
            exchange.answered(now)
        else:
            exchange.continued(now)
        return [exchange.program], exchange.own_id

    def _receive_rejection(self, network: int, now: float) -> list[Program]:
        """It names no request. If it could be meant for two programs, neither gets it."""
        due = [
            exchange
            for server, exchanges in self._by_wire_id.items()
            if isinstance(server, NetworkAddress) and server.network == network
            for exchange in exchanges.values()
            if exchange.is_due(now)
        ]
        if len(due) == 1:
            due[0].answered(now)
        programs = list({exchange.program for exchange in due})
        return [] if len(programs) > 1 else programs or [DEVICE]

    def _subscribe(self, program: Program, key: tuple[_Server, int]) -> None:
        """A server knows a subscriber by its address and process ID, and they share the address."""
        holder = self._subscribers.get(key, program)
        if program not in (DEVICE, holder) and (holder == DEVICE or holder in self.clients):
            raise OSError(errno.EADDRINUSE, f"another program subscribes as process {key[1]}")
        self._subscribers[key] = program
        self._subscribers.move_to_end(key)
        if len(self._subscribers) > MAX_SUBSCRIPTIONS:
            self._subscribers.popitem(last=False)

    def _check_share(self, client: Program, server: _Server, now: float) -> None:
        exchanges = self._by_wire_id.get(server, {}).values()
        holders = [
            e.program for e in exchanges if e.copies and e.program != DEVICE and e.is_due(now)
        ]
        if len(holders) >= MAX_UNANSWERED_BY_ALL or holders.count(client) >= MAX_UNANSWERED:
            raise OSError(errno.ENOBUFS, "too many BACnet requests to this device are unanswered")

    def _open(self, program: Program, server: _Server, own_id: int, now: float) -> _Exchange:
        """Take the program's own ID, or else an unused one, or else the one longest idle."""
        taken = self._by_wire_id.get(server, {})
        if len(taken) == 256:
            idle = next((each for each in taken.values() if not each.is_due(now)), None)
            if idle is None:
                raise OSError(errno.ENOBUFS, "every BACnet invoke ID for this device is in use")
            self._remove(idle)
        wire_id = next(n % 256 for n in range(own_id, own_id + 256) if n % 256 not in taken)
        exchange = self._by_own_id[program, server, own_id] = _Exchange(
            program, server, own_id, wire_id
        )
        return exchange

    def _touch(self, exchange: _Exchange, now: float) -> None:
        exchange.used_at = now
        self._exchanges[exchange] = None
        self._exchanges.move_to_end(exchange)
        taken = self._by_wire_id.setdefault(exchange.server, {})
        taken.pop(exchange.wire_id, None)
        taken[exchange.wire_id] = exchange

    def _forget_old(self, now: float) -> None:
        """Look at two exchanges, which is more than one call of `send` can add."""
        for _ in range(min(2, len(self._exchanges))):
            oldest = next(iter(self._exchanges))
            if oldest.used_at + HOLD > now and len(self._exchanges) < MAX_EXCHANGES:
                return
            if oldest.is_due(now):
                self._exchanges.move_to_end(oldest)
            else:
                self._remove(oldest)

    def _remove(self, exchange: _Exchange) -> None:
        del self._exchanges[exchange]
        del self._by_own_id[exchange.program, exchange.server, exchange.own_id]
        del self._by_wire_id[exchange.server][exchange.wire_id]
        if not self._by_wire_id[exchange.server]:
            del self._by_wire_id[exchange.server]


def _decode(data: bytes) -> Npdu | None:
    try:
        return decode_npdu(data)
    except Dropped:
        return None


def _with_id(data: bytes, npdu: Npdu, invoke_id: int) -> bytes:
    position = len(data) - len(npdu.data) + (2 if npdu.is_confirmed_request else 1)
    return data[:position] + bytes([invoke_id]) + data[position + 1 :]


def _process_id(npdu: Npdu, services: Mapping[ApduType, tuple[int, ...]]) -> int | None:
    """The first parameter, if this is an unsegmented request for one of these services."""
    apdu, position = npdu.data, 3 if npdu.is_confirmed_request else 1
    if npdu.message_type is not None or len(apdu) < position + 2 or apdu[0] & _SEGMENTED:
        return None
    service, tag, rest = apdu[position], apdu[position + 1], apdu[position + 2 :]
    is_wanted = any(apdu[0] >> 4 == kind and service in services[kind] for kind in services)
    return int.from_bytes(rest[: tag & 7]) if is_wanted and 0x09 <= tag <= 0x0C else None


def _is_allowed_to_client(npdu: Npdu) -> bool:
    if npdu.source:
        return False
    if (header := npdu.apdu_header) is None:
        return npdu.is_search or npdu.message_type in _NETWORK_QUESTIONS
    if header.type is ApduType.SIMPLE_ACK:
        return int.from_bytes(npdu.data[2:3]) in _NOTIFY[ApduType.CONFIRMED_REQUEST]
    return header.from_client
