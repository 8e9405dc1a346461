"""BACnet/IP's virtual link layer (Annex J), as pure machines: a node, a BBMD or a foreign device.

IP routers do not pass broadcasts. A BBMD (BACnet Broadcast Management Device) copies those of its
subnet to its peers on other subnets, and to the foreign devices that have registered with it.

An address is six octets: the IPv4 address and then the UDP port. Each machine leaves what it wants
to send in `outgoing`, and wants `handle_timer` to be called at its `deadline`.
"""

from collections.abc import Iterable
from contextlib import suppress
from enum import IntEnum
from ipaddress import IPv4Address
from math import ceil, inf
from typing import NamedTuple

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.mstp.npdu import MALFORMED, decode_npdu

MAX_NPDU = 1497
MAX_TABLE = 128
"""Peers, and foreign devices. Each table then still fits one datagram."""
GRACE = 30
"""Seconds that a registration lasts beyond its time to live (J.5.2.3)."""
TIME_TO_LIVE = 60
"""Of our own registration."""
CHECK_PERIOD = 30.0
"""Seconds between our registrations, and between our readings of a peer's table."""
RETRY_PERIOD, TRIES = 5.0, 3
"""A BBMD that ignores so many questions, so many seconds apart, is reported."""
EVERYONE = b""
"""As a destination, the subnet's broadcast address."""
UNICAST_MASK = b"\xff" * 4
"""In a table of peers: broadcasts go to the peer itself, which repeats them on its subnet."""

_BACNET_IP = 0x81
_HEADER, _ADDRESS, _TABLE_ENTRY = 4, 6, 10
_SUCCESS = 0


class Function(IntEnum):
    """Clause J.2."""

    RESULT = 0x00
    WRITE_PEERS = 0x01
    READ_PEERS = 0x02
    READ_PEERS_ACK = 0x03
    FORWARDED_NPDU = 0x04
    REGISTER = 0x05
    READ_FOREIGN_DEVICES = 0x06
    READ_FOREIGN_DEVICES_ACK = 0x07
    DELETE_FOREIGN_DEVICE = 0x08
    DISTRIBUTE = 0x09
    ORIGINAL_UNICAST = 0x0A
    ORIGINAL_BROADCAST = 0x0B


_REFUSALS: dict[int, int] = {
    Function.WRITE_PEERS: 0x10,
    Function.READ_PEERS: 0x20,
    Function.REGISTER: 0x30,
    Function.READ_FOREIGN_DEVICES: 0x40,
    Function.DELETE_FOREIGN_DEVICE: 0x50,
    Function.DISTRIBUTE: 0x60,
}


class Message(NamedTuple):
    function: int
    body: bytes
    sender: bytes
    is_broadcast: bool


class ReceivedNpdu(NamedTuple):
    """An NPDU for the network layer."""

    npdu: bytes
    station: bytes
    is_broadcast: bool


class ForeignEntry(NamedTuple):
    time_to_live: int
    ends: float

    def remaining(self, now: float) -> int:
        return min(ceil(self.ends - now), 0xFFFF)


def address_text(address: bytes) -> str:
    return f"{IPv4Address(address[:4])}:{int.from_bytes(address[4:])}"


class VirtualLink:
    """An ordinary node, which hears and sends the broadcasts of its own subnet."""

    def __init__(self, address: bytes, drops: DropCounter) -> None:
        self.address, self._drops = address, drops
        self.outgoing: list[tuple[bytes, bytes]] = []
        """Datagrams with their destinations. The caller sends them, and empties the list."""

    @property
    def deadline(self) -> float:
        return inf

    @property
    def problem(self) -> str | None:
        """Why broadcasts do not cross to another subnet, if they should and do not."""
        return None

    def handle_timer(self, now: float) -> None:
        pass

    def send(self, npdu: bytes, station: bytes, now: float) -> None:
        if station == EVERYONE:
            self._broadcast(npdu, now)
        else:
            self._put(Function.ORIGINAL_UNICAST, npdu, station)

    def receive(
        self, datagram: bytes, sender: bytes, is_broadcast: bool, now: float
    ) -> ReceivedNpdu | None:
        """Raises `Dropped` for a datagram that is malformed, or has come back to us."""
        if len(datagram) < _HEADER or datagram[0] != _BACNET_IP:
            raise Dropped(MALFORMED)
        if int.from_bytes(datagram[2:4]) != len(datagram):
            raise Dropped(MALFORMED)
        if datagram[1] > Function.ORIGINAL_BROADCAST:
            raise Dropped(MALFORMED)
        return self._handle(Message(datagram[1], datagram[_HEADER:], sender, is_broadcast), now)

    def _broadcast(self, npdu: bytes, now: float) -> None:
        self._put(Function.ORIGINAL_BROADCAST, npdu, EVERYONE)

    def _handle(self, message: Message, now: float) -> ReceivedNpdu | None:
        function, body, sender, is_broadcast = message
        if function == Function.FORWARDED_NPDU:
            if body[:_ADDRESS] == self.address:
                raise Dropped("bacnet_loop")
            return _delivery(body[_ADDRESS:], body[:_ADDRESS], True)
        if function in (Function.ORIGINAL_UNICAST, Function.ORIGINAL_BROADCAST):
            return _delivery(body, sender, is_broadcast or function == Function.ORIGINAL_BROADCAST)
        if function in _REFUSALS:
            self._answer(message, succeeded=False)
        return None

    def _answer(self, message: Message, *, succeeded: bool) -> None:
        code = _SUCCESS if succeeded else _REFUSALS[message.function]
        self._put(Function.RESULT, code.to_bytes(2), message.sender)

    def _put(self, function: Function, body: bytes, destination: bytes) -> None:
        header = bytes([_BACNET_IP, function]) + (_HEADER + len(body)).to_bytes(2)
        self.outgoing.append((header + body, destination))


