"""The product on `ftdi_sio` and the 8250 driver, and deploy/ under systemd and udev."""

import json
import os
import shlex
import termios
import time
from pathlib import Path

import pytest

from aiolobac.mstp.timing import BAUD_RATES
from tests.platforms.machine import FTDI, TIMEOUT, UART, Machine
from tests.platforms.trunk import PEER, RING, trunk

pytestmark = pytest.mark.timeout(2 * TIMEOUT)
both_drivers = pytest.mark.parametrize("port", [FTDI, UART], ids=["ftdi", "16550"])

LATENCY_TIMER = "/sys/class/tty/ttyUSB0/device/latency_timer"
AS_A_USER = "setpriv --reuid nobody --regid dialout --clear-groups"
UNIT = "aiolobac-router"
FORWARDING = "/proc/sys/net/ipv6/conf/all/forwarding"


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    with trunk(tmp_path_factory.mktemp("trunk"), 2) as ports:
        yield ports


@pytest.fixture(scope="module")
def guest(lines):
    with Machine(Path(os.environ["GUEST"]), *lines) as machine:
        machine.boot()
        yield machine


def eventually(attempt):
    deadline = time.monotonic() + TIMEOUT / 4
    while not attempt():
        assert time.monotonic() < deadline
        time.sleep(1)


def test_the_udev_rule_sets_the_latency_timer_of_an_adapter_that_is_plugged_in(guest):
    guest.unplug()
    guest.plug()
    assert guest.check(f"cat {LATENCY_TIMER}") == "1"


def test_without_the_rule_a_user_who_opens_the_port_sets_it(guest):
    guest.check("mv /etc/udev/rules.d/*aiolobac* /run && udevadm control --reload")
    try:
        guest.unplug()
        guest.plug()
    finally:
        guest.check("mv /run/*.rules /etc/udev/rules.d && udevadm control --reload")
    assert guest.check(f"cat {LATENCY_TIMER}") != "1"
    guest.check(f"echo 16 > {LATENCY_TIMER}")  # a real chip starts with that, and QEMU's with 0
    guest.check(f"{AS_A_USER} python /opt/guest.py probe {FTDI} {{}}")
    assert guest.check(f"cat {LATENCY_TIMER}") == "1"


def test_the_ftdi_driver_takes_all_six_rates(guest):
    states = guest.probe(FTDI, *({"baud": baud} for baud in BAUD_RATES))
    assert [state.get("baud") for state in states] == list(BAUD_RATES)


def test_the_16550_takes_five_and_is_refused_the_one_that_it_only_pretends_to(guest, lines):
    states = guest.probe(UART, *({"baud": baud} for baud in BAUD_RATES))
    states = dict(zip(BAUD_RATES, states, strict=True))
    assert states.pop(76800) == {
        "error": f"{UART} cannot run at 76800 bit/s: it would run at 57600"
    }
    assert all(state["baud"] == baud for baud, state in states.items())

    # The driver says 76800, and the emulated chip sets its line to what the divisor gives.
    guest.check(f"stty -F {UART} raw -echo 9600")
    force = "from aiolobac_transports.serial.linux import *; set_baud(0, 76800); print(get_baud(0))"
    assert guest.check(f"python -c '{force}' < {UART}") == "76800"
    with os.fdopen(os.open(lines[1], os.O_RDONLY | os.O_NOCTTY), "rb", 0) as line:
        assert termios.tcgetattr(line)[5] == termios.B57600


@both_drivers
def test_rts_is_low_unless_it_is_to_be_kept(guest, port):
    states = guest.probe(port, {}, {"keep_rts": True}, {"baud": 9600})
    assert [state["rts"] for state in states] == [False, True, False]


@both_drivers
def test_a_driver_without_rs485_mode_says_so(guest, port):
    for state in guest.probe(port, {"rs485": "rts-high"}, {"rs485": "rts-low"}):
        assert "RS-485 mode" in state["error"]


@both_drivers
def test_the_settings_are_restored(guest, port):
    found = guest.check(f"stty -F {port} sane -echo 19200 cstopb ixon && stty -F {port} -a")
    guest.probe(port, {"baud": 76800}, {"baud": 9600})
    assert guest.check(f"stty -F {port} -a") == found


@both_drivers
def test_nobody_else_gets_a_port_that_we_hold_or_raises_its_rts(guest, port):
    stranger, ours = guest.probe(
        port, {"meanwhile": f"{AS_A_USER} stty -F {port}"}, {"meanwhile": f"aiolobac scan {port}"}
    )
    assert "busy" in stranger["meanwhile"]
    assert "in use by another process (python, pid" in ours["meanwhile"]
    assert not stranger["rts"]
    assert not ours["rts"]
    guest.check(f"{AS_A_USER} stty -F {port}")


def test_a_port_that_ser2net_holds_is_refused_to_root_and_to_a_user(guest):
    connection = "connection: &a#  accepter: unix,/run/line"
    connection += f"#  connector: serialdev,{FTDI},19200n81,local"
    client = "from socket import *; s = socket(AF_UNIX); s.connect('/run/line')"
    client += "; s.makefile('rb').read()"
    guest.check(f"systemd-run -u server ser2net -n -Y '{connection}'")
    guest.check(f'systemd-run -u client -p Restart=always -p RestartSec=3 python3 -c "{client}"')
    try:
        eventually(lambda: FTDI in guest.run("ls -l /proc/[0-9]*/fd | grep ttyUSB").out)
        for user in ("", AS_A_USER):
            scan = guest.run(f"{user} aiolobac scan {FTDI}")
            assert (scan.code, f"{FTDI} is in use by another process" in scan.err) == (1, True)
        assert guest.check(f"stty -F {FTDI} speed") == "19200"
    finally:
        guest.run("systemctl stop client server")


