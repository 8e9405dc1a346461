"""Carries the octets of a POSIX port. Reading and writing lie on the token's path."""

import asyncio
import os
import sys

from aiolobac.link.transport import PortRequest
from aiolobac_transports.serial.tty import Tty

assert sys.platform != "win32"

_READ_SIZE = 4096


def open_transport(
    path: str, request: PortRequest, protocol: asyncio.Protocol
) -> asyncio.Transport:
    tty = Tty(path, request)
    try:
        return _TtyTransport(tty, protocol)
    except BaseException:
        tty.close()
        raise


class _TtyTransport(asyncio.Transport):
    """Writes at once, and closes without waiting for a port that takes nothing."""

    def __init__(self, tty: Tty, protocol: asyncio.Protocol) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._tty = tty
        self._fd = tty.fd
        self._protocol = protocol
        self._unsent = bytearray()
        """Bounded by the writer, which watches `get_write_buffer_size`."""
        self._closing = False
        self._loop.add_reader(self._fd, self._read)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._closing:
            return
        if self._unsent:
            self._unsent += data
        elif (written := self._write(data)) < len(data) and not self._closing:
            self._unsent += data[written:]
            self._loop.add_writer(self._fd, self._write_rest)

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def is_closing(self) -> bool:
        return self._closing

    def abort(self) -> None:
        self._end(None)

    close = abort  # octets that left late would collide with whoever has the token by then

    def _read(self) -> None:
        try:
            data = os.read(self._fd, _READ_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            self._end(error)
            return
        if data:
            self._protocol.data_received(data)
        else:
            self._end(OSError("the device is gone"))

    def _write(self, data: bytes | bytearray | memoryview) -> int:
        try:
            return os.write(self._fd, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            self._end(error)
            return 0

    def _write_rest(self) -> None:
        del self._unsent[: self._write(self._unsent)]
        if not self._unsent and not self._closing:
            self._loop.remove_writer(self._fd)

    def _end(self, cause: Exception | None) -> None:
        if self._closing:
            return
        self._closing = True
        self._unsent.clear()
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._tty.close()
        self._loop.call_soon(self._protocol.connection_lost, cause)
