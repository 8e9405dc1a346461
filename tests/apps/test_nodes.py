"""`node`, `ping` and `sniff` on the loopback bus."""

import asyncio
import json
import re

import pytest

from aiolobac import AddressConflictError
from aiolobac_apps.listing.sniff import sniff
from aiolobac_apps.listing.view import View
from aiolobac_apps.node.service import serve
from aiolobac_apps.ping.pinger import PingCommand
from aiolobac_apps.shell.exits import CommandError
from tests.capture.samples import FRAMES, TOKEN, read

NINE = {"mac": 9, "max_master": 9}


async def test_node_echoes_from_the_address_that_was_asked(lobac_bus, lobac_node, capsys):
    router = await lobac_node(1, max_master=9, router="fd00:b::/64")
    service = asyncio.create_task(serve(lobac_bus, NINE | {"iid": "mac"}, [7], 6))
    await asyncio.sleep(4)
    async with router.udp() as sock:
        for host, data in ("fe80::ff:fe00:9", b""), ("fd00:b::ff:fe00:9", bytes(3000)):
            await sock.sendto(data, (host, 7))
            assert await sock.recvfrom() == (data, (host, 7, 0, 0))
        await sock.sendto(b"all", ("ff02::1", 7))
        assert await sock.recvfrom() == (b"all", ("fe80::ff:fe00:9", 7, 0, 0))
        await sock.sendto(b"gone before the reply", ("fe80::ff:fe00:9", 7))
    await service
    out, err = capsys.readouterr()
    assert {"Address fd00:b::ff:fe00:9", "Joined the ring as station 9"} <= set(out.splitlines())
    assert "packets received" in err


@pytest.mark.lobac(baud=9600)
async def test_node_tells_who_comes_and_goes_without_a_flood(lobac_bus, lobac_node, capsys):
    await lobac_node(1, max_master=2)
    service = asyncio.create_task(serve(lobac_bus, {"mac": 0, "max_master": 2}, [], 56))
    await lobac_node(2, max_master=2)
    for _ in range(3):
        lobac_bus.restore()
        await asyncio.sleep(6)
        lobac_bus.mute(2)
        await asyncio.sleep(12)
    await service
    lines = [line for line in capsys.readouterr().out.splitlines() if "tation 2" in line]
    assert {"Station 2 left the ring", "Station 2 joined the ring"} <= set(lines)
    assert len(lines) == 4
    assert lines[-1] == "Station 2 left the ring (and 1 more like it since the last report)"


async def test_node_ends_when_its_address_is_taken(lobac_bus, lobac_pair):
    with pytest.raises((AddressConflictError, ExceptionGroup)) as caught:
        await serve(lobac_bus, {"mac": 2}, [7], 10)
    assert "AddressConflictError" in repr(caught.value)


@pytest.fixture
def ping(lobac_bus, capsys):
    async def run(destination, count=2, **options):
        pinger = PingCommand(destination, count=count, **options)
        await pinger.join_and_run(lobac_bus, NINE, None)
        return pinger.received, capsys.readouterr().out

    return run


@pytest.mark.parametrize("destination", ["1", "0x01", "fe80::ff:fe00:1%lobac0"])
async def test_ping_reads_like_ping(lobac_node, ping, destination):
    await lobac_node(1, max_master=9)
    received, out = await ping(destination)
    assert received == 2
    assert re.fullmatch(
        r"PING fe80::ff:fe00:1 56 data bytes\n"
        r"64 bytes from fe80::ff:fe00:1: icmp_seq=1 ttl=64 time=[\d.]+ ms\n"
        r"64 bytes from fe80::ff:fe00:1: icmp_seq=2 ttl=64 time=[\d.]+ ms\n"
        r"\n--- fe80::ff:fe00:1 ping statistics ---\n"
        r"2 packets transmitted, 2 received, 0% packet loss, time 1\d\d\dms\n"
        r"rtt min/avg/max/mdev = [\d.]+/[\d.]+/[\d.]+/[\d.]+ ms\n",
        out,
    )


async def test_ping_of_nobody(ping):
    received, out = await ping("4")
    assert received == 0
    assert "icmp_seq=2 no reply" in out
    assert "0 received, 100% packet loss" in out


async def test_ping_of_everybody(lobac_node, ping):
    for mac in 1, 2:
        await lobac_node(mac, max_master=9)
    _, out = await ping("255", count=1)
    assert "from fe80::ff:fe00:1:" in out
    assert "from fe80::ff:fe00:2:" in out


@pytest.mark.lobac(baud=9600)
async def test_ping_waits_as_long_as_a_slow_wire_needs(lobac_node, ping):
    await lobac_node(1, max_master=9)
    received, _ = await ping("1", count=1, size=6000)
    assert received == 1


async def test_ping_beyond_link_local_waits_for_an_address(lobac_node, ping):
    await lobac_node(1, max_master=9, router="fd00:b::/64", iid="mac")
    assert (await ping("fd00:b::ff:fe00:1"))[0] == 2
    received, out = await ping("2001:db8::1", count=1)
    assert received == 0
    assert "+1 errors" in out


async def test_ping_beyond_link_local_needs_a_router(ping):
    with pytest.raises(CommandError, match="no router gave us an address"):
        await ping("fd00:b::1")


async def test_sniff_learns_contexts_and_writes_all_it_hears(
    lobac_bus, lobac_node, tmp_path, capsys
):
    view, sent = View(write=tmp_path / "out"), []
    with lobac_bus.tap(lambda _, frame: sent.append(frame.octets)):
        sniffing = asyncio.create_task(sniff(lobac_bus, {}, view, 5))
        await lobac_node(1, max_master=2, router="fd00:b::/64", iid="mac")
        host = await lobac_node(2, max_master=2, iid="mac")
        await asyncio.sleep(4.5)
        assert host.contexts[0].compress
        await host.ping("fd00:b::ff:fe00:1")
        await sniffing
    out, err = capsys.readouterr()
    assert "2 > 1    IPv6 fd00:b::ff:fe00:2 > fd00:b::ff:fe00:1  ICMPv6 echo request" in out
    assert "Token" not in out
    assert "tokens and polls hidden" in err
    heard, complaint = read((tmp_path / "out").read_bytes())
    assert ([frame.octets for _, frame in heard], complaint) == (sent, None)


async def test_sniff_ends_a_cut_off_frame_after_a_silence(lobac_bus, capsys):
    sniffing = asyncio.create_task(sniff(lobac_bus, {}, View(json=True, count=2), None))
    for octets in FRAMES[4][:20], TOKEN:
        await asyncio.sleep(0.2)
        assert len(capsys.readouterr().out.splitlines()) == (octets == TOKEN)
        lobac_bus.inject(octets)
    await sniffing
    assert json.loads(capsys.readouterr().out)["type"] == 0


@pytest.mark.lobac(baud=19200)
async def test_sniff_at_the_wrong_rate_says_so_and_auto_finds_it(lobac_bus, lobac_pair, capsys):
    await sniff(lobac_bus, {}, View(), 4)
    assert "the baud rate is wrong" in capsys.readouterr().err
    await sniff(lobac_bus, {"baud": "auto"}, View(everything=True, count=1), None)
    out, err = capsys.readouterr()
    assert "Token" in out
    assert "at 19200 bit/s" in err
