"""The plug-in interface, and our own transports under its conformance suite."""

import asyncio
import errno
import os
import socket
import sys
from contextlib import closing

import pytest
from serial import Serial, serial_for_url

from aiolobac import open_lobac
from aiolobac.base.errors import DetectionError, PortError, SettingsError
from aiolobac.link.mstp.autobaud import detect_baud
from aiolobac.link.transport import Connector, PortRequest
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.testing import LoopbackBus, check_transport
from aiolobac_transports.tcp import TcpConnector
from tests.support.refbus import Referee
from tests.support.stations import until
from tests.transports.support import free_port, is_listening, ser2net


async def test_the_loopback_bus_conforms(lobac_bus):
    await check_transport(lobac_bus, lobac_bus)


@pytest.mark.realtime
async def test_serial_conforms(tmp_path):
    with Referee(tmp_path) as bus:
        await check_transport(bus.ports[0], f"serial://{bus.ports[1]}")


@pytest.mark.realtime
async def test_tcp_conforms_through_ser2net(tmp_path):
    port = free_port()
    with Referee(tmp_path) as bus, ser2net(bus.ports[0], port) as url:
        await until(lambda: is_listening(port))
        await check_transport(url, bus.ports[1])


class Faulty(LoopbackBus):
    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    async def connect(self, request, protocol):
        port = await super().connect(request, protocol)
        self.fault(port)
        return port


def translates_newlines(port):
    write = port.write
    port.write = lambda data: write(data.replace(b"\n", b"\r\n"))


def buffers_writes(port):
    port.get_write_buffer_size = lambda: 8


def never_reports_loss(port):
    port.abort = lambda: None


@pytest.mark.parametrize(
    ("fault", "rule"),
    [
        (translates_newlines, "sent unchanged"),
        (buffers_writes, "start at once"),
        (never_reports_loss, "connection_lost"),
    ],
)
@pytest.mark.usefixtures("lobac_bus")
async def test_the_suite_catches_a_faulty_transport(fault, rule):
    bus = Faulty(fault)
    with pytest.raises(AssertionError, match=rule):
        await check_transport(bus, bus)


PLUGIN = """
import logging, os
from aiolobac.link.transport import Connector, PortError

class Carrier(Connector):
    async def connect(self, request, protocol):
        logging.getLogger("carrier").warning("dialling")
        raise PortError(f"{request.url} at {request.baud} in process {os.getpid()}")
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def plug_in(source):
        (tmp_path / "carrier.py").write_text(source)
        (info := tmp_path / "carrier-1.dist-info").mkdir()
        (info / "METADATA").write_text("Name: carrier\nVersion: 1\n")
        (info / "entry_points.txt").write_text("[aiolobac.transports]\npigeon = carrier:Carrier\n")
        monkeypatch.syspath_prepend(tmp_path)

    yield plug_in
    sys.modules.pop("carrier", None)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import grain", "imported: ModuleNotFoundError: No module named 'grain'"),
        ("def (", "imported: SyntaxError"),
        ("", "imported: AttributeError"),
        ("raise OSError('no\\nloft')", "imported: OSError: no loft"),
        (PLUGIN.replace("def connect", "def conect"), "started: TypeError"),
    ],
    ids=["dependency", "syntax", "class", "raises", "abstract"],
)
async def test_a_broken_plug_in_is_named_with_its_fault(install, source, cause):
    install(source)
    with pytest.raises(SettingsError, match=f"'pigeon' plug-in .*{cause}.* remove carrier"):
        async with open_lobac("pigeon://loft", mac=1):
            pass


async def test_a_third_party_plug_in_is_found_and_runs_in_the_worker(install, caplog):
    install(PLUGIN)
    with pytest.raises(PortError, match=r"pigeon://loft at 9600 in process \d+") as caught:
        async with open_lobac("pigeon://loft", mac=1, baud=9600):
            pass
    assert not str(caught.value).endswith(f" {os.getpid()}")
    assert caplog.record_tuples == [("carrier", 30, "dialling")]


@pytest.mark.parametrize(
    ("port", "settings", "message"),
    [
        ("pigeon://loft", {}, "the scheme 'pigeon'; installed: serial, socket, tcp, zep"),
        ("RFC2217://127.0.0.1:1", {}, "to raw mode .* use tcp://HOST:PORT"),
        (Serial(baudrate=38400), {}, "cannot use a Serial object.*'/dev/ttyUSB0', with baud=38400"),
        (serial_for_url("loop://", do_not_open=True), {}, "cannot use a Serial object"),
        (3, {}, "a device path, a URL or a LoopbackBus"),
        ("tcp://127.0.0.1", {}, "tcp://HOST:PORT"),
        ("tcp://127.0.0.1:x", {}, "tcp://HOST:PORT"),
        ("tcp://127.0.0.1:1", {"baud": "auto"}, "set at its far end"),
        ("tcp://127.0.0.1:1", {"rs485": "rts-high"}, "in the device server"),
        (LoopbackBus(), {"isolation": "process"}, "only in this process"),
    ],
)
async def test_a_wrong_port_is_refused_with_its_cause(port, settings, message):
    with pytest.raises(SettingsError, match=message):
        async with open_lobac(port, mac=1, **settings):
            pass


async def test_pyserials_socket_url_reaches_a_device_server():
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"socket://127.0.0.1:{server.getsockname()[1]}"
        async with open_lobac(url, mac=0, isolation="inline"):
            with server.accept()[0] as line:
                line.setblocking(False)
                assert await asyncio.get_running_loop().sock_recv(line, 2) == b"\x55\xff"


async def test_a_device_server_that_refuses_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(PortError, match=f"cannot connect to {url}"):
            async with open_lobac(url, mac=1):
                pass


async def test_any_os_error_of_a_connector_becomes_a_port_error():
    class Broken(Connector):
        async def connect(self, request, protocol):
            await asyncio.sleep(0)
            raise ConnectionResetError("line down")

    with pytest.raises(PortError, match="cannot open Broken: line down"):
        async with open_lobac(Broken(), mac=1, isolation="inline"):
            pass


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no uvloop")
def test_a_tcp_write_on_uvloop_has_left_when_it_returns():
    """The MAC times its frames from the write. uvloop before 0.23 waited for a turn of the loop."""
    import uvloop

    async def write_and_block(server):
        request = PortRequest(url=f"tcp://127.0.0.1:{server.getsockname()[1]}")
        port = await TcpConnector().connect(request, asyncio.Protocol())
        with server.accept()[0] as line, closing(port):
            line.settimeout(2)
            port.write(b"token")
            return line.recv(16)

    with socket.create_server(("127.0.0.1", 0)) as server:
        assert uvloop.run(write_and_block(server)) == b"token"


class Fussy(LoopbackBus):
    """Its ports refuse some rates, as a UART with a coarse divider does."""

    refused = ()

    async def connect(self, request, protocol):
        if request.baud in self.refused:
            raise OSError(errno.EINVAL, "Invalid argument")
        return await super().connect(request, protocol)


@pytest.mark.usefixtures("lobac_bus")
async def test_the_search_for_a_rate_goes_on_past_those_that_a_port_refuses():
    bus, request = Fussy(38400), PortRequest(url="fussy")
    bus.refused = (115200, 76800)
    with pytest.raises(DetectionError, match="at 76800 or 115200 bit/s, which this port refuses"):
        await detect_baud(bus, request, 5)
    async with open_lobac(bus, mac=1, baud=38400):
        assert await detect_baud(bus, request, 20) == 38400
    bus.refused = BAUD_RATES
    with pytest.raises(PortError, match="Invalid argument"):
        await detect_baud(bus, request, 20)
