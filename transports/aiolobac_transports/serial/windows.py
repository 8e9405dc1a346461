"""A COM port. pyserial opens it, a thread waits for its octets, and writes are overlapped.

pyserial-asyncio is not used here, because on Windows it polls the port every 0.5 ms. No event loop
on Windows has a public way to wait for a COM port.
"""
# ruff: noqa: E402

import sys

assert sys.platform == "win32"

import _winapi
import asyncio
import ctypes
import threading
from collections import deque
from contextlib import suppress
from typing import Any

import serial
import serial.rs485
from serial import win32

from aiolobac.link.transport import PortError, PortRequest
from aiolobac_transports.serial import errors

MAX_READS_AHEAD = 256
"""Reads that may wait for a loop that is blocked. After that the driver's buffer fills."""
T_CANCEL = 1.0
_ERROR_IO_INCOMPLETE = 996
_RTS_CONTROL_TOGGLE = 3


def open_transport(
    path: str, request: PortRequest, protocol: asyncio.Protocol
) -> asyncio.Transport:
    port = _ComPort(baudrate=request.baud)
    port.port = path
    port.rts = request.keep_rts  # before opening, or pyserial raises it
    if request.rs485 == "rts-low":
        raise errors.no_rs485(path, "Windows has only 'rts-high'")
    try:
        port.open()
    except (OSError, ValueError) as error:
        raise _explain(path, request, error) from error
    try:
        errors.check_baud(path, request.baud, port.state().BaudRate)
        if request.rs485 is not None:
            port.enable_rs485()
        return _ComTransport(port, protocol)
    except BaseException:
        port.close()
        raise


class _ComPort(serial.Serial):
    """Restores the line's settings on closing."""

    _port_handle: int
    _found: Any = None

    @property
    def handle(self) -> int:
        return self._port_handle

    def state(self) -> Any:
        state = win32.DCB()
        win32.GetCommState(self.handle, ctypes.byref(state))
        return state

    def enable_rs485(self) -> None:
        try:
            self.rs485_mode = serial.rs485.RS485Settings()
        except OSError as error:
            raise errors.no_rs485(str(self.port), error) from error
        if self.state().fRtsControl != _RTS_CONTROL_TOGGLE:
            raise errors.no_rs485(str(self.port), "it stays off")

    def _reconfigure_port(self) -> None:
        if self._found is None:
            self._found = self.state()
        super()._reconfigure_port()  # type: ignore[misc]

    def _close(self) -> None:
        if self._found is not None and self._found.BaudRate:
            self._found.fRtsControl = self.state().fRtsControl  # or RTS might rise
            win32.SetCommState(self.handle, ctypes.byref(self._found))
        super()._close()  # type: ignore[misc]


class _ComTransport(asyncio.Transport):
    def __init__(self, port: _ComPort, protocol: asyncio.Protocol) -> None:
        super().__init__()
        self._loop = asyncio.get_running_loop()
        self._port = port
        self._protocol = protocol
        self._writes: deque[tuple[_winapi.Overlapped, int]] = deque()
        """Unfinished writes. The MAC bounds them by watching `get_write_buffer_size`."""
        self._room = threading.Semaphore(MAX_READS_AHEAD)
        self._closing = False
        self._reader = threading.Thread(target=self._read, name=f"read {port.port}", daemon=True)
        self._loop.call_soon(protocol.connection_made, self)
        self._reader.start()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._closing:
            return
        try:
            # pyserial would use one OVERLAPPED for all writes, and free a buffer that is in use.
            write, _ = _winapi.WriteFile(self._port.handle, bytes(data), overlapped=True)
        except OSError as error:
            self._end(error)
            return
        self._writes.append((write, len(data)))
        self._forget_finished_writes()

    def get_write_buffer_size(self) -> int:
        """The octets that wait behind the write that is in progress."""
        self._forget_finished_writes()
        return sum(size for _, size in self._writes) - self._writes[0][1] if self._writes else 0

    def is_closing(self) -> bool:
        return self._closing

    def abort(self) -> None:
        self._end(None)

    close = abort

    def _forget_finished_writes(self) -> None:
        try:
            while self._writes:
                if self._writes[0][0].GetOverlappedResult(False)[1] == _ERROR_IO_INCOMPLETE:
                    return
                self._writes.popleft()
        except OSError as error:
            self._end(error)

    def _read(self) -> None:
        """Runs in the thread, which sleeps in the driver until an octet arrives."""
        port, post = self._port, self._loop.call_soon_threadsafe
        with suppress(RuntimeError):  # the loop was closed with the port open
            try:
                while self._room.acquire() and not self._closing:
                    if not (first := port.read(1)):  # cancelled, by us or by the driver
                        raise OSError("the device is gone")
                    post(self._deliver, first + port.read(port.in_waiting))
            except OSError as error:
                if not self._closing:
                    post(self._end, error)

    def _deliver(self, data: bytes) -> None:
        if not self._closing:
            self._protocol.data_received(data)
            self._room.release()

    def _end(self, cause: Exception | None) -> None:
        if self._closing:
            return
        self._closing = True
        self._room.release()
        for write, _ in self._writes:
            with suppress(OSError):
                write.cancel()
        for _ in range(int(T_CANCEL / 0.01)):  # the thread may be just about to begin a read
            self._port.cancel_read()
            self._reader.join(0.01)
            if not self._reader.is_alive():
                break
        self._port.reset_output_buffer()
        self._port.close()
        self._writes.clear()
        self._loop.call_soon(self._protocol.connection_lost, cause)


def _explain(path: str, request: PortRequest, error: Exception) -> PortError:
    # pyserial keeps only the name of the cause. Windows reports a busy port as forbidden.
    if "FileNotFoundError" in str(error):
        return errors.missing(path)
    if "PermissionError" in str(error):
        return PortError(f"{path} is in use by this program or another")
    if "Cannot configure port" in str(error):
        return errors.no_such_baud(path, request.baud, "its driver refuses the settings")
    return errors.no_serial_port(path, error)
