"""Neighbour discovery through the real MAC."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from tests.support.segment import PREFIX, now


@asynccontextmanager
async def powered_on(hosts, baud=115200):
    """A router and its hosts, all opened at the same moment."""
    bus = LoopbackBus(baud)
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
        await asyncio.gather(*(host.wait_joined() for host in hosts))
        joined = now()
        async with asyncio.timeout_at(within):
            addresses = await asyncio.gather(*(host.wait_address() for host in hosts))
        print(f"{baud} bit/s: all joined after {joined:.2f} s, all registered after {now():.2f} s")
        assert {neighbor.address for neighbor in router.neighbors} == set(addresses)
        assert len(set(addresses)) == 32
        assert router.statistics().backlog < 32
    assert not caplog.records


async def test_a_new_host_has_an_address_within_5_seconds_of_joining():
    bus = LoopbackBus(9600)
    with virtual_time():
        async with open_lobac(bus, mac=0, router=PREFIX), open_lobac(bus, mac=1):
            await asyncio.sleep(30)
            async with open_lobac(bus, mac=2) as host:
                await host.wait_joined()
                await asyncio.wait_for(host.wait_address(), 5)
