"""Two processes on the referee's segment, judged by it, by tshark and by another stack."""

import asyncio
import subprocess
from contextlib import nullcontext

import pytest

from aiolobac import open_lobac
from tests.support import needs, peer
from tests.support.refbus import Referee, breaches
from tests.support.stations import until

pytestmark = pytest.mark.realtime

SIZES = [0, 1, 2, 245, 246, 247, 500, 1232, 1451, 1452]


def checksum_verdicts(capture):
    command = [needs.program("tshark"), "-r", capture, "-d", "wpan.panid==0x8163,6lowpan"]
    command += ["-o", "udp.check_checksum:TRUE", "-T", "fields", "-E", "separator=,"]
    command += ["-e", "udp.length", "-e", "udp.checksum.status", "-e", "icmpv6.checksum.status"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split(",") for line in output.splitlines()]


@pytest.mark.parametrize("with_rusty", [False, True])
async def test_two_processes_exchange_datagrams_within_the_rules(tmp_path, with_rusty):
    if with_rusty:
        pytest.importorskip("rusty_bacnet")
    with Referee(tmp_path, ports=3) as bus:
        async with open_lobac(bus.ports[0], mac=1, max_master=3) as node, node.udp() as sock:
            with (
                peer.start("echo", bus.ports[1], 2, 3),
                peer.start("rusty", bus.ports[2], 3, 3) if with_rusty else nullcontext(),
            ):
                others = (2, 3) if with_rusty else (2,)
                await until(lambda: node.statistics().ring.stations == others)
                for size in SIZES:
                    data = bytes(number % 255 + 1 for number in range(size))
                    await sock.sendto(data, ("fe80::ff:fe00:2", 7))
                    reply = await asyncio.wait_for(sock.recvfrom(), 5)
                    assert reply == (data, ("fe80::ff:fe00:2", 7, 0, 0))
                await node.ping("fe80::ff:fe00:2", size=1452, timeout=5)
                report = bus.report()
    assert breaches(report, 1, *others) == {}
    assert all(report["stations"][str(mac)]["type_0"] > len(SIZES) for mac in others)
    verdicts = checksum_verdicts(bus.as_wpan())
    assert [int(length) - 8 for length, _, _ in verdicts if length] == sorted(SIZES * 2)
    assert {udp + icmp for _, udp, icmp in verdicts} == {"1"}  # tshark's "good"


@pytest.mark.parametrize("baud", [9600, 76800])
async def test_l5_the_referee_finds_no_early_answer(tmp_path, baud):
    with Referee(tmp_path, "--baud", baud) as bus:
        async with (
            open_lobac(bus.ports[0], mac=0, max_master=1, baud=baud) as first,
            open_lobac(bus.ports[1], mac=1, max_master=1, baud=baud),
        ):
            await until(lambda: first.statistics().ring.tokens_received > 30)
            report = bus.report()
    assert breaches(report, 0, 1) == {}
    assert report["stations"]["0"]["answer_ms"]["min"] >= 40_000 / baud


async def test_baud_and_address_are_found_on_a_real_port(tmp_path):
    with Referee(tmp_path) as bus, peer.start("echo", bus.ports[0], 1, 3):
        async with open_lobac(bus.ports[1], mac="auto", baud="auto", max_master=3) as node:
            assert node.mac in (0, 2, 3)
            assert await node.ping("fe80::ff:fe00:1", timeout=10) > 0
