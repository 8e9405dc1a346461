"""The router's UDP sockets, read so that no sender's flood delays another or fills memory."""

import asyncio
import errno
import socket
import sys
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from ipaddress import IPv4Interface
from typing import Any, NamedTuple, TypeAlias

from aiolobac.base.drops import DropCounter

MAX_DATAGRAM = 1507
"""A Forwarded-NPDU's header and the longest NPDU."""
MAX_SENDERS, MAX_PORTS = 256, 16
"""Senders with unread datagrams, and how many of them one host may be."""
MAX_UNREAD, CROWDED, MAX_UNREAD_IF_CROWDED = 256, 2048, 4
"""One sender's unread datagrams, unless all senders together have `CROWDED`."""
BATCH = 2048
"""Datagrams read before the loop has a turn: more than the kernel holds for us."""
RECEIVE_BUFFER = 1 << 19
PULSE = 0.25

UdpAddress: TypeAlias = tuple[str, int]


class Received(NamedTuple):
    data: bytes
    sender: UdpAddress
    is_broadcast: bool
    time: float
    """When it came, or earlier if the program was blocked."""


class Lan:
    """Bound when it is made, to the address given and to its subnet's broadcast address alone."""

    def __init__(self, interface: IPv4Interface, port: int) -> None:
        self.address = str(interface.ip), port
        self.everyone = None
        if interface.network.num_addresses > 2:
            self.everyone = str(interface.network.broadcast_address), port
        with ExitStack() as stack:
            self._sockets = [stack.enter_context(_bound(self.address, shared=False))]
            if self.everyone and sys.platform != "win32":  # there, the first hears broadcasts
                self._sockets.append(stack.enter_context(_bound(self.everyone, shared=True)))
            stack.pop_all()
        self._loop = asyncio.get_running_loop()
        self._transports: list[asyncio.BaseTransport] = []
        self._drops: DropCounter = Counter()
        self._unread: dict[UdpAddress, deque[Received]] = {}  # in the order of their turns
        self._count = 0
        self._ports: Counter[str] = Counter()
        self._arrived = asyncio.Event()
        self._emptied_at = self._loop.time()
        self._pulse: asyncio.TimerHandle | None = None

    def send(self, data: bytes, address: UdpAddress) -> None:
        try:
            self._sockets[0].sendto(data, address)
        except OSError:
            self._drops["bacnet_lan_unsent"] += 1

    async def listen(self, drops: DropCounter) -> None:
        self._drops = drops
        for sock in self._sockets:
            transport, _ = await self._loop.create_datagram_endpoint(
                lambda sock=sock: _Reader(self._read, sock),  # type: ignore[misc]
                sock=sock,
            )
            self._transports.append(transport)
        self._beat()

    async def serve(self, handle: Callable[[Received], Awaitable[object]]) -> None:
        """Hand over one datagram of each sender in turn, until cancelled."""
        while True:
            await self._arrived.wait()
            sender = next(iter(self._unread))
            unread = self._unread.pop(sender)
            received = unread.popleft()
            self._count -= 1
            if unread:
                self._unread[sender] = unread
            else:
                self._ports -= Counter([sender[0]])
            if not self._unread:
                self._arrived.clear()
            await handle(received)
            await asyncio.sleep(0)

    def close(self) -> None:
        if self._pulse is not None:
            self._pulse.cancel()
        for transport in self._transports:
            transport.close()
        for sock in self._sockets[len(self._transports) :]:
            sock.close()

    def _beat(self) -> None:
        """Datagrams carry no time. What we find after a long pause may be as old as the pause."""
        for sock in self._sockets:
            self._read(sock, None)
        self._emptied_at = self._loop.time()
        self._pulse = self._loop.call_later(PULSE, self._beat)

    def _read(self, sock: socket.socket, first: tuple[bytes, UdpAddress] | None) -> None:
        """The loop reads one datagram a turn, so in a flood the kernel would drop anybody's."""
        now = self._loop.time()
        came = now if now - self._emptied_at < 2 * PULSE else self._emptied_at
        is_broadcast = sock is not self._sockets[0]
        for _ in range(BATCH):
            try:
                data, sender = first or sock.recvfrom(MAX_DATAGRAM + 1)
            except OSError:  # nothing more, or an ICMP error about a datagram of ours
                return
            first = None
            if sender == self.address:  # our own broadcast
                continue
            if len(data) > MAX_DATAGRAM:
                self._drops["bacnet_too_long"] += 1
            elif (unread := self._room_of(sender)) is None:
                self._drops["bacnet_lan_flood"] += 1
            else:
                unread.append(Received(data, sender, is_broadcast, came))
                self._count += 1
                self._arrived.set()

    def _room_of(self, sender: UdpAddress) -> deque[Received] | None:
        if (unread := self._unread.get(sender)) is not None:
            room = MAX_UNREAD if self._count < CROWDED else MAX_UNREAD_IF_CROWDED
            return unread if len(unread) < room else None
        if len(self._unread) >= MAX_SENDERS or self._ports[sender[0]] >= MAX_PORTS:
            return None
        self._ports[sender[0]] += 1
        return self._unread.setdefault(sender, deque())


class _Reader(asyncio.DatagramProtocol):
    def __init__(self, read: Callable[[socket.socket, Any], None], sock: socket.socket) -> None:
        self._read, self._sock = read, sock

    def datagram_received(self, data: bytes, sender: Any) -> None:
        self._read(self._sock, (data, sender))


def _bound(address: UdpAddress, *, shared: bool) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        if shared:  # with this host's other BACnet programs, which set either option
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind(address)
    except OSError as error:
        sock.close()
        reason = error.strerror
        if error.errno == errno.EADDRINUSE:
            reason = "another program has that port"
        elif error.errno == errno.EADDRNOTAVAIL:
            reason = "check the prefix length" if shared else "this host does not have that address"
        raise OSError(
            error.errno, f"cannot listen on {address[0]}:{address[1]}: {reason}"
        ) from None
    return sock
