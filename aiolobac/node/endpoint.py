"""UDP sockets."""

import asyncio
import errno
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Self, TypeAlias, Unpack

from aiolobac.base.backlog import Kind, QueuedMessage
from aiolobac.base.errors import ClosedError, fresh
from aiolobac.ipv6.addressing import UNSPECIFIED, is_multicast, text
from aiolobac.ipv6.events import DatagramFailed, DatagramReceived, Event
from aiolobac.ipv6.wire.udp import MAX_DATAGRAM
from aiolobac.link.sending import IfFull, OutgoingMessage, QueueOptions, Sender
from aiolobac.link.waiting import Signal
from aiolobac.node.backend import Backend
from aiolobac.node.sockaddr import (
    Address,
    Host,
    SocketAddress,
    pack_address,
    pack_host,
    pack_remote,
    socket_error,
    unpack_address,
)

MAX_GROUPS = 64
OCTETS_PER_QUEUE_SLOT = 2048
"""A socket holds `receive_queue` datagrams, or fewer if they average more than this."""

Data: TypeAlias = bytes | bytearray | memoryview
ErrorHandler: TypeAlias = Callable[[OSError, SocketAddress], object]


@dataclass(frozen=True, slots=True)
class Datagram:
    data: bytes
    source: SocketAddress
    destination: SocketAddress
    """Where it was sent: one of our addresses, or a group."""
    hop_limit: int
    received_at: float = field(default=0.0, compare=False, repr=False)
    """The earliest time at which it can have arrived, on the event loop's clock."""


class BoundPort:
    """A port and its unread input. `UdpSocket` and the datagram transport are built on it."""

    def __init__(
        self,
        backend: Backend,
        local: Address,
        remote: Address | None,
        receive_queue: int,
        wake: Callable[[], None],
    ) -> None:
        """`wake` is called when there is input, and when the port has ended."""
        backend.check()
        host, port = pack_address(local)
        self.binding = backend.bind(host, port, pack_remote(remote) if remote else None)
        self.backend, self._limit, self._wake = backend, receive_queue, wake
        self.failure: Exception | None = None
        self.inbox: deque[DatagramReceived | DatagramFailed] = deque()
        self._octets = 0
        self.sender = Sender(backend.loop, backend.backlog, Kind.SOCKETS, self.check)
        backend.clients[self.binding] = self
        if is_multicast(host):
            self.join(host)

    def check(self) -> None:
        if self.failure is not None:
            raise fresh(self.failure)

    def join(self, group: bytes) -> None:
        self.check()
        if not is_multicast(group):
            raise ValueError(f"{text(group)} is not a multicast group")
        if self.binding.address not in (UNSPECIFIED, group):
            raise ValueError(f"a socket bound to {text(self.binding.address)} hears no other")
        if group not in self.binding.groups:
            if len(self.binding.groups) >= MAX_GROUPS:
                raise OSError(errno.ENOBUFS, f"a socket can join {MAX_GROUPS} groups at most")
            self.backend.set_member(self.binding, group, True)
            self.binding.groups.add(group)

    def leave(self, group: bytes) -> None:
        if group not in self.binding.groups:
            raise OSError(errno.EADDRNOTAVAIL, f"this socket has not joined {text(group)}")
        self.binding.groups.remove(group)
        self.backend.set_member(self.binding, group, False)

    def prepare(
        self,
        queued: QueuedMessage,
        data: Data,
        remote: tuple[bytes, int],
        source: bytes | None = None,
    ) -> Callable[[], bool]:
        """Check and copy the data. The result sends it, or returns False if there is no room."""
        self.check()
        try:
            payload = data if type(data) is bytes else bytes(memoryview(data))
        except TypeError:
            hint = "; encode() the text first" if isinstance(data, str) else ""
            raise TypeError(f"data must be bytes-like, not {type(data).__name__}{hint}") from None
        if len(payload) > MAX_DATAGRAM:
            message = f"a datagram holds {MAX_DATAGRAM} octets at most, not {len(payload)}"
            raise OSError(errno.EMSGSIZE, message)
        bound = self.binding.address
        if bound != UNSPECIFIED and not is_multicast(bound):
            if source not in (None, bound):
                raise OSError(errno.EINVAL, f"this socket sends only from {text(bound)}")
            source = bound
        queued.destination = remote[0]
        return partial(self.backend.send_udp, self.binding, payload, source, remote, queued)

    def take(self) -> DatagramReceived | DatagramFailed:
        event = self.inbox.popleft()
        if isinstance(event, DatagramReceived):
            self._octets -= len(event.data)
        return event

    def close(self) -> None:
        if self.backend.clients.pop(self.binding, None) is None:
            return
        self.sender.close()
        self.node_ended(ClosedError("the socket is closed"))
        self.inbox.clear()
        self.backend.changed.notify()

    # Client

    def handle(self, event: Event) -> None:
        assert isinstance(event, DatagramReceived | DatagramFailed)
        if len(self.inbox) >= self._limit or self._octets >= self._limit * OCTETS_PER_QUEUE_SLOT:
            self.backend.drops["udp_queue_full"] += 1
            return
        self.inbox.append(event)
        if isinstance(event, DatagramReceived):
            self._octets += len(event.data)
        self._wake()

    def node_ended(self, cause: Exception) -> None:
        self.failure = cause
        self.backend.unbind(self.binding, self.sender)
        self._wake()


