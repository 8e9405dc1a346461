"""`status`, and `ping` through a node, on the loopback bus."""

import asyncio
import json
import re
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from aiolobac import open_lobac
from aiolobac_apps.ping.pinger import PingCommand
from aiolobac_apps.status.inquiry import Inquiry
from tests.support.stations import until

PORT = "loopbackbus://"
KEYS = {"mac", "healthy", "addresses", "ring", "neighbors", "drops"}


@pytest.fixture
def control():
    with tempfile.TemporaryDirectory() as name:
        yield {"control": Path(name)}


@pytest.fixture
def status(control, capsys):
    async def ask(port=PORT, as_json=False):
        inquiry = Inquiry(port, control, as_json=as_json)
        await inquiry.once()
        return inquiry.healthy, *capsys.readouterr()

    return ask


@pytest.fixture
async def host(lobac_node, control):
    await lobac_node(1, max_master=2, router="fd00:b::/64", **control)
    node = await lobac_node(2, max_master=2)
    await node.wait_address()
    return node


async def test_status_shows_a_router_and_its_hosts(host, status):
    healthy, out, err = await status()
    assert (healthy, err) == (True, "")
    rows = {" ".join(line.split()) for line in out.splitlines()}
    assert {"Health ok, in the ring", "Ring 1 > 2", f"Hosts {host.addresses[1]} station 2"} <= rows
    assert {"Rotation", "Answer", "Queue", "Events"} <= {row.split()[0] for row in rows}


async def test_the_manual_names_every_key(host, status):
    manual = (Path(__file__).parents[2] / "docs/operating.md").read_text()
    report = json.loads((await status(as_json=True))[1])
    keys = {*report, *report["ring"], *report["neighbors"][0], *report["events"][0]}
    assert keys >= KEYS
    assert [key for key in keys if f"`{key}`" not in manual] == []


async def test_a_node_out_of_the_ring_is_unhealthy(lobac_bus, host, status):
    lobac_bus.mute(1)
    await asyncio.sleep(10)
    for port in PORT, None:
        healthy, out, _ = await status(port)
        assert not healthy
        assert "out of the ring" in out


async def test_a_sole_master_stays_healthy_and_lists_a_newcomer_that_still_polls(
    lobac_node, control, status
):
    first = await lobac_node(1, **control)
    await first.wait_joined()
    async with first.udp(port=9) as inlet:
        await (await lobac_node(2)).udp().sendto(b"first", ("fe80::ff:fe00:1", 9))
        await until(lambda: first.statistics().frames_received)
        await asyncio.sleep(1)  # of the 4.4 s in which it looks for a successor
        healthy, out, _ = await status(as_json=True)
        assert (healthy, json.loads(out)["ring"]["stations"]) == (True, [2])
        assert first.statistics().ring.state == "joining"
        assert (await inlet.recvfrom())[0] == b"first"


async def test_the_list_has_a_line_for_each_node(lobac_node, host, control, status):
    await (await lobac_node(0, max_master=2, **control)).wait_joined()
    healthy, out, _ = await status(None, as_json=True)
    assert healthy
    assert sorted(json.loads(line)["mac"] for line in out.splitlines()) == [0, 1]


async def test_watching_follows_a_node_that_comes_and_goes(lobac_bus, control, capsys):
    inquiry = Inquiry(PORT, control, as_json=True)
    watching = asyncio.create_task(inquiry.watch(6.9))
    await asyncio.sleep(0.5)
    async with open_lobac(lobac_bus, mac=1, max_master=1, **control):
        await asyncio.sleep(5)
    await watching
    reports = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert all(report.keys() >= KEYS for report in reports)
    assert [report["mac"] for report in reports] == [None, 1, 1, 1, 1, 1, None]
    assert reports[-2]["healthy"]
    assert not inquiry.healthy


def test_an_absent_node_exits_1(cli):
    for arguments in ["/dev/ttyNONE\x1b[2J"], []:
        code, out, err = cli("status", *arguments)
        assert (code, out, err.count("\n"), "\x1b" in err) == (1, "", 1, False)
    assert cli("status", "--control", "off").code == 2


@pytest.mark.parametrize("mac", [{}, {"mac": 1}])
async def test_ping_goes_through_the_node(host, control, frames, capsys, mac):
    pinger = PingCommand(str(host.addresses[1]), count=3)
    await pinger.join_and_run(PORT, control | mac, None)
    out, err = capsys.readouterr()
    assert "3 packets transmitted, 3 received" in out
    assert "through the running node (station 1" in err
    assert {frame.source for _, frame in frames} == {1, 2}


async def test_ping_says_why_a_request_never_left(lobac_bus, host, control, capsys):
    lobac_bus.mute(1)
    await asyncio.sleep(10)
    await PingCommand("2", count=2).join_and_run(PORT, control, None)
    out = capsys.readouterr().out
    assert re.search(r"icmp_seq=2 the ping .* was not sent in [\d.]+ s: \w", out)
    assert "0 packets transmitted, 0 received, +2 not sent, 100% packet loss" in out
    assert "no reply" not in out


@pytest.mark.lobac(baud=9600)
async def test_a_full_slow_trunk_beside_an_upload(lobac_node, control, status, capsys):
    quiet = {"max_master": 32, "router_discovery": False, "linger": 0}
    nodes = [await lobac_node(1, **quiet, **control)]
    nodes += [await lobac_node(mac, **quiet) for mac in range(2, 33)]
    for node in nodes:
        await node.wait_joined()
    await asyncio.sleep(5)
    everybody = PingCommand("255", count=1)
    await everybody.join_and_run(PORT, control, None)
    assert capsys.readouterr().out.count("bytes from") >= 31
    with closing(nodes[1].udp(9)), closing(nodes[0].udp()) as sock:
        for _ in range(12):
            sock.sendto_nowait(bytes(1400), (nodes[1].link_local, 9))
        await PingCommand("32", count=1, size=3000).join_and_run(PORT, control, None)
        assert "1 packets transmitted, 1 received" in capsys.readouterr().out
        report = json.loads((await status(as_json=True))[1])
    assert report["ring"]["stations"] == list(range(2, 33))
    assert report["queue_delay"]["max"] > 5
