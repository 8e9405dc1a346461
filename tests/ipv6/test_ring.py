"""Neighbour discovery through the real MAC."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.segment import PREFIX


@asynccontextmanager
async def powered_on(hosts, baud=115200):
    """A router and its hosts, all opened at the same moment."""
    bus = LoopbackBus(baud, skip_idle=True)
    with virtual_time():
        async with AsyncExitStack() as stack:
            yield [
                await stack.enter_async_context(
                    open_lobac(
                        bus, mac=mac, max_master=hosts, router=None if mac else PREFIX, linger=0
                    )
                )
                for mac in range(hosts + 1)
            ]


@pytest.mark.parametrize(("baud", "within"), [(115200, 10), (9600, 90)])
async def test_32_hosts_powered_on_together_all_register(baud, within, caplog):
    async with powered_on(32, baud) as (router, *hosts):
        async with asyncio.timeout_at(within):
            addresses = await asyncio.gather(*(host.wait_address() for host in hosts))
        assert {neighbor.address for neighbor in router.neighbors} == set(addresses)
        assert len(set(addresses)) == 32
        assert router.statistics().backlog < 32
    assert not caplog.records


async def test_a_new_host_has_an_address_within_5_seconds_of_joining():
    bus = LoopbackBus(9600, skip_idle=True)
    with virtual_time():
        async with open_lobac(bus, mac=0, router=PREFIX), open_lobac(bus, mac=1):
            await asyncio.sleep(30)
            async with open_lobac(bus, mac=2) as host:
                await host.wait_joined()
                await asyncio.wait_for(host.wait_address(), 5)


async def test_nobody_is_given_up_when_32_stations_suddenly_load_a_ring_of_9600(caplog):
    """Every host probes the router at once, just as the token slows down from 0.5 s to 10."""
    async with powered_on(31, 9600) as (router, *hosts):
        for host in hosts:
            await host.wait_address()
        router.udp(9)
        sockets = [host.udp() for host in hosts]
        await asyncio.sleep(60)
        for sock in sockets * 30:
            await sock.sendto(bytes(260), (router.addresses[1], 9))
        await asyncio.sleep(150)
        assert router.statistics().ring.rotation > 8
        assert all(host.routers for host in hosts)
    assert not caplog.records


@pytest.mark.lobac(baud=9600, skip_idle=True)
async def test_a_router_that_was_frozen_does_not_forward_old_packets(lobac_bus, lobac_node):
    router = await lobac_node(1, max_master=2, router=PREFIX)
    host, forwarded = await lobac_node(2, max_master=2), []
    await host.wait_address()
    router.open_uplink(forwarded.append)
    lobac_bus.stall(1, 100)
    await (await host.udp().sendto(b"open the valve", ("2001:db8::1", 5000))).wait()
    await asyncio.sleep(110)
    assert forwarded == []
    assert router.statistics().drops["forward_too_old"] == 1


@pytest.mark.lobac(baud=38400, skip_idle=True)
async def test_a_host_that_missed_a_restart_of_its_router_registers_again(lobac_bus, lobac_node):
    await lobac_node(1, max_master=2, router=PREFIX)
    host = await lobac_node(2, max_master=2)
    address = await host.wait_address()
    lobac_bus.cut(2)
    lobac_bus.power_off(1)
    router = await lobac_node(1, max_master=2, router=PREFIX)
    await asyncio.sleep(60)
    lobac_bus.restore()
    await asyncio.sleep(10)
    assert [neighbor.address for neighbor in router.neighbors] == [address]
