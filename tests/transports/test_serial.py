"""The serial transport on ptys. L numbers name the field scenarios."""

import array
import asyncio
import errno
import logging
import os
from random import Random
from types import SimpleNamespace

import pytest
import serial

from aiolobac import open_lobac
from aiolobac.base.errors import PortError
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac_transports import serial as transport
from tests.support.stations import until

fcntl = pytest.importorskip("fcntl")
termios = pytest.importorskip("termios")
pytestmark = pytest.mark.realtime

TIOCGSERIAL, TIOCSSERIAL, TIOCGRS485, TIOCSRS485 = 0x541E, 0x541F, 0x542E, 0x542F


class Probe(asyncio.Protocol):
    lost = False

    def connection_lost(self, exc):
        self.lost = True


async def connect(pty, **request):
    probe = Probe()
    port = await transport.SerialConnector().connect(
        PortRequest(url=str(pty.path), **request), probe
    )
    return port, probe


async def open_and_close(pty, **request):
    port, probe = await connect(pty, **request)
    port.abort()
    await until(lambda: probe.lost)


@pytest.fixture
def driver(monkeypatch):
    """Makes ptys accept the ioctls of a real UART's driver, and records those that set."""
    calls, real = [], fcntl.ioctl

    def ioctl(fd, request, argument=0, *rest):
        if request in (termios.TIOCMBIS, termios.TIOCMBIC, termios.TIOCMSET):
            assert not array.array("i", argument)[0] & termios.TIOCM_RTS, "RTS set from Python"
        elif request in (TIOCSSERIAL, TIOCSRS485):
            calls.append((request, array.array("i", argument).tolist()))
        elif request not in (TIOCGSERIAL, TIOCGRS485):
            return real(fd, request, argument, *rest)
        return 0

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    return calls


async def test_l2_low_latency_is_requested_at_every_open(pty, driver):
    for _ in range(2):
        await open_and_close(pty)
    assert [(request, fields[4]) for request, fields in driver] == [(TIOCSSERIAL, 0x2000)] * 2


@pytest.mark.parametrize(("timer", "warnings"), [(None, 0), ("1", 0), ("16", 1)])
async def test_l2_only_a_chip_that_stays_slow_gets_a_warning_and_only_one(
    pty, tmp_path, monkeypatch, caplog, timer, warnings
):
    monkeypatch.setattr(transport, "SYSFS_TTY", tmp_path)
    monkeypatch.setattr(transport, "_warned_of_latency", set())
    setting = tmp_path / pty.path.resolve().name / "device" / "latency_timer"
    if timer:
        setting.parent.mkdir(parents=True)
        setting.write_text(timer + "\n")
    for _ in range(2):
        await open_and_close(pty)
    assert [f"echo 1 > {setting}" in message for message in caplog.messages] == [True] * warnings


@pytest.mark.parametrize("baud", BAUD_RATES)
async def test_l5_every_baud_rate_opens(pty, baud):
    port, probe = await connect(pty, baud=baud)
    termios2 = array.array("i", [0] * 64)
    fcntl.ioctl(pty.fd, 0x802C542A, termios2)  # TCGETS2
    port.abort()
    await until(lambda: probe.lost)
    assert termios2[10] == baud


@pytest.mark.parametrize(("mode", "flags"), [("rts-high", 0b011), ("rts-low", 0b101)])
async def test_l8_rs485_mode_is_set_in_the_kernel_with_its_polarity(pty, driver, mode, flags):
    await open_and_close(pty, rs485=mode)
    assert {fields[0] for request, fields in driver if request == TIOCSRS485} == {flags}


async def test_l8_a_driver_that_refuses_rs485_mode_is_a_clear_error(pty):
    with pytest.raises(PortError, match="refuses RS-485 mode"):
        async with open_lobac(pty.path, mac=1, rs485="rts-high"):
            pass


