"""The ioctls that only Linux has. Elsewhere they fail, as if the driver did not have them."""
# ruff: noqa: PTH119, PTH123

import errno
import fcntl
import logging
import os
import sys
from array import array
from contextlib import suppress
from typing import NamedTuple

from aiolobac.link.transport import PortError
from aiolobac_transports.serial import errors

assert sys.platform != "win32"

logger = logging.getLogger("aiolobac.serial")

SYSFS_TTY = "/sys/class/tty"


class Abi(NamedTuple):
    """What differs between processors. The defaults are those of x86, Arm and RISC-V."""

    get_termios: int = 0x802C542A  # TCGETS2
    set_termios: int = 0x402C542B
    termios_words: int = 11
    """The size of `struct termios2`. Its last two words are the input and the output speed."""
    cbaud: int = 0x100F
    bother: int = 0x1000
    get_serial: int = 0x541E  # TIOCGSERIAL
    set_serial: int = 0x541F
    get_rs485: int = 0x542E  # TIOCGRS485
    set_rs485: int = 0x542F


def abi_of(machine: str) -> Abi:
    """The numbers from the kernel's headers, for a machine as `uname -m` names it."""
    if machine.startswith("mips"):
        serial = {"get_serial": 0x5484, "set_serial": 0x5485}
        return Abi(0x4030542A, 0x8030542B, 12, get_rs485=0x4020542E, set_rs485=0xC020542F, **serial)
    if machine.startswith("ppc"):  # it has no termios2, since its termios holds the speeds
        return Abi(0x402C7413, 0x802C7414, cbaud=0xFF, bother=0x1F)
    return Abi()


_MACHINE = os.uname().machine
_ABI = abi_of(_MACHINE)
_UNKNOWN_MACHINES = "alpha", "parisc", "sparc"
_CFLAG, _ISPEED, _OSPEED = 2, -2, -1

_TYPE, _FLAGS, _BAUD_BASE, _SERIAL_WORDS = 0, 4, 7, 32
_ASYNC_LOW_LATENCY = 0x2000
_PC_UARTS, _PC_BAUD_BASE = range(1, 5), 115200  # the 8250, 16450, 16550 and 16550A

_RS485_WORDS = 8
_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND, _RX_DURING_TX = 1, 2, 4, 16
_MODE = _ENABLED | _RTS_ON_SEND | _RTS_AFTER_SEND

_warned_of_latency: set[str] = set()  # one entry for each slow port that was opened


def get_termios2(fd: int) -> "array[int] | None":
    """The port's settings with its rate as a number, which `tcgetattr` may lose."""
    with suppress(OSError):
        return _get(fd, _ABI.get_termios, _ABI.termios_words)
    return None


def set_termios2(fd: int, settings: "array[int]") -> None:
    fcntl.ioctl(fd, _ABI.set_termios, settings)


def get_baud(fd: int) -> int | None:
    settings = get_termios2(fd)
    return None if settings is None else settings[_OSPEED]


def set_baud(fd: int, baud: int) -> None:
    settings = _get(fd, _ABI.get_termios, _ABI.termios_words)
    settings[_CFLAG] = settings[_CFLAG] & ~(_ABI.cbaud | _ABI.cbaud << 16) | _ABI.bother
    settings[_ISPEED] = settings[_OSPEED] = baud
    set_termios2(fd, settings)


def true_baud(fd: int) -> int | None:
    """The rate on the wire. A PC's UART divides by whole numbers, and its driver hides that."""
    baud = get_baud(fd)
    with suppress(OSError):
        serial = _get(fd, _ABI.get_serial, _SERIAL_WORDS)
        if baud and serial[_TYPE] in _PC_UARTS and serial[_BAUD_BASE] == _PC_BAUD_BASE:
            return _PC_BAUD_BASE // max(1, (_PC_BAUD_BASE + baud // 2) // baud)
    return baud


def is_in_rs485_mode(fd: int) -> bool:
    """A device tree or an earlier program may have turned it on."""
    with suppress(OSError):
        return bool(_get(fd, _ABI.get_rs485, _RS485_WORDS)[0] & _ENABLED)
    return False


def enable_rs485(fd: int, path: str, mode: str) -> None:
    """Have the driver switch the transmitter. Python is far too slow to do that itself.

    Closing leaves the mode on, since it is what holds the transmitter off.
    """
    wanted = _ENABLED | (_RTS_ON_SEND if mode == "rts-high" else _RTS_AFTER_SEND)
    try:
        found = _get(fd, _ABI.get_rs485, _RS485_WORDS)
        settings = found[:]
        settings[0] = found[0] & ~(_MODE | _RX_DURING_TX) | wanted
        fcntl.ioctl(fd, _ABI.set_rs485, settings)
        # The kernel replaces what the driver cannot do, and reports success.
        actual = _get(fd, _ABI.get_rs485, _RS485_WORDS)[0] & _MODE
    except OSError as error:
        raise errors.no_rs485(path, error.strerror) from error
    if actual == wanted:
        return
    with suppress(OSError):
        fcntl.ioctl(fd, _ABI.set_rs485, found)
    if not actual & _ENABLED:
        raise errors.no_rs485(path, "it stays off")
    raise PortError(
        f"the driver of {path} changes the polarity of RS-485 mode, so with rs485={mode!r} the "
        f"transmitter would be on while the others send"
    )


def request_low_latency(fd: int, path: str) -> None:
    """FTDI chips hold short reads for 16 ms, which is longer than a token can wait."""
    with suppress(OSError):  # ptys and many drivers have no such thing
        serial = _get(fd, _ABI.get_serial, _SERIAL_WORDS)
        serial[_FLAGS] |= _ASYNC_LOW_LATENCY
        fcntl.ioctl(fd, _ABI.set_serial, serial)
    timer = f"{SYSFS_TTY}/{os.path.basename(os.path.realpath(path))}/device/latency_timer"
    with suppress(OSError, ValueError), open(timer, "rb") as file:
        if (milliseconds := int(file.read())) > 2 and path not in _warned_of_latency:
            _warned_of_latency.add(path)
            logger.warning(
                "%s holds received octets for %d ms, so tokens will be answered late; "
                "as root, run: echo 1 > %s",
                path,
                milliseconds,
                timer,
            )


def _get(fd: int, request: int, words: int) -> "array[int]":
    if sys.platform != "linux":
        raise OSError(errno.ENOTTY, "only Linux has it")
    if _MACHINE.startswith(_UNKNOWN_MACHINES):
        raise OSError(errno.ENOTTY, f"aiolobac does not know the ioctl numbers of {_MACHINE}")
    buffer = array("I", [0] * words)
    fcntl.ioctl(fd, request, buffer)
    return buffer
