"""A POSIX port: `Tty` opens it, and pyserial-asyncio's transport carries its octets.

We do not open it with pyserial's `Serial`, which raises RTS, does not restore the port's settings,
and cannot set 76800 bit/s with glibc 2.42.
"""

import asyncio
import errno
import fcntl
import os
import sys
import termios
from array import array
from collections.abc import Callable
from contextlib import suppress

from serial import SerialException
from serial_asyncio import SerialTransport

from aiolobac.link.transport import PortError, PortRequest
from aiolobac_transports.serial import errors, holders, linux

assert sys.platform != "win32"

_ERRORS = (OSError, termios.error)
_CFLAG, _LFLAG, _CC = 2, 3, 6
_KERNEL_BUFFER_SIZE = 4096


def open_transport(
    path: str, request: PortRequest, protocol: asyncio.Protocol
) -> asyncio.Transport:
    return _TtyTransport(Tty(path, request), protocol)


class _TtyTransport(SerialTransport):  # type: ignore[misc]
    """Differs from the library's transport in two ways: it writes at once, and closes at once."""

    def __init__(self, tty: "Tty", protocol: asyncio.Protocol) -> None:
        super().__init__(asyncio.get_running_loop(), protocol, tty)
        self._tty = tty
        # After a read error, the library would still wait for its unsent octets to leave.
        tty.on_read_error = self.flush

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """The library writes on the loop's next turn, but the MAC times a frame from this call."""
        written = 0
        if not (self.is_closing() or self.get_write_buffer_size()):
            try:  # noqa: SIM105 (`suppress` is slower, and every token passes here)
                written = self._tty.write(data)
            except SerialException:
                pass  # the library tries again, and then reports the error
        if written < len(data):
            super().write(bytes(data[written:]))

    def abort(self) -> None:
        if not self.is_closing():  # a second call would report `connection_lost` twice
            super().abort()
        self._tty.close()

    close = abort  # octets that left late would collide with whoever has the token by then


class Tty:
    """An open port that no other program may use: raw, 8N1, no flow control, not blocking.

    The public methods are those of pyserial's `Serial` that `SerialTransport` calls.
    """

    on_read_error: Callable[[], None]

    def __init__(self, path: str, request: PortRequest) -> None:
        self._path = path
        # Check first, because opening would raise RTS while the other program uses the port.
        if holder := holders.find(path):
            raise PortError(f"{path} is in use by {holder}")
        try:
            self.fd = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        except (OSError, ValueError) as error:
            raise _explain(path, error) from error
        try:
            self._set_rts(request)
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._original = termios.tcgetattr(self.fd)
            self._original_termios2 = linux.get_termios2(self.fd)
            self._is_pty = os.ttyname(self.fd).startswith("/dev/pts/")
        except _ERRORS as error:
            os.close(self.fd)
            raise _explain(path, error) from error
        try:
            self._configure(request)
        except BaseException:
            self.close()
            raise

    def fileno(self) -> int:
        return self.fd

    def read(self, size: int) -> bytes:
        """Return all that has arrived. A part left for later would seem newer than it is."""
        try:
            if data := os.read(self.fd, max(size, _KERNEL_BUFFER_SIZE)):
                return data
            cause = "the device is gone"
        except BlockingIOError:
            return b""
        except OSError as error:
            cause = str(error)
        self.on_read_error()
        raise SerialException(cause)

    def write(self, data: bytes | bytearray | memoryview) -> int:
        try:
            return os.write(self.fd, data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise SerialException(*error.args) from error

    def flush(self) -> None:
        """Do not wait for unsent octets. The library calls this only just before `close`."""

    def close(self) -> None:
        """Restore the port's settings and close it. A second call does nothing."""
        if self.fd < 0:
            return
        with suppress(*_ERRORS):  # the device may be gone
            termios.tcflush(self.fd, termios.TCOFLUSH)  # or closing would wait for them to leave
            self._restore()
            fcntl.ioctl(self.fd, termios.TIOCNXCL)
        with suppress(OSError):
            os.close(self.fd)
        self.fd = -1

    def _configure(self, request: PortRequest) -> None:
        try:
            if request.rs485 is not None:
                linux.enable_rs485(self.fd, self._path, request.rs485)
            self._set_line(request.baud)
            self._set_rts(request)  # leaving the speed B0 raises it again
            if not self._is_pty:  # on a pty, the flag would outlive a killed process
                fcntl.ioctl(self.fd, termios.TIOCEXCL)
            linux.request_low_latency(self.fd, self._path)
            termios.tcflush(self.fd, termios.TCIFLUSH)
        except PortError:
            raise
        except _ERRORS as error:
            raise _explain(self._path, error) from error

    def _set_rts(self, request: PortRequest) -> None:
        """The kernel raises RTS at every opening, which turns on a transmitter keyed by it."""
        if request.rs485 == "rts-low" or linux.is_in_rs485_mode(self.fd):
            return
        with suppress(OSError):  # a pty has no such line
            change = termios.TIOCMBIS if request.keep_rts else termios.TIOCMBIC
            fcntl.ioctl(self.fd, change, array("i", [termios.TIOCM_RTS]))

    def _set_line(self, baud: int) -> None:
        # Linux has no constant for 76800, and glibc 2.42 refuses BOTHER in `tcsetattr`.
        constant = getattr(termios, f"B{baud}", None if sys.platform == "linux" else baud)
        speed = termios.B38400 if constant is None else constant
        cflag = (
            termios.CS8 | termios.CREAD | termios.CLOCAL | self._original[_CFLAG] & termios.HUPCL
        )
        cc = list(self._original[_CC])
        cc[termios.VMIN], cc[termios.VTIME] = 1, 0  # so that an empty read means a hang-up
        try:
            termios.tcsetattr(self.fd, termios.TCSANOW, [0, 0, cflag, 0, speed, speed, cc])
            if constant is None:
                linux.set_baud(self.fd, baud)
        except _ERRORS as error:
            raise errors.no_such_baud(self._path, baud, error.args[-1]) from error
        errors.check_baud(self._path, baud, linux.true_baud(self.fd) or baud)

    def _restore(self) -> None:
        # Echo stays off: until the port is closed, it would repeat the trunk onto the trunk.
        keep = -1 if self._is_pty else ~(termios.ECHO | termios.ECHONL)
        if self._original_termios2 is not None:
            self._original_termios2[_LFLAG] &= keep
            linux.set_termios2(self.fd, self._original_termios2)
        else:
            self._original[_LFLAG] &= keep
            termios.tcsetattr(self.fd, termios.TCSANOW, self._original)


def _explain(path: str, error: Exception) -> PortError:
    number = error.args[0]
    if number == errno.ENOENT:
        return errors.missing(path)
    if number in (errno.EAGAIN, errno.EBUSY):
        return PortError(f"{path} is in use by {holders.find(path, locked=True)}")
    if number in (errno.EACCES, errno.EPERM):
        return PortError(f"no permission to open {path}{_group_advice(path)}")
    return errors.no_serial_port(path, error.args[-1])


def _group_advice(path: str) -> str:
    import grp

    with suppress(OSError, KeyError):
        group = grp.getgrgid(os.stat(path).st_gid).gr_name  # noqa: PTH116
        return f"; join its group with 'sudo usermod -aG {group} $USER', and log in again"
    return ""
