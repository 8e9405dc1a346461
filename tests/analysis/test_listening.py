"""`scan` and `sniff` by other ways than a port of their own: a running node, a device server."""

import asyncio
import json
import subprocess

import pytest

from aiolobac import open_lobac
from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.capture.framing import Deframer
from aiolobac.link.mstp.listener import Listener
from aiolobac.settings.model import Settings
from aiolobac_apps.listing.sniff import sniff
from aiolobac_apps.listing.view import View
from aiolobac_apps.scan.scanning import Outputs, scan_port
from aiolobac_apps.shell.exits import CommandError
from tests.analysis.trunks import ALL, DATA, WHO_IS, Trunk, findings, i_am
from tests.support import needs
from tests.support.refbus import Referee
from tests.support.stations import until
from tests.transports.support import free_port, is_listening

RING = {"max_master": 2, "usage_timeout": 0.1, "iid": "mac", "linger": 0}


async def scan(port, capsys, seconds=1, check=False, **keywords):
    await scan_port(port, keywords, Outputs(as_json=True, check=check), seconds)
    out, err = capsys.readouterr()
    return json.loads(out), err


async def repeat(action):
    while True:
        await action()
        await asyncio.sleep(0.2)


@pytest.mark.realtime
async def test_both_go_through_the_node_that_holds_the_port(tmp_path, capsys):
    place = tmp_path / "s"
    with Referee(tmp_path) as bus:
        async with (
            open_lobac(
                bus.ports[0],
                mac=1,
                control=place,
                contexts={0: "fd00:b::/64"},
                addresses=["fd00:b::ff:fe00:1"],
                **RING,
            ) as one,
            open_lobac(
                bus.ports[1],
                mac=2,
                contexts={0: "fd00:b::/64"},
                addresses=["fd00:b::ff:fe00:2"],
                **RING,
            ) as two,
            one.frames(DATA) as first,
            two.frames(DATA) as second,
        ):
            await asyncio.gather(one.wait_address(), two.wait_address())

            async def talk():
                await two.ping("fd00:b::ff:fe00:1")
                for frames in first, second:
                    await frames.send(DATA, ALL, i_am(77))

            talking = asyncio.create_task(repeat(talk))
            try:
                report, said = await scan(bus.ports[1], capsys)
                with pytest.raises(CommandError, match="duplicate_device"):
                    await scan(bus.ports[0], capsys, 0.6, check=True, control=str(place))
                assert "through the running node (station 1" in capsys.readouterr().err
                await sniff(bus.ports[1], {}, View(count=8), 10)
            finally:
                talking.cancel()
    assert "at 115200 bit/s, through the running node (station 2" in said
    assert (report["ring"], findings(report)["duplicate_device"]) == ([1, 2], [1, 2])
    out, err = capsys.readouterr()
    assert "through the running node (station 2" in err
    assert "2 > all  BACnet I-Am device,77" in out
    assert "fd00:b::ff:fe00:2 > fd00:b::ff:fe00:1  ICMPv6 echo request" in out


@pytest.mark.realtime
async def test_a_node_that_has_lost_its_port_is_no_silent_trunk(pty, capsys):
    async with open_lobac(pty.path, mac=1, max_master=1, linger=0) as node:
        await node.wait_joined()
        pty.unplug()
        await asyncio.sleep(0.3)
        with pytest.raises(CommandError, match=r"hears nothing: .*port"):
            await scan(str(pty.path), capsys, 0.3)


@pytest.mark.realtime
async def test_ser2net_in_telnet_mode_is_read_and_named(pty, capsys):
    trunk, port = Trunk(), free_port()
    trunk.rotate(3)
    trunk.rotate(s1=WHO_IS, s2=i_am(255))
    connection = (
        f"connection: &bus#  accepter: telnet(rfc2217),tcp,127.0.0.1,{port}#"
        f"  connector: serialdev(nouucplock),{pty.path},115200n81,local#"
        f"  options:#    chardelay: false#    max-connections: 4"
    )

    async def talk():
        pty.write(trunk.dump())

    with subprocess.Popen([needs.program("ser2net"), "-n", "-u", "-Y", connection]) as server:
        talking = asyncio.create_task(repeat(talk))
        try:
            await until(lambda: is_listening(port))
            report, _ = await scan(f"tcp://127.0.0.1:{port}", capsys)
            await sniff(f"tcp://127.0.0.1:{port}", {}, View(count=2), 10)
        finally:
            talking.cancel()
            server.kill()
    assert (report["ring"], report["errors"], report["noise_octets"]) == ([1, 2, 3], {}, 0)
    assert "telnet_mode" in findings(report, "advice")
    out, err = capsys.readouterr()
    assert "I-Am device,255" in out
    assert err.count("telnet mode") == 1
    assert pty.read() == b""


def test_telnet_is_named_where_it_was_not_undone():
    trunk, survey, deframer = Trunk(), Survey(), Deframer(draft=False)
    trunk.rotate(5, s1=WHO_IS)
    for frame in deframer.feed(trunk.dump().replace(b"\xff", b"\xff\xff")):
        survey.count_noise(deframer.noise)
        survey.add(None, frame)
    assert [(each.kind, each.severity) for each in diagnose(survey)] == [("telnet_mode", "fault")]


@pytest.mark.parametrize("keep_rts", [False, True])
async def test_the_listener_passes_keep_rts_on(lobac_bus, monkeypatch, keep_rts):
    requests, connect = [], lobac_bus.connect
    monkeypatch.setattr(lobac_bus, "connect", lambda r, p: requests.append(r) or connect(r, p))
    async with Listener(lobac_bus, Settings.parse({"keep_rts": keep_rts})).opened():
        assert [request.keep_rts for request in requests] == [keep_rts]
