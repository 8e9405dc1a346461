"""A router's queue, behind a stand-in for the TUN device."""

import asyncio
import socket
import sys
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import pytest

from aiolobac.border.tun import relay, write_packet
from aiolobac.ipv6.wire.icmp import IcmpMessage
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.node.access import NodeAccess
from aiolobac_apps.node.service import echo
from tests.support.segment import icmp_packet, udp_packet
from tests.support.stations import now

HOST, NODE = "fd00:b::1", "fd00:b::2"


def udp(size=1400, source=HOST, destination=NODE, port=1000, fill=0):
    return udp_packet(source, destination, bytes([fill]) * size, (port, 7)).encode()


def ping(source=HOST, destination=NODE):
    return icmp_packet(source, destination, IcmpMessage(128, 0, bytes(60)), 64).encode()


@pytest.fixture
def border(lobac_node, stack):
    if sys.platform != "linux":
        pytest.skip("needs Linux's datagram socket pairs")

    async def start(**settings):
        router = await lobac_node(0, max_master=1, router="fd00:b::/64", **settings)
        node = await lobac_node(1, max_master=1)
        device, kernel = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
        device.setblocking(False)
        kernel.setblocking(False)
        replies = asyncio.Queue()

        async def listen():
            while True:
                packet = Packet.parse(await asyncio.get_running_loop().sock_recv(kernel, 2000))
                if packet.next_header == 58 and packet.payload[0] == 129:
                    replies.put_nowait(packet)

        def spawn(work):
            task = asyncio.create_task(work)
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)

        write = partial(write_packet, device.fileno(), drops=NodeAccess(router).drops)
        spawn(relay(device.fileno(), router.open_uplink(write, addresses=[HOST])))
        spawn(listen())
        address = await node.wait_address()
        return SimpleNamespace(**locals())

    return start


async def flood(kernel, packet):
    while True:
        with suppress(BlockingIOError):
            kernel.send(packet)
        await asyncio.sleep(0.03)


@pytest.mark.parametrize(("max_info_frames", "echoed"), [(1, True), (10, False)])
async def test_a_ping_returns_within_a_second_during_a_flood(border, max_info_frames, echoed):
    site = await border(max_info_frames=max_info_frames)
    sock = site.node.udp(7)
    if echoed:
        site.spawn(echo(sock))
    site.spawn(flood(site.kernel, udp(1452, destination=site.address)))
    for number in range(20):
        await asyncio.sleep(1 + number / 73)
        start = now()
        site.kernel.send(ping(destination=site.address))
        await asyncio.wait_for(site.replies.get(), 2)
        assert now() - start < 0.9
    assert site.router.statistics().drops["uplink_queue_full"] > 500


@pytest.mark.lobac(baud=9600)
async def test_registrations_renew_and_the_ring_holds_under_a_flood(border, lobac_bus, monkeypatch):
    monkeypatch.setattr("aiolobac.ipv6.host.registration.MIN_LIFETIME", 60)
    site = await border()
    site.node.udp(7)
    site.spawn(flood(site.kernel, udp(1452, destination=site.address)))
    await asyncio.sleep(150)
    router, node = site.router.statistics(), site.node.statistics()
    assert not router.drops["forward_unregistered"]
    assert node.datagrams_received > 0.9 * 150 * 960 / 1500
    assert (router.ring.tokens_lost, node.ring.tokens_lost, lobac_bus.collisions) == (0, 0, 0)


async def test_a_token_carries_as_many_small_packets_as_it_may(border, lobac_bus):
    site = await border(max_info_frames=4)
    site.node.udp(7)
    await asyncio.sleep(1)
    types = []
    with lobac_bus.tap(lambda _, frame: types.append(frame.frame_type)):
        for port in range(1, 9):
            site.kernel.send(udp(10, destination=site.address, port=port))
        await asyncio.sleep(0.1)
    assert bytes(types).count(bytes([34] * 4)) == 2
