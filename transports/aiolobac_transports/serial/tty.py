"""Opens a POSIX port for ourselves alone, and leaves it as it was found."""

import errno
import fcntl
import os
import sys
import termios
from array import array
from contextlib import suppress

from aiolobac.link.transport import PortError, PortRequest
from aiolobac_transports.serial import holders, linux, refusals

assert sys.platform != "win32"

_ERRORS = (OSError, termios.error)
_CFLAG, _LFLAG, _CC = 2, 3, 6


class Tty:
    """An open port: raw, 8N1, without flow control, and not blocking."""

    def __init__(self, path: str, request: PortRequest) -> None:
        self._path = path
        # Before opening, which would raise RTS under the holder's feet.
        if holder := holders.find(path):
            raise PortError(f"{path} is in use by {holder}")
        try:
            self.fd = os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        except (OSError, ValueError) as error:
            raise _explain(path, error) from error
        try:
            self._settle_rts(request)
            fcntl.flock(self.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._found = termios.tcgetattr(self.fd)
            self._found_exactly = linux.get_termios2(self.fd)
            self._is_pty = os.ttyname(self.fd).startswith("/dev/pts/")
        except _ERRORS as error:
            os.close(self.fd)
            raise _explain(path, error) from error
        try:
            self._configure(request)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(*_ERRORS):  # the device may be gone
            termios.tcflush(self.fd, termios.TCOFLUSH)  # or closing would wait for them to leave
            self._restore()
            fcntl.ioctl(self.fd, termios.TIOCNXCL)
        with suppress(OSError):
            os.close(self.fd)

    def _configure(self, request: PortRequest) -> None:
        try:
            if request.rs485 is not None:
                linux.enable_rs485(self.fd, self._path, request.rs485)
            self._set_line(request.baud)
            self._settle_rts(request)  # leaving the speed B0 raises it again
            if not self._is_pty:  # where the flag would outlive a process that is killed
                fcntl.ioctl(self.fd, termios.TIOCEXCL)
            linux.request_low_latency(self.fd, self._path)
            termios.tcflush(self.fd, termios.TCIFLUSH)
        except PortError:
            raise
        except _ERRORS as error:
            raise _explain(self._path, error) from error

    def _settle_rts(self, request: PortRequest) -> None:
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
        cflag = termios.CS8 | termios.CREAD | termios.CLOCAL | self._found[_CFLAG] & termios.HUPCL
        cc = list(self._found[_CC])
        cc[termios.VMIN], cc[termios.VTIME] = 1, 0  # so that an empty read means a hang-up
        try:
            termios.tcsetattr(self.fd, termios.TCSANOW, [0, 0, cflag, 0, speed, speed, cc])
            if constant is None:
                linux.set_baud(self.fd, baud)
        except _ERRORS as error:
            raise refusals.no_such_baud(self._path, baud, error.args[-1]) from error
        refusals.check_baud(self._path, baud, linux.true_baud(self.fd) or baud)

    def _restore(self) -> None:
        # Echo stays off: until the port is closed, it would repeat the trunk onto the trunk.
        keep = -1 if self._is_pty else ~(termios.ECHO | termios.ECHONL)
        if self._found_exactly is not None:
            self._found_exactly[_LFLAG] &= keep
            linux.set_termios2(self.fd, self._found_exactly)
        else:
            self._found[_LFLAG] &= keep
            termios.tcsetattr(self.fd, termios.TCSANOW, self._found)


def _explain(path: str, error: Exception) -> PortError:
    number = error.args[0]
    if number == errno.ENOENT:
        return refusals.missing(path)
    if number in (errno.EAGAIN, errno.EBUSY):
        return PortError(f"{path} is in use by {holders.find(path, locked=True)}")
    if number in (errno.EACCES, errno.EPERM):
        return PortError(f"no permission to open {path}{_group_advice(path)}")
    return refusals.no_serial_port(path, error.args[-1])


def _group_advice(path: str) -> str:
    import grp

    with suppress(OSError, KeyError):
        group = grp.getgrgid(os.stat(path).st_gid).gr_name  # noqa: PTH116
        return f"; join its group with 'sudo usermod -aG {group} $USER', and log in again"
    return ""
