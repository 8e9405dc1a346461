"""What a router says of hosts that come and go."""

import asyncio
import errno
import logging
from contextlib import AsyncExitStack

import pytest

from aiolobac import LinkEventKind, open_lobac
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.node.access import RouterAccess
from aiolobac.testing import LoopbackBus, virtual_time
from tests.ipv6.test_ring import powered_on
from tests.support.segment import PREFIX, now, udp_packet

FAR = "2001:db8::1"
KINDS = REGISTERED, EXPIRED = LinkEventKind.HOST_REGISTERED, LinkEventKind.HOST_EXPIRED


async def unread(events):
    found = []
    with pytest.raises(TimeoutError):  # noqa: PT012
        while True:
            found.append(await asyncio.wait_for(anext(events), 0.001))
    return [(event.kind, event.message) for event in found if event.kind in KINDS]


async def test_a_host_is_told_of_once_and_again_when_it_expires(segment, caplog):
    caplog.set_level(logging.INFO, "aiolobac")
    router = await segment.router()
    events, address = router.events(), (await segment.host(4)).addresses[1]
    await asyncio.sleep(3600)
    assert await unread(events) == [(REGISTERED, f"station 4 has registered {address}")]
    segment.power_off(4)
    await asyncio.sleep(900)
    lapse = f"station 4 no longer has {address}: its registration has expired"
    assert await unread(events) == [(EXPIRED, lapse)]
    assert lapse in caplog.messages


async def test_a_flapping_host_is_no_flood_and_hides_neither_its_end_nor_others(segment):
    router, peer = await segment.router(), segment.peer(4)
    events = router.events()
    for _ in range(500):
        await peer.register("fd00:b::4")
        await peer.register("fd00:b::4", lifetime=0)
    for mac in range(10, 110):
        await segment.peer(mac).register(f"fd00:b::{mac}")
    await asyncio.sleep(120)
    told = await unread(events)
    of_flapper = [each for each in told if each[1].startswith("station 4 ")]
    assert (len(of_flapper), len(told)) == (7, 107)
    assert of_flapper[-1] == (
        EXPIRED,
        "station 4 no longer has fd00:b::4: it has given it up (and 993 more changes before that)",
    )


async def test_a_temporary_address_never_stands_for_its_station(segment):
    """Not at a restart that the host misses, nor when it dies."""
    async with open_lobac(segment, mac=1, router=PREFIX, linger=0):
        host = await segment.host(4, temporary_addresses=True)
        await asyncio.sleep(3000)
        segment.lose = lambda sent: sent.sender == 1 and not sent.registration
    access, known = RouterAccess(await segment.router()), set()

    async def watch():
        while True:
            await access.wait_change(access.revision)
            known.add(access.stations().get(b"\4"))

    watching, stable = asyncio.create_task(watch()), host.addresses[1]
    await asyncio.sleep(1000)
    assert len(access._router.registry.entries) == 2
    segment.power_off(4)
    await asyncio.sleep(2000)
    watching.cancel()
    assert known == {stable, None}


async def test_a_station_that_has_left_the_ring_is_unreachable_until_it_is_back():
    bus, left = LoopbackBus(9600), []
    settings = {"max_master": 2, "linger": 0, "secret": bytes(16)}
    with virtual_time():
        async with AsyncExitStack() as stack:
            router = await stack.enter_async_context(
                open_lobac(bus, mac=0, router=PREFIX, **settings)
            )
            other = await stack.enter_async_context(open_lobac(bus, mac=1, **settings))
            uplink = router.open_uplink(left.append)
            async with open_lobac(bus, mac=2, **settings) as host:
                address = await host.wait_address()
                await asyncio.sleep(10)
                host._driver.close()  # with no goodbye
            await asyncio.sleep(7)
            uplink.send(udp_packet(FAR, address).encode())
            for node in router, other:
                with pytest.raises(OSError) as raised:  # noqa: PT011
                    await node.ping(address, timeout=5)
                assert raised.value.errno == errno.EHOSTUNREACH
            assert [packet[40:42] for packet in left] == [b"\1\3"]
            assert router.statistics().drops["forward_station_left"] == 2

            async with open_lobac(bus, mac=2, **settings) as host:
                await host.wait_address()
                await other.ping(address, timeout=5)


@pytest.mark.parametrize("mac", [9, 200])
async def test_a_slave_is_not_missed_in_the_ring(segment, mac):
    router, slave = await segment.router(), segment.peer(mac)
    link = segment.stations[1]
    link.__class__ = type("WithoutMasters", (type(link),), {"stations": ()})
    await slave.register("fd00:b::9")
    await asyncio.sleep(300)
    router.open_uplink(print).send(udp_packet(FAR, "fd00:b::9").encode())
    await asyncio.sleep(1)
    assert [sent.receiver for sent in segment.sent(UdpMessage)] == [mac]


async def test_nobody_is_missed_while_we_are_out_of_the_ring_ourselves(segment):
    router, host = await segment.router(), await segment.host(4)
    await asyncio.sleep(60)
    segment.stations[1].report(LinkEventKind.PORT_LOST)
    station, sock = segment.stations.pop(4), router.udp()
    await sock.sendto(b"during", (str(host.addresses[1]), 7))
    segment.stations[1].report(LinkEventKind.JOINED)
    await sock.sendto(b"just after", (str(host.addresses[1]), 7))
    segment.stations[4], inbox = station, host.udp(7)
    assert [(await inbox.receive()).data for _ in range(2)] == [b"during", b"just after"]


async def test_nobody_is_missed_when_a_ring_suddenly_slows_down():
    async with powered_on(8, 9600) as (router, *hosts):
        addresses = [await host.wait_address() for host in hosts]
        router.udp(9)
        await asyncio.sleep(15)
        for host in hosts[:-1] * 2:
            await host.udp().sendto(bytes(1400), (router.addresses[1], 9))
        sock, end = router.udp(), now() + 30
        while now() < end:
            await asyncio.sleep(0.5)
            for address in addresses:  # this raises for a host that is thought to have left
                sock.sendto_nowait(b"", (str(address), 9), expires=0.001)
        assert router.statistics().datagrams_received == 14
