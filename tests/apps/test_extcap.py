import os
import select
import socket
import subprocess
import tty
from contextlib import contextmanager

import pytest
from serial.tools.list_ports_common import ListPortInfo

from tests.apps.conftest import PATIENCE, finish, read_until
from tests.capture.samples import TOKEN, ipv6_frame, udp_packet
from tests.support import needs

REQUEST = ipv6_frame(udp_packet(b"\x40\x01\x12\x34\xb4temp", ports=(49152, 5683)))


@pytest.fixture
def home(tmp_path, monkeypatch):
    (home := tmp_path / "a user's home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    for name in "XDG_CONFIG_HOME", "WIRESHARK_CONFIG_DIR":
        monkeypatch.delenv(name, raising=False)
    return home


@contextmanager
def tshark(*arguments):
    command = [needs.program("tshark"), "-l", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.mark.realtime
def test_tshark_captures_from_a_port_and_nothing_is_transmitted(cli, home, pty):
    trunk, port = pty
    tty.setraw(port)
    os.set_blocking(trunk.fileno(), False)
    name = os.ttyname(port.fileno())
    assert cli("extcap", "install", name).code == 0
    fields = "-Tfields", "-emstp.frame_type", "-ecoap.opt.uri_path"
    with tshark("-i", f"aiolobac:{name}", "-c", 6, *fields) as process:
        for _ in range(20 * PATIENCE):
            trunk.write(TOKEN + REQUEST)
            if select.select([process.stdout], [], [], 0.05)[0]:
                break
        trunk.write((TOKEN + REQUEST) * 3)
        result = finish(process)
    assert (result.code, set(result.out.splitlines())) == (0, {"0\t", "34\t", "\ttemp"})
    assert "Error" not in result.err
    assert not select.select([trunk], [], [], 0)[0]


@pytest.mark.realtime
def test_any_port_is_an_option_and_its_loss_is_shown(cli, home):
    assert cli("extcap", "install").code == 0
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        option = f"extcap.aiolobac.port:tcp://127.0.0.1:{server.getsockname()[1]}"
        with tshark("-i", "aiolobac", "-o", option) as process:
            with server.accept()[0] as connection:
                connection.sendall(TOKEN)
                read_until(process.stdout, "Token")
            assert "aiolobac: lost the port tcp://" in finish(process).err


def test_the_serial_ports_are_listed_and_their_names_stay_text(cli, monkeypatch):
    adapter = ListPortInfo("/dev/ttyUSB0", skip_link_detection=True)
    adapter.description = "FT232}{value=x\ninterface"
    monkeypatch.setattr("aiolobac_apps.extcap.protocol.comports", lambda: [adapter])
    result = cli("extcap", "answer", "--extcap-interfaces", "--extcap-version=9.9")
    assert result.out.splitlines()[1:] == [
        "interface {value=aiolobac:/dev/ttyUSB0}"
        r"{display=BACnet MS/TP on /dev/ttyUSB0 (FT232)(value=x\ninterface)}",
        "interface {value=aiolobac}{display=BACnet MS/TP on another port}",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [([], "give the port"), (["--extcap-capture-filter", "udp"], "use a display filter")],
)
def test_a_capture_that_cannot_be_made_says_why(cli, tmp_path, arguments, words):
    call = "--capture", "--extcap-interface", "aiolobac", "--fifo", tmp_path / "fifo"
    result = cli("extcap", "answer", *call, *arguments)
    assert (result.code, words in result.err, (tmp_path / "fifo").read_bytes()) == (2, True, b"")


def test_without_tshark_the_folders_of_old_and_new_releases_are_used(cli, home, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert cli("extcap", "install").code == cli("extcap", "install").code == 0
    assert {str(path.relative_to(home)) for path in home.rglob("aiolobac")} == {
        ".config/wireshark/extcap/aiolobac",
        ".local/lib/wireshark/extcap/aiolobac",
    }
    assert cli("extcap", "uninstall").out.count("Removed") == 2
    assert list(home.rglob("aiolobac")) == []


def test_another_program_of_our_name_is_left_alone(cli, tmp_path):
    (tmp_path / "aiolobac").write_text("theirs")
    assert cli("extcap", "install", "--dir", tmp_path).code == 1
    assert cli("extcap", "uninstall", "--dir", tmp_path).out == "It was not installed.\n"
    assert (tmp_path / "aiolobac").read_text() == "theirs"
