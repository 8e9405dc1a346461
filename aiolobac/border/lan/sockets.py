"""Raw IPv6 sockets on one interface. What they carry passes the host's firewall."""

import asyncio
import socket
import struct
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Self

from aiolobac.base.drops import DropCounter
from aiolobac.border.lan.stub_router import LanAddresses

MAX_MESSAGE = 0xFFFF
READ_BATCH = 64
READ_PAUSE = 0.01
"""After each batch. A flood then costs a bounded share of the processor, and the kernel drops
what exceeds 6400 packets a second."""

_ICMP6_FILTER, _IPV6_MULTICAST_ALL, _IPV6_RECVFRAGSIZE, _SO_RXQ_OVFL = 1, 29, 77, 40
_INT = struct.Struct("i")
_ANCILLARY_SIZE = 256


@dataclass(frozen=True, slots=True)
class LanInterface:
    """An interface that can send. If any of this changes, it may be on another LAN."""

    name: str
    index: int
    addresses: LanAddresses
    carrier_changes: int


@dataclass(frozen=True, slots=True)
class RawPacket:
    payload: bytes
    source: bytes
    destination: bytes
    hop_limit: int
    was_fragmented: bool


class RawSocket:
    def __init__(self, interface: LanInterface, protocol: int, drops: DropCounter) -> None:
        self._interface, self._drops, self._loop = interface, drops, asyncio.get_running_loop()
        self._pause: asyncio.TimerHandle | None = None
        self._overflows = 0
        self.socket = socket.socket(socket.AF_INET6, socket.SOCK_RAW, protocol)
        try:
            self.socket.setblocking(False)
            self.socket.setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.name.encode()
            )
            self.set(socket.IPV6_MULTICAST_IF, interface.index)
        except OSError:
            self.socket.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._pause is not None:
            self._pause.cancel()
        self._loop.remove_reader(self.socket)
        self.socket.close()

    def set(self, option: int, value: int) -> None:
        self.socket.setsockopt(socket.IPPROTO_IPV6, option, value)

    def join(self, group: bytes) -> None:
        """From now on it hears only the groups that it has joined, not all that the host has."""
        self.set(_IPV6_MULTICAST_ALL, 0)
        request = group + _INT.pack(self._interface.index)
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def accept_only(self, icmp_types: Collection[int]) -> None:
        blocked = [0xFFFFFFFF] * 8
        for kind in icmp_types:
            blocked[kind // 32] &= ~(1 << kind % 32)
        self.socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))

    def send(self, data: bytes, destination: bytes, *, source: bytes | None = None) -> str | None:
        """Returns the reason if the kernel refuses to send. That is counted as a drop too."""
        index = self._interface.index
        address = socket.inet_ntop(socket.AF_INET6, destination), 0, 0, index
        origin = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, (source or bytes(16)) + _INT.pack(index)
        try:
            self.socket.sendmsg([data], [origin], 0, address)
        except OSError as error:  # the interface has just gone down, or the firewall says no
            self._drops["lan_send_failed"] += 1
            return error.strerror
        return None

    def listen(self, receive: Callable[[RawPacket], None]) -> None:
        """Begin to read. What came before the socket was bound and filtered is thrown away."""
        self.set(socket.IPV6_RECVHOPLIMIT, 1)
        self.set(socket.IPV6_RECVPKTINFO, 1)
        self.set(_IPV6_RECVFRAGSIZE, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        for _ in range(16 * READ_BATCH):
            try:
                self.socket.recv(1)
            except OSError:
                break
        self._resume(receive)

    def _resume(self, receive: Callable[[RawPacket], None]) -> None:
        self._loop.add_reader(self.socket, self._read, receive)

    def _read(self, receive: Callable[[RawPacket], None]) -> None:
        self._loop.remove_reader(self.socket)
        self._pause = self._loop.call_later(READ_PAUSE, self._resume, receive)
        for _ in range(READ_BATCH):
            if (received := self._take()) is None:
                return
            receive(received)

    def _take(self) -> RawPacket | None:
        try:
            payload, ancillary, _, address = self.socket.recvmsg(MAX_MESSAGE, _ANCILLARY_SIZE)
        except OSError:  # nothing waits, or its checksum was wrong
            return None
        facts = {kind: value for _, kind, value in ancillary}
        if _SO_RXQ_OVFL in facts:
            (overflows,) = _INT.unpack(facts[_SO_RXQ_OVFL])
            self._drops["lan_overflow"] += (overflows - self._overflows) % (1 << 32)
            self._overflows = overflows
        source = socket.inet_pton(socket.AF_INET6, address[0].partition("%")[0])
        destination = facts[socket.IPV6_PKTINFO][:16]
        (hop_limit,) = _INT.unpack(facts[socket.IPV6_HOPLIMIT])
        return RawPacket(payload, source, destination, hop_limit, _IPV6_RECVFRAGSIZE in facts)
