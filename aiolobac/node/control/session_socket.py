"""The connection between a node and a program that is attached to it, at either end."""

import asyncio
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakValueDictionary

from pydantic_core import to_json

from aiolobac.node.control.protocol import BadMessage

MAX_LINE = 128 * 1024
"""Room for the largest datagram in base64."""
_READ_SIZE = 256 * 1024
_MESSAGES_PER_TURN = 32  # so that a flood leaves the rest of the program its share of the loop

_M = TypeVar("_M")


class SessionSocket(Generic[_M]):
    """Sends and receives lines of JSON without ever blocking, except in `wait_for`."""

    in_this_process: ClassVar["WeakValueDictionary[str, SessionSocket[Any]]"] = (
        WeakValueDictionary()
    )
    """The nodes' ends, by the name of their session."""

    def __init__(
        self,
        sock: socket.socket,
        decode: Callable[[bytes], _M],
        handle: Callable[[_M], None],
        on_end: Callable[[Exception | None], None],
        *,
        max_line: int = MAX_LINE,
        finish_input: bool = False,
    ) -> None:
        """`on_end` is called once: with None if the other end has closed, or else with the error.

        `finish_input` says whether messages are still handled after their sender has gone.
        """
        self._sock, self._decode, self._handle, self._on_end = sock, decode, handle, on_end
        self._max_line, self._finish_input = max_line, finish_input
        self.loop = asyncio.get_running_loop()
        self._partial, self._unsent = b"", bytearray()
        self._inbox: deque[_M] = deque()
        self._next_turn: asyncio.Handle | None = None
        self._at_eof = self.closed = False
        self.peer: SessionSocket[Any] | None = None
        """The other end, if it runs on this event loop."""
        self.loop.add_reader(sock, self.run)

    @property
    def unsent(self) -> int:
        """Octets that the other end has had no room for yet."""
        return len(self._unsent)

    @property
    def clock_offset(self) -> float:
        """Add this to the loop's time to get a time that the other end understands."""
        return 0 if self.peer else time.monotonic() - self.loop.time()

    def send(self, **fields: object) -> None:
        if not self.closed:
            was_idle = not self._unsent
            # Several times quicker than `json`, and an answer has a millisecond to catch the token.
            self._unsent += to_json(fields) + b"\n"
            if was_idle:
                self._write()
                if self._unsent:
                    self.loop.add_writer(self._sock, self._writable)

    def feed(self, octets: bytes) -> None:
        """Take input. It is handled on a later turn of the loop."""
        octets = self._partial + octets
        *lines, self._partial = pieces = octets.split(b"\n")
        if len(octets) > self._max_line and max(map(len, pieces)) > self._max_line:
            raise BadMessage(f"a message may have {self._max_line} octets at most")
        self._inbox.extend(map(self._decode, lines))

    def run(self) -> None:
        """Read, and handle some of the messages that have come."""
        if self._next_turn is not None:
            self._next_turn.cancel()
            self._next_turn = None
        try:
            if not self._inbox:
                self._read()
            for _ in range(_MESSAGES_PER_TURN):
                if not self._inbox:
                    break
                self._handle(self._inbox.popleft())
        except Exception as error:
            self.end(error)
        if self._inbox:
            self.run_soon()
        elif self._at_eof:
            self.end(None)

    def run_soon(self) -> None:
        if self._next_turn is None and not self.closed:
            self._next_turn = self.loop.call_soon(self.run)

    def wait_for(self, is_answer: Callable[[_M], bool], timeout: float) -> _M | None:
        """Block until that message comes. None if the time is up, or the connection has ended.

        Other messages stay in their order, and are handled on a later turn of the loop.
        """
        deadline, poll = time.monotonic() + timeout, select.poll()
        while not (self.closed or self._at_eof) and (left := deadline - time.monotonic()) > 0:
            if self._unsent:
                self._write()
            if self.peer is not None:  # it cannot run by itself while we block
                self.peer._write()
                self.peer.run()
            poll.register(self._sock, select.POLLIN | (select.POLLOUT if self._unsent else 0))
            poll.poll(0 if self.peer else 1000 * left)
            known = len(self._inbox)
            self._read()
            self.run_soon()
            for index in range(known, len(self._inbox)):
                if is_answer(answer := self._inbox[index]):
                    del self._inbox[index]
                    return answer
        while self._at_eof and not self.closed:
            self.run()
        return None

    def end(self, error: Exception | None) -> None:
        if not self.closed:
            try:
                self._on_end(error)
            finally:
                self.close()

    def close(self) -> None:
        """Stop using the socket, whose owner then closes it."""
        if not self.closed:
            self.closed = True
            self._inbox.clear()
            self._unsent.clear()
            self.loop.remove_reader(self._sock)
            self.loop.remove_writer(self._sock)

    def _read(self) -> None:
        """The node reads to the end, so that it knows of a withdrawal or close before it acts."""
        room = _READ_SIZE
        while room > 0 and not (self.closed or self._at_eof):
            try:
                octets = self._sock.recv(min(room, 64 * 1024))
            except BlockingIOError:
                return
            except OSError:
                octets = b""
            self._at_eof, room = not octets, room - len(octets)
            self.feed(octets)
            if self._finish_input:
                break
        if self._at_eof and not self._finish_input:
            self._inbox.clear()

    def _write(self) -> None:
        try:
            if self._unsent:
                del self._unsent[: self._sock.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # the other end has gone, which `_read` finds out too
            self._unsent.clear()

    def _writable(self) -> None:
        self._write()
        if not self._unsent:
            self.loop.remove_writer(self._sock)
