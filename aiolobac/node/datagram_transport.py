"""An `asyncio.DatagramTransport` on a node, so that existing protocols run unchanged."""

import asyncio
from collections.abc import Callable
from typing import Any

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.errors import ClosedError
from aiolobac.base.inet import UDP_HEADER_SIZE
from aiolobac.ipv6.addressing import UNSPECIFIED
from aiolobac.ipv6.events import DatagramFailed
from aiolobac.link.sending import MAX_BUFFER, MAX_BUFFERED_MESSAGES
from aiolobac.node.backend import Backend
from aiolobac.node.endpoint import BoundPort, Data
from aiolobac.node.sockaddr import Address, pack_remote, socket_error, unpack_address

HIGH_WATER = 64 * 1024


class NodeDatagramTransport(asyncio.DatagramTransport):
    def __init__(
        self, backend: Backend, local: Address, remote: Address | None, receive_queue: int
    ) -> None:
        super().__init__()
        self._backend, self._loop = backend, backend.loop
        self._protocol: Any = None
        self._low_water, self._high_water = HIGH_WATER // 4, HIGH_WATER
        self._writing_paused = self._reading_paused = False
        self._closing = self._lost = self._attention_due = False
        self._port = BoundPort(backend, local, remote, receive_queue, self._wake)
        self._sender = self._port.sender
        self._sender.on_unbuffered = self._unbuffered
        binding = self._port.binding
        host = binding.address
        if binding.remote is not None and host == UNSPECIFIED:
            try:
                host = backend.source_for(binding.remote[0])
            except OSError:
                self._port.close()
                raise
        self._info = {
            "sockname": unpack_address(host, binding.port),
            "peername": binding.remote and unpack_address(*binding.remote),
        }

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._info.get(name) or default

    def get_protocol(self) -> asyncio.BaseProtocol:
        protocol: asyncio.BaseProtocol = self._protocol
        return protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol

    def sendto(self, data: Data, addr: Any = None) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"data must be a bytes-like object, not {type(data).__name__!r}")
        try:
            remote = self._remote(addr)
            if self.is_closing():
                self._backend.drops["closed_unsent"] += 1
                return
            queued = self._sender.new_message(remote)
            start = self._port.prepare(queued, data, remote)
            size = memoryview(data).nbytes + UDP_HEADER_SIZE
            self._sender.send_nowait(queued, start, size, "queue")
            self._pause_if_full()
        except OSError as error:
            self._protocol.error_received(error)

    def is_closing(self) -> bool:
        return self._closing or self._port.failure is not None

    def close(self) -> None:
        """Stop reading, send what is buffered, and then call `connection_lost`."""
        self._closing = True
        if not self._sender.buffered_octets:
            self._port.close()

    def abort(self) -> None:
        self._closing = True
        self._sender.discard_buffer()
        self._port.close()

    def is_reading(self) -> bool:
        return not (self._reading_paused or self.is_closing())

    def pause_reading(self) -> None:
        self._reading_paused = True

    def resume_reading(self) -> None:
        self._reading_paused = False
        self._wake()

    def get_write_buffer_size(self) -> int:
        return self._sender.buffered_octets

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low_water, self._high_water

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None:
            high = HIGH_WATER if low is None else 4 * low
        if low is None:
            low = high // 4
        if not high >= low >= 0:
            raise ValueError(f"high ({high!r}) must be >= low ({low!r}) must be >= 0")
        self._low_water, self._high_water = low, high
        self._pause_if_full()

    def _remote(self, addr: Any) -> tuple[bytes, int]:
        connected = self._port.binding.remote
        if connected is None:
            return pack_remote(addr)
        if addr is not None and pack_remote(addr) != connected:
            raise ValueError(f"Invalid address: must be None or {self._info['peername']}")
        return connected

    def _unbuffered(self, queued: QueuedMessage) -> None:
        if queued.error is not None:
            self._loop.call_soon(self._send_failed, queued.error)
        self._wake()

    def _send_failed(self, error: Exception) -> None:
        if self._port.failure is None:
            self._protocol.error_received(error)

    def _pause_if_full(self) -> None:
        # Whatever the limits, the protocol is warned well before the buffer refuses a datagram.
        full = self._sender.buffered_octets > min(self._high_water, MAX_BUFFER // 2)
        if not self._writing_paused and (
            full or len(self._sender.buffer) > MAX_BUFFERED_MESSAGES // 2
        ):
            self._writing_paused = True
            self._call(self._protocol.pause_writing)

    def _wake(self) -> None:
        """The protocol is called only from the loop, never from within the stack."""
        if not self._attention_due:
            self._attention_due = True
            self._loop.call_soon(self._attend)

    def _attend(self) -> None:
        self._attention_due = False
        if self._protocol is None or self._lost:
            return
        self._deliver()
        if self._closing and not self._sender.buffered_octets:
            self._port.close()
        if (cause := self._port.failure) is not None:
            self._lost = True
            self._protocol.connection_lost(None if isinstance(cause, ClosedError) else cause)
        elif self._writing_paused and self._has_drained():
            self._writing_paused = False
            self._call(self._protocol.resume_writing)

    def _has_drained(self) -> bool:
        few = len(self._sender.buffer) <= MAX_BUFFERED_MESSAGES // 8
        return few and self._sender.buffered_octets <= min(self._low_water, MAX_BUFFER // 4)

    def _deliver(self) -> None:
        # Only what is here now: a protocol that sends to itself must not keep the loop for ever.
        for _ in range(len(self._port.inbox)):
            if self._closing or self._reading_paused:
                return
            event = self._port.take()
            if isinstance(event, DatagramFailed):
                # As in the kernel, only a connected socket hears of these. Statistics count them.
                if self._port.binding.remote is not None:
                    error = socket_error(event.errno, event.destination, event.destination_port)
                    self._call(self._protocol.error_received, error)
            else:
                source = unpack_address(event.source, event.source_port)
                self._call(self._protocol.datagram_received, event.data, source)

    def _call(self, method: Callable[..., object], *arguments: object) -> None:
        try:
            method(*arguments)
        except Exception as error:
            context = {"transport": self, "protocol": self._protocol, "exception": error}
            self._loop.call_exception_handler({"message": f"{method!r} failed", **context})
