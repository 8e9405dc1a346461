"""A local serial port: a device path, or `serial://` and one.

pyserial-asyncio is no longer maintained, so only this module knows of it.
"""

import asyncio
import errno
import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import serial
import serial.rs485
from serial_asyncio import SerialTransport

from aiolobac.link.transport import Connector, PortError, PortRequest

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import grp
    import termios

    _PORT_ERRORS = (OSError, ValueError, termios.error)

logger = logging.getLogger("aiolobac.serial")

SYSFS_TTY = Path("/sys/class/tty")
_READ_SIZE = 4096
_warned_of_latency: set[str] = set()  # one entry for each slow port that was opened


class SerialConnector(Connector):
    async def connect(self, request: PortRequest, protocol: Any) -> asyncio.BaseTransport:
        path = request.url.split("://", 1)[-1]
        try:
            port = _Serial(path, request.baud, timeout=0, write_timeout=0, exclusive=True)
        except _PORT_ERRORS as error:
            raise PortError(_explain(path, error)) from error
        try:
            if request.rs485 is not None:
                _enable_rs485(port, path, rts_level=request.rs485 == "rts-high")
            _request_low_latency(port, path)
            transport: asyncio.Transport = _Transport(asyncio.get_running_loop(), protocol, port)
        except BaseException:
            port.close()
            raise
        try:
            await asyncio.sleep(0)  # for `connection_made`
        except asyncio.CancelledError:
            transport.abort()
            raise
        return transport


class _Serial(serial.Serial):
    def _update_rts_state(self) -> None:
        """Leave RTS to the driver. pyserial raises it at every open, which can jam the bus."""


class _Transport(SerialTransport):  # type: ignore[misc]
    """Writes at once, where the base waits for a turn of the loop, and closes without blocking."""

    def abort(self) -> None:
        self._abort(None)

    def _abort(self, exc: Exception | None) -> None:
        if not self.is_closing():
            super()._abort(exc)

    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        self._abort(exc)  # the protocol reports it; the base would also log a traceback

    def _call_connection_lost(self, exc: Exception | None) -> None:
        # The base drains the port first, which blocks for ever if nothing takes the octets.
        with suppress(*_PORT_ERRORS):
            self._serial.reset_output_buffer()
        with suppress(*_PORT_ERRORS):
            self._serial.close()
        self._write_buffer.clear()
        self._protocol.connection_lost(exc)

    def write(self, data: bytes) -> None:
        if self.is_closing():
            return
        self._write_buffer.append(data)
        if len(self._write_buffer) == 1:
            self._write_ready()

    def _write_ready(self) -> None:
        data = b"".join(self._write_buffer)
        try:
            if sys.platform == "win32":
                written = self._serial.write(data)
            else:  # pyserial's own write spins on EAGAIN
                written = os.write(self._serial.fd, data)
        except BlockingIOError:
            written = 0
        except OSError as error:
            self._abort(error)
            return
        if written < len(data):
            self._write_buffer[:] = [data[written:]]
            self._ensure_writer()
        else:
            self._write_buffer.clear()
            self._remove_writer()

    if sys.platform != "win32":

        def _read_ready(self) -> None:
            try:
                data = os.read(self._serial.fd, _READ_SIZE)  # pyserial would select once more
            except BlockingIOError:
                return
            except OSError as error:
                self._abort(error)
                return
            if data:
                self._protocol.data_received(data)
            else:
                self._abort(OSError("the device is gone, or another program is reading it"))


def _enable_rs485(port: serial.Serial, path: str, *, rts_level: bool) -> None:
    """Have the driver switch the transmitter. Python is far too slow to do that itself."""
    try:
        port.rs485_mode = serial.rs485.RS485Settings(
            rts_level_for_tx=rts_level, rts_level_for_rx=not rts_level
        )
    except (*_PORT_ERRORS, NotImplementedError) as error:
        raise PortError(
            f"the driver of {path} refuses RS-485 mode ({error}); leave out rs485 if the "
            f"adapter switches its transmitter by itself"
        ) from error


def _request_low_latency(port: serial.Serial, path: str) -> None:
    """FTDI chips hold short reads for 16 ms, which is longer than a token can wait."""
    if sys.platform != "linux":
        return
    with suppress(*_PORT_ERRORS):  # ptys and many drivers have no such thing
        port.set_low_latency_mode(True)
    timer = SYSFS_TTY / Path(path).resolve().name / "device" / "latency_timer"
    with suppress(OSError, ValueError):
        if (milliseconds := int(timer.read_text())) > 2 and path not in _warned_of_latency:
            _warned_of_latency.add(path)
            logger.warning(
                "%s holds received octets for %d ms, so tokens will be answered late; "
                "as root, run: echo 1 > %s",
                path,
                milliseconds,
                timer,
            )


def _explain(path: str, error: Exception) -> str:
    number = getattr(error, "errno", None)
    # On Windows, pyserial leaves only the cause's name, and a held port counts as forbidden.
    if number == errno.ENOENT or "FileNotFoundError" in str(error):
        from serial.tools.list_ports import comports

        present = ", ".join(sorted(port.device for port in comports())) or "none"
        return f"there is no port {path}; serial ports present: {present}"
    if number in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
        return f"{path} is in use by another process"
    if number in (errno.EACCES, errno.EPERM):
        return f"no permission to open {path}{_group_advice(path)}"
    return f"cannot open {path} as a serial port: {error}"


def _group_advice(path: str) -> str:
    if sys.platform != "win32":
        with suppress(OSError, KeyError):
            group = grp.getgrgid(Path(path).stat().st_gid).gr_name
            return f"; join its group with 'sudo usermod -aG {group} $USER', and log in again"
    return ""
