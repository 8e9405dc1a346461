"""The address by which a station is known, when its controller is replaced."""

import asyncio

import pytest

from aiolobac.ipv6.wire.nd import NeighborSolicitation
from aiolobac.node.access import RouterAccess
from tests.support.segment import Peer, now


def known_as(router, mac):
    return RouterAccess(router).stations().get(bytes([mac]))


@pytest.mark.parametrize("temporary", [False, True])
async def test_the_name_follows_a_new_controller_and_the_old_one_if_it_is_put_back(
    segment, temporary
):
    router = await segment.router()
    for key in "ABABCDEFA":
        host = await segment.host(4, secret=key.encode() * 16, temporary_addresses=temporary)
        await asyncio.sleep(10)
        assert known_as(router, 4) == host.addresses[1]
        segment.power_off(4)


async def test_the_name_moves_if_the_new_controller_came_before_the_old_one_went(segment):
    router = await segment.router()
    new_address = (await segment.host(4, secret=b"B" * 16)).addresses[1]
    segment.power_off(4)
    await asyncio.sleep(1000)
    old = await segment.host(4, secret=b"A" * 16)
    await Peer(segment, 4).register(str(new_address))  # before its address conflict
    await asyncio.sleep(20)
    assert known_as(router, 4) == old.addresses[1]
    segment.power_off(4)
    host = await segment.host(4, secret=b"B" * 16)
    await asyncio.sleep(10)
    assert known_as(router, 4) == host.addresses[1]


async def test_a_second_address_costs_one_probe_and_moves_no_name(segment):
    router, host = await segment.router(), await segment.host(4, temporary_addresses=True)
    await asyncio.sleep(3600)
    assert known_as(router, 4) == host.addresses[1]
    assert len(segment.sent(NeighborSolicitation, by=1)) == 1


async def test_a_station_that_answers_no_probe_keeps_its_name_and_its_addresses(segment):
    router, peer = await segment.router(), segment.peer(4)
    for address in "fd00:b::4", "fd00:b::5":
        await peer.register(address)
    await asyncio.sleep(120)
    started = now()
    await asyncio.sleep(340)
    assert (str(known_as(router, 4)), len(router.neighbors)) == ("fd00:b::4", 2)
    assert not segment.sent(NeighborSolicitation, by=1, since=started)


async def test_the_name_moves_soon_on_a_full_trunk_at_9600(segment):
    segment.round_trip = 1.75
    router = await segment.router()
    for mac in range(5, 35):
        segment.peer(mac)
    await segment.host(4, secret=b"A" * 16)
    segment.power_off(4)
    host = await segment.host(4, secret=b"B" * 16)
    await asyncio.sleep(15)
    assert known_as(router, 4) == host.addresses[1]


@pytest.mark.lobac(baud=38400, skip_idle=True)
async def test_the_name_moves_after_an_outage_that_hid_the_new_controller(lobac_bus, lobac_node):
    router = await lobac_node(1, max_master=4, router="fd00:b::/64")
    await lobac_node(2, max_master=4)
    for key in b"A", b"B":
        host = await lobac_node(4, max_master=4, secret=key * 16)
        address = await host.wait_address()
        if key == b"A":
            lobac_bus.power_off(4)
    await asyncio.sleep(1)
    lobac_bus.mute(4)
    await asyncio.sleep(150)
    lobac_bus.restore()
    await asyncio.sleep(30)
    assert known_as(router, 4) == address
