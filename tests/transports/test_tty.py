"""How a port is set up and left. A pty has no RTS or RS-485 mode, so `Driver` stands in for that.

`make test-drivers` checks the same against Linux's own drivers.
"""

import errno
import os
from array import array

import pytest

from aiolobac import PortError, SettingsError
from aiolobac.mstp.timing import BAUD_RATES
from tests.transports.support import open_and_close, opened

fcntl = pytest.importorskip("fcntl")
termios = pytest.importorskip("termios")

TCGETS2, TCSETS2, TIOCGEXCL, BOTHER = 0x802C542A, 0x402C542B, 0x80045440, 0o10000
TIOCGSERIAL, TIOCSSERIAL, TIOCGRS485, TIOCSRS485 = 0x541E, 0x541F, 0x542E, 0x542F
RTS_HIGH, RTS_LOW = 0b011, 0b101


def ask(fd, request, words=11):
    answer = array("I", [0] * words)
    fcntl.ioctl(fd, request, answer)
    return answer


class Driver:
    """A UART's driver, just after the kernel has opened the port."""

    def __init__(self):
        self.real = fcntl.ioctl
        self.rts = [True]
        """Each level that it has had."""
        self.rs485, self.forced_rs485 = 0, None
        self.serial = array("I", [0] * 32)
        self.serial_flags = []
        self.baud = None

    def ioctl(self, fd, request, argument=0):
        if request in (termios.TIOCMBIS, termios.TIOCMBIC):
            assert list(argument) == [termios.TIOCM_RTS]
            if (level := request == termios.TIOCMBIS) != self.rts[-1]:
                self.rts.append(level)
        elif request == TIOCGRS485:
            argument[0] = self.rs485
        elif request == TIOCSRS485:
            forced = argument[0] & 1 and self.forced_rs485 is not None
            self.rs485 = self.forced_rs485 if forced else argument[0]
        elif request == TIOCGSERIAL:
            argument[:] = self.serial
        elif request == TIOCSSERIAL:
            self.serial_flags.append(argument[4])
        else:
            self.real(fd, request, argument)
            if request == TCGETS2 and self.baud:
                argument[10] = self.baud


@pytest.fixture
def driver(monkeypatch):
    driver = Driver()
    monkeypatch.setattr(fcntl, "ioctl", driver.ioctl)
    return driver


@pytest.fixture
def real_port(pty, monkeypatch):
    """A pty that passes for a real port."""
    monkeypatch.setattr(os, "ttyname", lambda fd: "/dev/ttyUSB0")
    return pty


async def test_l2_low_latency_is_requested_at_every_open(pty, driver):
    for _ in range(2):
        await open_and_close(pty.path)
    assert driver.serial_flags == [0x2000] * 2


@pytest.mark.parametrize(("timer", "warnings"), [(None, 0), ("1", 0), ("16", 1)])
async def test_l2_only_a_chip_that_stays_slow_gets_a_warning_and_only_one(
    pty, tmp_path, monkeypatch, caplog, timer, warnings
):
    monkeypatch.setattr("aiolobac_transports.serial.linux.SYSFS_TTY", tmp_path)
    setting = tmp_path / pty.path.resolve().name / "device" / "latency_timer"
    if timer:
        setting.parent.mkdir(parents=True)
        setting.write_text(timer + "\n")
    for _ in range(2):
        await open_and_close(pty.path)
    assert [f"echo 1 > {setting}" in message for message in caplog.messages] == [True] * warnings


@pytest.mark.parametrize("baud", BAUD_RATES)
async def test_l5_every_baud_rate_opens_with_a_libc_that_refuses_bother(pty, monkeypatch, baud):
    def tcsetattr(fd, when, attributes, real=termios.tcsetattr):
        if BOTHER in attributes[4:6]:
            raise termios.error(errno.EINVAL, "Invalid argument")
        real(fd, when, attributes)

    monkeypatch.setattr(termios, "tcsetattr", tcsetattr)
    async with opened(pty.path, baud=baud):
        assert list(ask(pty.fd, TCGETS2)[9:]) == [baud, baud]


@pytest.mark.parametrize(
    ("machine", "words", "get", "set_", "cflag"),
    [  # as printed by a C program, built with each machine's headers of Linux 6.1
        ("riscv64", 11, 0x802C542A, 0x402C542B, 0xEFF0FFF0),
        ("mips64", 12, 0x4030542A, 0x8030542B, 0xEFF0FFF0),
        ("ppc64le", 11, 0x402C7413, 0x802C7414, 0xFF00FF1F),
    ],
)
def test_each_machine_sets_76800_with_its_own_ioctls(monkeypatch, machine, words, get, set_, cflag):
    from aiolobac_transports.serial import linux

    def ioctl(fd, request, settings):
        calls.append((request, len(settings), settings[2], *settings[-2:]))
        settings[2] = 0xFFFFFFFF

    calls = []
    monkeypatch.setattr(linux, "_ABI", linux.abi_of(machine))
    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    linux.set_baud(0, 76800)
    assert calls == [(get, words, 0, 0, 0), (set_, words, cflag, 76800, 76800)]


