"""A border router says what does not work, and recovers by itself. `test_lan.py` asks Linux."""

import asyncio
import sys
from dataclasses import replace
from ipaddress import IPv6Network

import pytest

from aiolobac.border.lan.router_discovery import STUB_ROUTER, RouteInformation
from aiolobac.border.lan.sockets import RawPacket
from aiolobac.border.tun import tunsetiff
from aiolobac.ipv6.wire.nd import RouterAdvertisement
from tests.border.simulated_host import LAN, simulated_border
from tests.ipv6.conftest import segment
from tests.support.segment import PREFIX, packed

__all__ = ["segment"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the border router needs Linux")


@pytest.fixture
async def site(segment):
    router, station = await segment.router(), await segment.host(4)
    async with simulated_border(router) as host:
        assert router.problems == []
        await asyncio.sleep(10)
        yield router, host, station.addresses[1]
    assert router.problems == []


def listed(node):
    return [f"{problem.part}: {problem.message}" for problem in node.problems]


async def test_a_tun_device_that_goes_down_and_up_gets_its_address_and_route_again(site, caplog):
    router, host, address = site
    for _ in range(2):
        host.set_tun(up=False)
        assert not await host.ping(address, 1)
        assert listed(router) == ["tun: lobac0 is down; bring it up with: ip link set lobac0 up"]
        host.set_tun(up=True)
        await asyncio.sleep(0.5)
        assert (router.problems, host.tun.addresses) == ([], ("fd00:b::1",))
        assert await host.ping(address)
    await asyncio.sleep(120)
    assert caplog.messages[-1].count("tun: lobac0 works again") == 1


async def test_a_route_that_is_flushed_is_put_back(site):
    _, host, address = site
    routes, host.routes = host.routes, set()
    await asyncio.sleep(6)
    assert await host.ping(address)
    await asyncio.sleep(30)
    assert host.routes == routes


async def test_a_renumbering_while_the_device_is_down_takes_effect_when_it_is_up(site):
    router, host, _ = site
    host.set_tun(up=False)
    router.renumber("fd00:c::/64")
    await asyncio.sleep(7300)
    host.set_tun(up=True)
    await asyncio.sleep(1)
    assert (router.problems, host.tun.addresses) == ([], ("fd00:c::1",))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"lan": None}, "lan: the interface eth0 is gone"),
        ({"lan": replace(LAN, is_up=False)}, "lan: eth0 is down"),
        ({"lan": replace(LAN, has_carrier=False)}, "lan: eth0 is down, with no carrier"),
        ({"lan": replace(LAN, addresses=())}, "lan: eth0 has no IPv6 link-local address"),
        ({"is_forwarding": False}, "lan: forwarding is off"),
        ({"refuse": {"socket"}}, "lan: cannot serve eth0"),
        ({"refuse": {"send"}}, "lan: cannot send advertisements on eth0"),
        ({"refuse": {"mdns"}}, "mdns: cannot publish names on eth0"),
        ({"refuse": {"route"}}, "lan: cannot route fd"),
    ],
)
async def test_a_fault_on_the_lan_is_listed_for_as_long_as_it_lasts(site, fault, message):
    router, host, address = site
    host.change(**{"lan": replace(LAN, carrier_changes=2)} | fault)
    await asyncio.sleep(8)
    for _ in range(100):
        await asyncio.sleep(0.7)
        assert listed(router)[-1].startswith(message)
    host.change(lan=replace(LAN, carrier_changes=2), is_forwarding=True, refuse=set())
    await asyncio.sleep(31)
    assert router.problems == []
    assert await host.ping(host.names["plant-4"])
    assert host.names["plant-4"] == address


async def test_another_router_with_our_prefix_is_a_problem_until_its_route_expires(site):
    router, host, _ = site
    route = RouteInformation(IPv6Network(PREFIX), 100).to_option()
    message = RouterAdvertisement(0, flags=STUB_ROUTER, options=(route,))
    ends = packed("fe80::2"), packed("ff02::1")
    host.listeners[0](RawPacket(message.to_icmp().encode(*ends), *ends, 255, False))
    await asyncio.sleep(99)
    assert listed(router) == [f"lan: another router on eth0 advertises our {PREFIX}"]
    await asyncio.sleep(2)
    assert router.problems == []


async def test_a_task_that_dies_ends_the_border_router_and_says_so(site):
    router, host, _ = site
    host.find = None
    with pytest.raises(TypeError):
        await asyncio.wait_for(host.border.serve_forever(), 10)
    assert listed(router)[0].startswith("tun: the border router has stopped")
    assert host.names == {}


@pytest.mark.parametrize(
    ("machine", "number"),  # from each machine's headers of Linux 6.1
    [
        ("armv7l", 0x400454CA),
        ("riscv64", 0x400454CA),
        ("mips", 0x800454CA),
        ("ppc64le", 0x800454CA),
    ],
)
def test_the_ioctl_that_makes_the_device(machine, number):
    assert tunsetiff(machine) == number
