"""The address by which a station is known, when its controller is replaced."""

import asyncio

import pytest

from aiolobac.ipv6.wire.nd import NeighborSolicitation
from aiolobac.node.router_access import RouterAccess
from tests.support.segment import now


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


async def test_a_second_address_costs_one_probe_and_moves_no_name(segment):
    router, host = await segment.router(), await segment.host(4, temporary_addresses=True)
    await asyncio.sleep(3600)
    assert known_as(router, 4) == host.addresses[1]
    assert len(segment.sent(NeighborSolicitation, by=1)) == 1


async def test_a_station_that_answers_no_probe_keeps_its_name_and_its_addresses(segment):
    router, peer = await segment.router(), segment.peer(4)
    for address in "fd00:b::4", "fd00:b::5":
        await peer.register(address)
    await asyncio.sleep(60)
    started = now()
    await asyncio.sleep(400)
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
