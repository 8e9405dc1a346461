"""The serial transport on ptys. L numbers name the field scenarios."""

import asyncio
import errno
import logging
import os
import select
from random import Random
from types import SimpleNamespace

import pytest

from aiolobac import open_lobac
from aiolobac.base.errors import PortError
from tests.support.stations import until
from tests.transports.support import connect, opened, refusal

termios = pytest.importorskip("termios")
pytestmark = pytest.mark.realtime


async def test_l8_a_driver_that_refuses_rs485_mode_is_a_clear_error(pty):
    with pytest.raises(PortError, match="refuses RS-485 mode"):
        async with open_lobac(pty.path, mac=1, rs485="rts-high"):
            pass


async def test_pyserial_asyncio_carries_the_port_and_a_write_leaves_at_once(pty):
    from serial_asyncio import SerialTransport

    async with opened(pty.path) as (port, _):
        assert isinstance(port, SerialTransport)
        port.write(b"token")
        assert select.select([pty.fd], [], [], 2)[0]  # without a turn of the loop
        assert pty.read() == b"token"


@pytest.mark.parametrize("unsent", [0, 200_000])
async def test_a_hang_up_is_reported_once_and_quietly_even_with_octets_unsent(pty, caplog, unsent):
    port, probe = await connect(pty.path)
    probe.connection_lost = (causes := []).append
    port.write(bytes(unsent))
    pty.unplug()
    port.write(b"token")
    await until(lambda: causes)
    port.abort()
    await asyncio.sleep(0.01)
    assert [isinstance(cause, OSError) for cause in causes] == [True]
    assert not caplog.records


async def test_l17_short_writes_keep_their_order(pty):
    port, probe = await connect(pty.path)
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
    warnings = [r.message for r in caplog.records if r.levelno >= logging.WARNING]
    lost, back = [warning for warning in warnings if warning.startswith(f"{pty.path}: port: ")]
    assert ("lost the port" in lost, "the port is back" in back) == (True, True)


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


async def test_l19_a_missing_port_lists_those_present(tmp_path, monkeypatch):
    assert "there is no port" in await refusal(tmp_path / "ttyUSB9")
    present = [SimpleNamespace(device="/dev/ttyUSB1"), SimpleNamespace(device="/dev/ttyAMA0")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: present)
    message = await refusal(tmp_path / "ttyUSB9", isolation="inline")
    assert message.endswith("present: /dev/ttyAMA0, /dev/ttyUSB1")


async def test_l19_a_forbidden_port_names_the_group(pty, monkeypatch):
    def forbidden(path, *rest, real=os.open, **options):  # root is refused nothing
        if path == str(pty.path):
            raise OSError(errno.EACCES, "Permission denied")
        return real(path, *rest, **options)

    monkeypatch.setattr(os, "open", forbidden)
    assert f"usermod -aG {pty.path.group()}" in await refusal(pty.path, isolation="inline")


async def test_l19_a_file_is_no_serial_port(tmp_path):
    (tmp_path / "notes").touch()
    assert "as a serial port" in await refusal(tmp_path / "notes")