async def test_l17_short_writes_keep_their_order(pty):
    port, probe = await connect(pty)
    sent = Random(0).randbytes(200_000)
    received = bytearray()
    for start in range(0, len(sent), 1000):
        port.write(sent[start : start + 1000])
        if start == 150_000:
            assert port.get_write_buffer_size() > 0
            received += pty.read()
    await until(lambda: received.extend(pty.read()) or len(received) >= len(sent), step=0.001)
    port.abort()
    await until(lambda: probe.lost)
    assert received == sent


@pytest.mark.parametrize("isolation", ["inline", "process"])
async def test_l17_a_port_that_takes_nothing_is_reported_and_closes(pty, isolation):
    jam = os.open(pty.path, os.O_RDWR | os.O_NOCTTY)
    options = {"max_master": 1, "max_info_frames": 9, "linger": 0.1, "isolation": isolation}
    try:
        async with asyncio.timeout(20), open_lobac(pty.path, mac=0, **options) as node:
            termios.tcflow(jam, termios.TCOOFF)
            events, sock = node.events(), node.udp()
            for _ in range(9):
                await sock.sendto(bytes(1400), ("ff02::1", 9))
            while (event := await anext(events)).kind != "port_lost":
                pass
    finally:
        os.close(jam)
    assert "stopped taking octets" in event.message
    assert node.statistics().drops["closed_unsent"] > 0


@pytest.mark.parametrize("isolation", ["inline", "process"])
async def test_l16_an_adapter_that_comes_back_is_taken_up_again(pty, caplog, isolation):
    options = {"max_master": 1, "isolation": isolation}
    async with open_lobac(pty.path, mac=0, **options) as node, node.udp() as sock:
        events = node.events()
        await node.wait_joined()
        pty.write(b"\x55\xff\x22")
        pty.unplug()
        await asyncio.sleep(1.1)  # through two attempts to reopen
        await sock.sendto(b"queued meanwhile", ("ff02::1", 9))
        pty.plug()
        wire = bytearray()
        masked = bytes(octet ^ 0x55 for octet in b"queued meanwhile")
        await until(lambda: wire.extend(pty.read()) or masked in wire)
        kinds = [(await anext(events)).kind for _ in range(4)]
    assert kinds == ["sole_master", "port_lost", "port_restored", "sole_master"]
    (warning,) = [r.message for r in caplog.records if r.levelno >= logging.WARNING]
    assert f"{pty.path}: lost the port" in warning


async def test_l16_without_reconnection_every_waiter_gets_the_cause(pty):
    async with open_lobac(pty.path, mac=0, reconnect=False) as node:
        waiters = [
            node.wait_joined(),
            node.udp().recvfrom(),
            node.frames(6).receive(),
            node.ping("fe80::ff:fe00:9", timeout=30),
        ]
        results = asyncio.gather(*waiters, return_exceptions=True)
        pty.unplug()
        for error in await results:
            assert isinstance(error, PortError)
            assert f"lost the port {pty.path}" in str(error)


async def refusal(path, **settings):
    with pytest.raises(PortError) as caught:
        async with open_lobac(path, mac=1, **settings):
            pass
    return str(caught.value)


async def test_l19_a_missing_port_lists_those_present(tmp_path, monkeypatch):
    assert "there is no port" in await refusal(tmp_path / "ttyUSB9")
    present = [SimpleNamespace(device="/dev/ttyUSB1"), SimpleNamespace(device="/dev/ttyAMA0")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: present)
    message = await refusal(tmp_path / "ttyUSB9", isolation="inline")
    assert message.endswith("present: /dev/ttyAMA0, /dev/ttyUSB1")


async def test_l19_a_held_port_says_so(pty):
    async with open_lobac(pty.path, mac=2):
        assert await refusal(pty.path) == f"{pty.path} is in use by another process"


async def test_l19_a_forbidden_port_names_the_group(pty, monkeypatch):
    def forbidden(*arguments, **options):  # root is refused nothing, so stand in for the kernel
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial.Serial, "open", forbidden)
    assert f"usermod -aG {pty.path.group()}" in await refusal(pty.path, isolation="inline")


async def test_l19_a_file_is_no_serial_port(tmp_path):
    (tmp_path / "notes").touch()
    assert "as a serial port" in await refusal(tmp_path / "notes")
