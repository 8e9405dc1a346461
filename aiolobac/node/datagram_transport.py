"""An `asyncio.DatagramTransport` on a node, so that existing protocols run unchanged."""

import asyncio
import errno
from collections.abc import Callable
from functools import partial
from typing import Any

from aiolobac.base.backlog import Ticket
from aiolobac.base.errors import ClosedError
from aiolobac.base.inet import UDP_HEADER_SIZE
from aiolobac.ipv6.addressing import UNSPECIFIED
from aiolobac.ipv6.events import DatagramFailed
from aiolobac.link.senders import Send
from aiolobac.node.driver import Driver
from aiolobac.node.endpoint import BoundPort, Data
from aiolobac.node.sockaddr import Address, pack_remote, socket_error, unpack_address

HIGH_WATER = 64 * 1024
MAX_BUFFER = 1024 * 1024
MAX_BUFFERED_DATAGRAMS = 16384


class NodeDatagramTransport(asyncio.DatagramTransport):
    def __init__(
        self, driver: Driver, local: Address, remote: Address | None, receive_queue: int
    ) -> None:
        super().__init__()
        self._driver, self._loop = driver, driver.loop
        self._protocol: Any = None
        self._buffered = self._buffered_datagrams = 0
        self._low_water, self._high_water = HIGH_WATER // 4, HIGH_WATER
        self._writing_paused = self._reading_paused = False
        self._closing = self._lost = self._attention_due = False
        self._port = BoundPort(driver, local, remote, receive_queue, self._wake)
        binding = self._port.binding
        host = binding.address
        if binding.remote is not None and host == UNSPECIFIED:
            try:
                host = driver.stack.source_for(binding.remote[0])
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
                self._count_drop("closed_unsent")
                return
            send = self._port.prepare(Ticket(), data, remote)
            if not self._driver.link.senders.try_send(send):
                self._buffer(send, memoryview(data).nbytes + UDP_HEADER_SIZE)
        except OSError as error:
            self._protocol.error_received(error)

    def is_closing(self) -> bool:
        return self._closing or self._port.failure is not None

    def close(self) -> None:
        """Stop reading, send what is buffered, and then call `connection_lost`."""
        self._closing = True
        if not self._buffered:
            self._port.close()

    def abort(self) -> None:
        self._closing = True
        self._port.close()

    def is_reading(self) -> bool:
        return not (self._reading_paused or self.is_closing())

    def pause_reading(self) -> None:
        self._reading_paused = True

    def resume_reading(self) -> None:
        self._reading_paused = False
        self._wake()

    def get_write_buffer_size(self) -> int:
        return self._buffered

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

    def _buffer(self, send: Send, size: int) -> None:
        if self._buffered >= MAX_BUFFER or self._buffered_datagrams >= MAX_BUFFERED_DATAGRAMS:
            self._count_drop("udp_send_buffer_full")
            raise OSError(errno.ENOBUFS, "the send buffer is full; heed pause_writing")
        self._buffered += size
        self._buffered_datagrams += 1
        send.finished = partial(self._sent, size)
        self._driver.link.senders.add(send)
        self._pause_if_full()

    def _sent(self, size: int, error: Exception | None) -> None:
        self._buffered -= size
        self._buffered_datagrams -= 1
        if error is not None:
            self._loop.call_soon(self._send_failed, error)
        self._wake()

    def _send_failed(self, error: Exception) -> None:
        if self._port.failure is None:
            self._protocol.error_received(error)

    def _pause_if_full(self) -> None:
        # Whatever the limits, the protocol is warned well before the buffer refuses a datagram.
        full = self._buffered > min(self._high_water, MAX_BUFFER // 2)
        if not self._writing_paused and (
            full or self._buffered_datagrams > MAX_BUFFERED_DATAGRAMS // 2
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
        if self._closing and not self._buffered:
            self._port.close()
        if (cause := self._port.failure) is not None:
            self._lost = True
            self._protocol.connection_lost(None if isinstance(cause, ClosedError) else cause)
        elif self._writing_paused and self._has_drained():
            self._writing_paused = False
            self._call(self._protocol.resume_writing)

    def _has_drained(self) -> bool:
        few = self._buffered_datagrams <= MAX_BUFFERED_DATAGRAMS // 8
        return few and self._buffered <= min(self._low_water, MAX_BUFFER // 4)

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

    def _count_drop(self, reason: str) -> None:
        self._driver.stack.interface.drops[reason] += 1
