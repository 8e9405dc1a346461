"""`aiolobac bacnet router` and BAC0, between network namespaces and the referee's trunk."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace

import pytest

from aiolobac import open_lobac
from aiolobac.bacnet import bind
from aiolobac.coap import create_context
from aiolobac.node.access import NodeAccess
from tests.bacnet.lan import PEER, ROUTER, open_lan, read_for, start_flood, start_router
from tests.bacnet.support import LONG, device
from tests.coap.test_coap import Store, site_of
from tests.support import needs
from tests.support.namespace import AIOLOBAC, wait_for_line
from tests.support.refbus import Referee, breaches
from tests.support.stations import until

pytestmark = pytest.mark.realtime


@asynccontextmanager
async def open_site(directory, baud=115200):
    """Device 1 is on the trunk, and `port` is free for station 0."""
    with Referee(directory, "--baud", baud) as referee:
        settings = {"mac": 1, "max_master": 1, "baud": baud, "linger": 0}
        async with open_lobac(referee.ports[1], **settings) as node, open_lan() as (box, pc):
            with closing(device(1)) as app:
                bind(app, node)
                port = referee.ports[0], "--max-master", 1, "--baud", baud
                yield SimpleNamespace(
                    referee=referee, node=node, app=app, box=box, pc=pc, port=port
                )


def tshark(capture, wanted):
    command = [needs.program("tshark"), "-r", capture, "-Y", wanted]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


async def test_a_stranger_works_through_us_while_coap_flows(tmp_path):
    pytest.importorskip("rusty_bacnet")
    async with open_site(tmp_path) as site:
        box, pc, store = site.box, site.pc, Store()
        await box.run("ip", "route", "add", "198.51.100.0/24", "dev", "eth0")
        dumpcap = await pc.start(
            "dumpcap", "-i", "eth0", "-f", "udp", "-w", tmp_path / "lan.pcapng"
        )
        await wait_for_line(dumpcap, "File:")
        border = "--tun", "lobac0", "--prefix", "fd00:b::/64"
        router = await start_router(box, *site.port, "--bbmd", *border)
        context = await create_context(site.node, site_of(s=store))
        address = await asyncio.wait_for(site.node.wait_address(), 30)
        get = f"{needs.program('coap-client-notls')} -B 2 coap://[{address}]/s"
        await box.start("sh", "-c", f"exec >/dev/null 2>&1; while :; do {get}; sleep .05; done")
        await until(lambda: store.requests)
        for text, arguments in [
            (LONG, ("192.0.2.2", "192.0.2.255", 30)),
            (LONG[::-1], ("198.51.100.2", "198.51.100.255", 60, "foreign")),
        ]:
            move = f"ip -4 address flush eth0; ip address add {arguments[0]}/24 brd + dev eth0"
            await pc.run("sh", "-ec", f"{move}; ip route add default dev eth0")
            store.requests.clear()
            assert json.loads(await pc.run(*PEER, "stranger", *arguments)) == {
                "found": {"1": 2001, "9000": None},
                "read": text,
                "router": "aiolobac router 9000",
                "notified": "confirmed",
            }
            assert (site.app.device_object.description, site.app.valve) == (
                text[::-1],
                arguments[2],
            )
            assert len(store.requests) > 1
        listening = (await box.run("ss", "-Hnlu4")).split()[3::5]
        report = site.referee.report()
        for process in router, dumpcap:
            process.terminate()
            assert await process.wait() == 0
        await context.shutdown()
    assert sorted(listening) == [
        f"{host}:47808" for host in ("192.0.2.1", "192.0.2.255", "255.255.255.255")
    ]
    assert not breaches(report, 0, 1)
    for capture in tmp_path / "lan.pcapng", site.referee.pcap:
        listing = tshark(capture, "bacnet")
        for text in "I-Am-Router", "Segment-ACK", "confirmedCOVNotification", "writeProperty":
            assert text in listing
        assert tshark(capture, "_ws.malformed || _ws.expert.severity == error") == ""


async def test_beside_a_flood_a_read_returns_within_five_rotations(tmp_path):
    tokens = []

    def watch(when, frame):
        if getattr(frame, "frame_type", None) == 0 and frame.destination == 0:
            tokens.append(when)

    async with open_site(tmp_path, 19200) as site:
        router = await start_router(site.box, *site.port)
        await start_flood(site.pc, 5000)
        with NodeAccess(site.node).watch_frames(watch):
            reads = await read_for(site.pc, 2)
        router.terminate()
        assert "send_shed" in await wait_for_line(router, "dropped")
    assert len(reads) > 5
    assert all(answered for _, answered in reads)
    assert max(sum(sent < when < answered for when in tokens) for sent, answered in reads) <= 5


async def test_what_came_while_the_router_was_blocked_is_not_carried_out(tmp_path):
    async with open_site(tmp_path) as site:
        router = await start_router(site.box, *site.port, "--max-wait", 1)
        router.send_signal(signal.SIGSTOP)
        await site.pc.run(*PEER, "write")
        await asyncio.sleep(1.2)
        router.send_signal(signal.SIGCONT)
        assert (await read_for(site.pc, 0.5))[-1][1]
        assert site.app.valve == 0
        await site.pc.run(*PEER, "write")
        await until(lambda: site.app.valve == 100)

        second = *AIOLOBAC, "bacnet", "router", tmp_path / "absent", "--mac", 2, *ROUTER
        assert "another program has that port" in await site.box.run(*second, status=1)
        assert "does not have that address" in await site.pc.run(*second, status=1)


async def test_the_bac0_example_reads_the_trunk(tmp_path):
    async with open_site(tmp_path) as site:
        site.app.get_object_name("valve").presentValue = 42.0
        example = sys.executable, needs.PROJECT / "examples" / "bac0_reader.py"
        output = await site.box.run(*example, site.port[0], "192.0.2.1/24", "mac=0", "max_master=1")
    assert "2001:1 unit 1\n  valve = 42.0\n" in output
    assert "Traceback" not in output