async def test_a_machine_with_unknown_ioctls_is_named_as_the_cause(pty, monkeypatch):
    monkeypatch.setattr("aiolobac_transports.serial.linux._MACHINE", "sparc64")
    await open_and_close(pty.path, baud=38400)
    with pytest.raises(PortError, match="does not know the ioctl numbers of sparc64"):
        await open_and_close(pty.path, rs485="rts-high")


async def test_a_driver_that_takes_another_rate_is_found_out(pty, driver):
    driver.baud = 76923  # as near as an FTDI chip gets
    await open_and_close(pty.path, baud=76800)
    driver.baud = 9600
    with pytest.raises(PortError, match="cannot run at 76800 bit/s: it would run at 9600"):
        await open_and_close(pty.path, baud=76800)


async def test_a_pcs_uart_has_no_divisor_for_76800(pty, driver):
    driver.serial[0], driver.serial[7] = 4, 115200
    await open_and_close(pty.path, baud=38400)
    with pytest.raises(PortError, match="cannot run at 76800 bit/s: it would run at 57600"):
        await open_and_close(pty.path, baud=76800)


@pytest.mark.parametrize(
    ("request_", "rs485_at_boot", "levels"),
    [
        ({}, 0, [True, False]),
        ({"keep_rts": True}, 0, [True]),
        ({"rs485": "rts-low"}, 0, [True]),
        ({"rs485": "rts-high"}, 0, [True, False]),
        ({}, RTS_LOW, [True]),
    ],
)
async def test_rts_is_lowered_unless_it_is_wanted_or_the_drivers(
    pty, driver, request_, rs485_at_boot, levels
):
    driver.rs485 = rs485_at_boot
    await open_and_close(pty.path, **request_)
    assert driver.rts == levels


async def test_rts_cannot_both_give_power_and_switch_the_transmitter(pty):
    with pytest.raises(SettingsError, match="set only one"):
        await open_and_close(pty.path, keep_rts=True, rs485="rts-high")


@pytest.mark.parametrize(("mode", "flags"), [("rts-high", RTS_HIGH), ("rts-low", RTS_LOW)])
async def test_l8_rs485_mode_is_set_in_the_kernel_with_its_polarity(pty, driver, mode, flags):
    driver.rs485 = RTS_HIGH | RTS_LOW | 0b10000
    await open_and_close(pty.path, rs485=mode)
    assert driver.rs485 == flags


@pytest.mark.parametrize(
    ("mode", "forced", "message"),
    [
        ("rts-low", RTS_HIGH, "changes the polarity"),
        ("rts-high", RTS_LOW, "changes the polarity"),
        ("rts-high", 0, "refuses RS-485 mode"),
    ],
)
async def test_rs485_mode_is_read_back_and_undone_if_wrong(pty, driver, mode, forced, message):
    driver.forced_rs485 = forced
    with pytest.raises(PortError, match=message):
        await open_and_close(pty.path, rs485=mode)
    assert driver.rs485 == 0


def cook(fd):
    """Settings that suit no trunk, at a rate that has no constant."""
    settings = ask(fd, TCGETS2)
    settings[0], settings[1] = termios.IXON | termios.ICRNL, termios.OPOST
    settings[2] = settings[2] & ~termios.CBAUD | BOTHER | termios.CRTSCTS | termios.CSTOPB
    settings[3], settings[9], settings[10] = termios.ICANON | termios.ECHO, 31250, 31250
    fcntl.ioctl(fd, TCSETS2, settings)
    return ask(fd, TCGETS2)


@pytest.mark.parametrize("baud", [9600, 76800])
async def test_a_port_is_raw_while_open_and_then_as_it_was_found(pty, baud):
    found = cook(pty.fd)
    async with opened(pty.path, baud=baud):
        iflag, oflag, cflag, lflag = ask(pty.fd, TCGETS2)[:4]
        assert (iflag, oflag, cflag & (termios.CRTSCTS | termios.CSTOPB), lflag) == (0, 0, 0, 0)
    assert ask(pty.fd, TCGETS2) == found


async def test_a_port_that_fails_to_open_is_left_as_it_was_found(pty, driver):
    found = cook(pty.fd)
    driver.serial[0], driver.serial[7] = 4, 115200
    with pytest.raises(PortError, match="cannot run"):
        await open_and_close(pty.path, baud=76800)
    assert ask(pty.fd, TCGETS2) == found


async def test_a_real_port_never_gets_its_echo_back(real_port):
    found = cook(real_port.fd)
    await open_and_close(real_port.path)
    found[3] &= ~termios.ECHO
    assert ask(real_port.fd, TCGETS2) == found


def is_exclusive(path):
    try:
        fd = os.open(path, os.O_RDWR | os.O_NOCTTY)
    except OSError as error:
        return error.errno == errno.EBUSY
    with os.fdopen(fd, "rb", 0):  # root is let in
        return bool(ask(fd, TIOCGEXCL, 1)[0])


async def test_a_real_port_is_exclusive_while_it_is_open(real_port):
    async with opened(real_port.path):
        assert is_exclusive(real_port.path)
    assert not is_exclusive(real_port.path)


async def test_a_pty_is_not_since_that_would_outlive_a_process_that_is_killed(pty):
    async with opened(pty.path):
        assert not is_exclusive(pty.path)