class _RemoteBbmd:
    """When to ask another BBMD again, and what its last answer showed."""

    def __init__(self, address: bytes, now: float) -> None:
        self.address, self.ask_at = address, now
        self.problem: str | None = None
        self._unanswered = 0

    def asked(self, now: float) -> None:
        if self._unanswered >= TRIES:
            self.problem = f"the BBMD {address_text(self.address)} does not answer"
        self._unanswered += 1
        self.ask_at = now + RETRY_PERIOD

    def answered(self, fault: str | None, now: float) -> None:
        self.problem = fault and f"the BBMD {address_text(self.address)} {fault}"
        self._unanswered, self.ask_at = 0, now + CHECK_PERIOD


class ForeignDevice(VirtualLink):
    """Takes part in the broadcasts of another subnet, through that subnet's BBMD (J.5)."""

    def __init__(self, address: bytes, drops: DropCounter, bbmd: bytes, now: float) -> None:
        super().__init__(address, drops)
        self._bbmd = _RemoteBbmd(bbmd, now)
        self._is_registered = False

    @property
    def bbmd(self) -> bytes:
        return self._bbmd.address

    @property
    def deadline(self) -> float:
        return self._bbmd.ask_at

    @property
    def problem(self) -> str | None:
        return self._bbmd.problem

    def handle_timer(self, now: float) -> None:
        if now >= self._bbmd.ask_at:
            self._register(now)

    def _register(self, now: float) -> None:
        self._bbmd.asked(now)
        self._put(Function.REGISTER, TIME_TO_LIVE.to_bytes(2), self.bbmd)

    def _broadcast(self, npdu: bytes, now: float) -> None:
        self._put(Function.DISTRIBUTE, npdu, self.bbmd)

    def _handle(self, message: Message, now: float) -> ReceivedNpdu | None:
        if message.function == Function.RESULT and message.sender == self.bbmd:
            code = _number(message.body)
            if code == _REFUSALS[Function.DISTRIBUTE]:
                self._drops["bacnet_not_registered"] += 1
                if self._is_registered:  # it has restarted, and forgotten us
                    self._is_registered = False
                    self._register(now)
            else:
                self._is_registered = code == _SUCCESS
                fault = "refuses to register us as a foreign device"
                self._bbmd.answered(None if self._is_registered else fault, now)
        return super()._handle(message, now)


