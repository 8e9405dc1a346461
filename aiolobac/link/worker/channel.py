"""The socket between a node and its worker process."""

import asyncio
import pickle
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from aiolobac.link.transport import Connector
from aiolobac.link.worker.messages import MacConfig, flatten, restore

_LENGTH = struct.Struct("=I")


@dataclass(frozen=True, slots=True)
class Start:
    """The first message to a worker, which answers with `Started` or `Failed`."""

    connector: Connector
    config: MacConfig


@dataclass(frozen=True, slots=True)
class Started:
    """The port is open."""


@dataclass(frozen=True, slots=True)
class Stop:
    """The last message to a worker, which leaves the bus and exits."""


@dataclass(frozen=True, slots=True)
class Logged:
    """A log record from the worker, most likely from its transport."""

    logger: str
    level: int
    message: str


class Channel(asyncio.BufferedProtocol):
    """Carries pickled objects, which is safe because only our own child has the other end."""

    def __init__(self, handle: Callable[[Any], None], on_close: Callable[[], None]) -> None:
        self._handle, self._on_close = handle, on_close
        self._unread = bytearray()
        self._buffer = memoryview(bytearray(16384))  # asyncio would allocate 256 KiB a read
        self._transport: asyncio.Transport | None = None
        self.closed = asyncio.Event()

    @property
    def unsent(self) -> int:
        """Octets that the other process has not yet made room for."""
        return 0 if self._transport is None else self._transport.get_write_buffer_size()

    def send(self, message: object) -> None:
        if self._transport is not None and not self._transport.is_closing():
            body = pickle.dumps(flatten(message), pickle.HIGHEST_PROTOCOL)
            self._transport.write(_LENGTH.pack(len(body)) + body)

    def close(self) -> None:
        if self._transport is not None:
            self._transport.close()

    def abort(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        unread = self._unread
        unread += self._buffer[:nbytes]
        while len(unread) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(unread)[0]
            if len(unread) < end:
                return
            body = unread[_LENGTH.size : end]
            del unread[:end]
            self._handle(restore(pickle.loads(body)))

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()
        self._on_close()