@both_drivers
def test_a_ping_of_full_size_is_answered(guest, port):
    # QEMU keeps what came while a port was closed, so a shared address would look taken.
    mac = 1 if port == FTDI else 3
    ping = f"aiolobac ping {port} {PEER} --mac {mac} -c 5 -s 1452 -W 20 {' '.join(RING)}"
    assert f"bytes from fe80::ff:fe00:{PEER}" in guest.run(ping).out


@pytest.fixture(scope="class")
def service(guest):
    """The unit as it is shipped. `systemctl` returns once the router has said that it is ready."""
    guest.check(f"systemctl start {UNIT}")
    guest.check("ip link show lobac0")
    yield
    guest.run(f"systemctl stop {UNIT}; journalctl -u {UNIT}")


def unit(guest, name):
    return guest.check(f"systemctl show {UNIT} --value -p {name}")


def answers(guest):
    return guest.run(f"ping -c 1 -W 10 fd00:b::ff:fe00:{PEER}").code == 0


@pytest.mark.usefixtures("service")
class TestTheUnit:
    def test_it_routes_as_a_user_without_a_home(self, guest):
        eventually(lambda: answers(guest))
        assert guest.check(f"stat -c %u /proc/{unit(guest, 'MainPID')}/stat") != "0"
        guest.check("test -s /var/lib/aiolobac/secret.json")

    def test_root_finds_it_unaided_or_by_its_port_or_socket(self, guest):
        for where in ("", FTDI, "--control /run/aiolobac/control.sock"):
            assert '"mac": 1' in guest.run(f"aiolobac status {where} --json").out
        report = json.loads(guest.check(f"aiolobac scan {FTDI} -d 10 --json"))
        assert PEER in [station["mac"] for station in report["stations"]]

    def test_it_outlasts_its_watchdog_unplugged_and_takes_the_adapter_up_again(self, guest):
        process = unit(guest, "MainPID")
        guest.unplug()
        try:
            time.sleep(35)
            assert guest.run(f"aiolobac status {FTDI}").code == 1
        finally:
            guest.plug()
        eventually(lambda: answers(guest))
        assert unit(guest, "MainPID") == process
        assert "lost the port" in guest.check(f"journalctl -u {UNIT}")

    def test_the_watchdog_restarts_it_when_it_hangs(self, guest):
        process = unit(guest, "MainPID")
        guest.check(f"kill -STOP {process}")
        eventually(lambda: unit(guest, "MainPID") not in (process, "0"))
        eventually(lambda: answers(guest))
        assert "Watchdog timeout" in guest.check(f"journalctl -u {UNIT}")

    def test_it_stops_cleanly(self, guest):
        guest.check(f"systemctl stop {UNIT}")
        assert (unit(guest, "Result"), unit(guest, "ExecMainStatus")) == ("success", "0")
        assert guest.run("ip link show lobac0").code != 0
        assert "error" not in guest.probe(FTDI, {})[0]

    def test_its_capabilities_are_enough_for_a_lan(self, guest):
        guest.check(f"modprobe dummy && ip link add lan0 up type dummy && echo 1 > {FORWARDING}")
        changed = f"/etc/systemd/system/{UNIT}.service"
        guest.check(f"sed -i 's/--tun lobac0/& --lan lan0/' {changed} && systemctl daemon-reload")
        guest.check(f"systemctl restart {UNIT}")
        sent = "grep -E 'OutRouterAdvertisements\\s+[1-9]' /proc/net/dev_snmp6/lan0"
        eventually(lambda: guest.run(sent).code == 0)
        assert unit(guest, "NRestarts") == "0"


SETTINGS = """
port = "{port}"
mac = {mac}
baud = 38400
max_master = 3
usage_timeout = 0.1
"""
BORDER = '[border]\ntun = "lobac1"\nprefix = "fd00:b::/64"\n'
BACNET = '[bacnet]\ndevice = 9000\nnetwork = 2001\nip = "192.0.2.1/24"\nip_network = 1\n'


def test_the_template_runs_either_router_from_a_file_and_two_side_by_side(guest):
    files = {
        "plant": SETTINGS.format(port=FTDI, mac=1) + BORDER,
        "roof": SETTINGS.format(port=UART, mac=3) + BACNET,
    }
    guest.check("modprobe dummy && ip link add bip0 up type dummy && mkdir -p /etc/aiolobac")
    guest.check("ip address add 192.0.2.1/24 brd + dev bip0")
    for name, text in files.items():
        guest.check(f"echo {shlex.quote(text)} > /etc/aiolobac/{name}.toml")
    try:
        guest.check(f"systemctl start {UNIT}@plant {UNIT}@roof")
        eventually(lambda: answers(guest))
        assert '"mac": 1' in guest.run(f"aiolobac status {FTDI} --json").out
        assert "192.0.2.1:47808" in guest.check("ss -Hlun")

        guest.check(f"systemctl stop {UNIT}@plant")
        assert guest.check(f"systemctl show {UNIT}@plant --value -p Result") == "success"
        guest.check("test -s /var/lib/aiolobac-plant/secret.json && ! test -e /run/aiolobac-plant")
        # Stopping the released unit must not delete an instance's socket either.
        guest.check(f"systemctl start {UNIT} && systemctl stop {UNIT}")
        assert '"mac": 3' in guest.run(f"aiolobac status {UART} --json").out
        assert guest.check(f"systemctl show {UNIT}@roof --value -p NRestarts") == "0"
    finally:
        guest.run(f"systemctl stop '{UNIT}@*'; journalctl -u '{UNIT}@*'")