class Bbmd(VirtualLink):
    """Clause J.4.5. It reads each peer's table, since a peer that lacks us works one way only."""

    def __init__(
        self, address: bytes, drops: DropCounter, peers: Iterable[bytes], now: float
    ) -> None:
        super().__init__(address, drops)
        self._peers = {peer: _RemoteBbmd(peer, now) for peer in peers if peer != address}
        self._foreign_devices: dict[bytes, ForeignEntry] = {}
        self._unknown_bbmd: tuple[bytes, float] | None = None
        """The last one that forwarded to us and is no peer, and until when we report it."""

    @property
    def table(self) -> list[bytes]:
        """The Broadcast Distribution Table: ourselves, and our peers."""
        return [self.address, *self._peers]

    def foreign_devices(self, now: float) -> dict[bytes, ForeignEntry]:
        table = self._foreign_devices
        self._foreign_devices = {address: r for address, r in table.items() if r.ends > now}
        return self._foreign_devices

    @property
    def deadline(self) -> float:
        times = [peer.ask_at for peer in self._peers.values()]
        return min([*times, self._unknown_bbmd[1] if self._unknown_bbmd else inf])

    @property
    def problem(self) -> str | None:
        problems = [peer.problem for peer in self._peers.values() if peer.problem]
        if self._unknown_bbmd is not None:
            address = address_text(self._unknown_bbmd[0])
            problems.append(f"the BBMD {address} sends us broadcasts, but is not one of our peers")
        return "; ".join(problems) or None

    def handle_timer(self, now: float) -> None:
        if self._unknown_bbmd is not None and now >= self._unknown_bbmd[1]:
            self._unknown_bbmd = None
        for peer in self._peers.values():
            if now >= peer.ask_at:
                peer.asked(now)
                self._put(Function.READ_PEERS, b"", peer.address)

    def _broadcast(self, npdu: bytes, now: float) -> None:
        super()._broadcast(npdu, now)
        self._copy(ReceivedNpdu(npdu, self.address, True), self._peers, now)

    def _handle(self, message: Message, now: float) -> ReceivedNpdu | None:
        function, body, sender, is_broadcast = message
        if function == Function.DISTRIBUTE:
            if sender not in self.foreign_devices(now):
                self._answer(message, succeeded=False)
                raise Dropped("bacnet_not_registered")
            return self._copy(_delivery(body, sender, True), [EVERYONE, *self._peers], now)
        if self._manage(message, now) or (delivery := super()._handle(message, now)) is None:
            return None
        if function == Function.ORIGINAL_BROADCAST:
            self._copy(delivery, self._peers, now)
        elif function == Function.FORWARDED_NPDU:
            # If it came by broadcast, our subnet has heard it already.
            # With no peers given, we repeat for any BBMD that has us in its table.
            repeat = not is_broadcast and (sender in self._peers or not self._peers)
            self._copy(delivery, [EVERYONE] if repeat else [], now)
            if sender not in self._peers and not is_broadcast:
                self._unknown_bbmd = sender, now + 10 * CHECK_PERIOD
        return delivery

    def _copy(self, delivery: ReceivedNpdu, also_to: Iterable[bytes], now: float) -> ReceivedNpdu:
        """Forward a broadcast to the foreign devices, and to `also_to`."""
        with suppress(Dropped):  # what we cannot read may make sense to others
            npdu = decode_npdu(delivery.npdu)
            if npdu.is_broadcast(True) and not npdu.may_be_broadcast:
                return delivery
        for destination in *also_to, *self.foreign_devices(now):
            if destination != delivery.station:
                self._put(Function.FORWARDED_NPDU, delivery.station + delivery.npdu, destination)
        return delivery

    def _manage(self, message: Message, now: float) -> bool:
        """Handle a message about the two tables. False if it is of another kind."""
        function, body, sender, _ = message
        match function:
            case Function.REGISTER:
                self._answer(message, succeeded=self._add_foreign(sender, _number(body), now))
            case Function.DELETE_FOREIGN_DEVICE:
                deleted = self.foreign_devices(now).pop(body, None)
                self._answer(message, succeeded=deleted is not None)
            case Function.READ_PEERS:
                table = b"".join(address + UNICAST_MASK for address in self.table)
                self._put(Function.READ_PEERS_ACK, table, sender)
            case Function.READ_FOREIGN_DEVICES:
                table = b"".join(
                    address + entry.time_to_live.to_bytes(2) + entry.remaining(now).to_bytes(2)
                    for address, entry in self.foreign_devices(now).items()
                )
                self._put(Function.READ_FOREIGN_DEVICES_ACK, table, sender)
            case Function.READ_PEERS_ACK if sender in self._peers:
                listed = (body[at : at + _ADDRESS] for at in range(0, len(body), _TABLE_ENTRY))
                fault = f"does not have {address_text(self.address)} in its table"
                self._peers[sender].answered(None if self.address in listed else fault, now)
            case Function.RESULT if sender in self._peers:
                self._peers[sender].answered("refuses to act as a BBMD", now)
            case _:
                return False
        return True

    def _add_foreign(self, address: bytes, time_to_live: int, now: float) -> bool:
        table = self.foreign_devices(now)
        if len(table) >= MAX_TABLE and address not in table:
            self._drops["bacnet_foreign_table_full"] += 1
            return False
        table[address] = ForeignEntry(time_to_live, now + time_to_live + GRACE)
        return True


def _delivery(npdu: bytes, station: bytes, is_broadcast: bool) -> ReceivedNpdu:
    if not npdu:
        raise Dropped(MALFORMED)
    if len(npdu) > MAX_NPDU:
        raise Dropped("bacnet_too_long")
    return ReceivedNpdu(npdu, station, is_broadcast)


def _number(body: bytes) -> int:
    if len(body) != 2:
        raise Dropped(MALFORMED)
    return int.from_bytes(body)