class UdpSocket:
    """A bound UDP port. `Node.udp` makes one; closing it, or its node, frees the port."""

    def __init__(
        self, backend: Backend, local: Address, receive_queue: int, on_error: ErrorHandler | None
    ) -> None:
        self._backend, self._on_error = backend, on_error
        self._input = Signal()
        self._port = BoundPort(backend, local, None, receive_queue, self._wake)

    @property
    def port(self) -> int:
        return self._port.binding.port

    def getsockname(self) -> SocketAddress:
        return unpack_address(self._port.binding.address, self.port)

    async def sendto(
        self,
        data: Data,
        address: Address,
        *,
        source: Host | None = None,
        expires: float | None = None,
        replace: Hashable = None,
        **options: Unpack[QueueOptions],
    ) -> OutgoingMessage:
        """Queue a datagram, waiting while this socket has no room for it.

        `source` is the address to send from. The unspecified address or a group leaves the choice
        to the node, so a reply can always pass `datagram.destination[0]`.

        A datagram that has not left within `expires` seconds never does. One with a `replace` key
        takes the place of this socket's waiting datagram for the same address and key.
        """
        remote, sender = pack_remote(address), self._port.sender
        queued = sender.new_message(remote, expires, replace, **options)
        start = self._prepare(queued, data, remote, source)
        if self._backend.is_own(remote[0]):
            await asyncio.sleep(0)  # no link slows this sender down, so give the reader a turn
            self._port.check()
        return await sender.send(queued, start)

    def sendto_nowait(
        self,
        data: Data,
        address: Address,
        *,
        source: Host | None = None,
        expires: float | None = None,
        replace: Hashable = None,
        if_full: IfFull = "raise",
        **options: Unpack[QueueOptions],
    ) -> OutgoingMessage:
        """Like `sendto`, but it never waits. `if_full` says what happens if there is no room.

        "raise" raises `BlockingIOError`. "queue" lets the datagram wait in the socket's buffer.
        "drop" gives it the outcome `SHED`, which it may also get later if memory runs short.
        """
        remote, sender = pack_remote(address), self._port.sender
        queued = sender.new_message(remote, expires, replace, **options)
        start = self._prepare(queued, data, remote, source)
        return sender.send_nowait(queued, start, memoryview(data).nbytes, if_full)

    async def drain(self) -> None:
        """Wait until every datagram that this socket has sent so far has left or been dropped."""
        await self._port.sender.drain()

    async def recvfrom(self) -> tuple[bytes, SocketAddress]:
        """The next datagram's data and source. Raises as `receive` does."""
        datagram = await self.receive()
        return datagram.data, datagram.source

    async def receive(self) -> Datagram:
        """The next datagram, or the `OSError` for an earlier one of ours that did not arrive."""
        event = await self._next()
        if isinstance(event, DatagramFailed):
            raise socket_error(event.errno, event.destination, event.destination_port)
        return self._datagram(event)

    def join(self, group: Host) -> None:
        """Receive what is sent to a multicast group. `ff02::1` needs no joining."""
        self._port.join(pack_host(group))

    def leave(self, group: Host) -> None:
        self._port.check()
        self._port.leave(pack_host(group))

    def close(self) -> None:
        """Free the port. What is queued still leaves; tasks that wait get `ClosedError`."""
        self._port.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Datagram:
        """Datagrams until the socket is closed. A peer's absence does not end a server's loop."""
        try:
            while isinstance(event := await self._next(), DatagramFailed):
                pass
        except ClosedError:
            raise StopAsyncIteration from None
        return self._datagram(event)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<UdpSocket [{self.getsockname()[0]}]:{self.port}>"

    def _prepare(
        self, queued: QueuedMessage, data: Data, remote: tuple[bytes, int], source: Host | None
    ) -> Callable[[], bool]:
        chosen = UNSPECIFIED if source is None else pack_host(source)
        free = chosen == UNSPECIFIED or is_multicast(chosen)
        return self._port.prepare(queued, data, remote, None if free else chosen)

    def _wake(self) -> None:
        inbox = self._port.inbox
        if self._on_error and inbox and isinstance(failed := inbox[-1], DatagramFailed):
            inbox.pop()
            self._backend.loop.call_soon(self._report, failed)
        else:
            self._input.notify()

    def _report(self, failed: DatagramFailed) -> None:
        if self._on_error and self._port.failure is None:
            remote = failed.destination, failed.destination_port
            self._on_error(socket_error(failed.errno, *remote), unpack_address(*remote))

    async def _next(self) -> DatagramReceived | DatagramFailed:
        while not self._port.inbox:
            self._port.check()
            await self._input.wait()
        return self._port.take()

    def _datagram(self, event: DatagramReceived) -> Datagram:
        source = unpack_address(event.source, event.source_port)
        destination = unpack_address(event.destination, self.port)
        return Datagram(event.data, source, destination, event.hop_limit, event.received_at)
