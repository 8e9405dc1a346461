"""Power cuts, and programs that start again."""

import asyncio

import pytest

from aiolobac import PortError, open_lobac
from aiolobac.testing import Program

DEVICE = "fe80::ff:fe00:2"


async def counter(bus, starts):
    starts.append(len(starts) + 1)
    async with open_lobac(bus, mac=2, max_master=2) as node, node.udp(7) as sock:
        async for datagram in sock:
            await sock.sendto(bytes([starts[-1]]), datagram.source)


async def ask(node):
    async with node.udp() as sock, asyncio.timeout(5):
        await sock.sendto(b"?", (DEVICE, 7))
        return (await sock.receive()).data[0]


@pytest.mark.lobac(baud=9600)
async def test_a_power_cut_ends_a_station_within_its_frame(lobac_bus, lobac_pair):
    one, two = lobac_pair
    inlet, sock, heard = one.udp(7), two.udp(), []
    for _ in range(3):
        await sock.sendto(bytes(1000), (one.link_local, 7))
    await inlet.receive()
    await asyncio.sleep(0.5)
    lobac_bus.power_off(2)
    with lobac_bus.tap(lambda _, frame: heard.append(frame.source)):
        with pytest.raises(PortError, match="power is off"):
            await two.serve_forever()
        await asyncio.sleep(10)
    assert set(heard) == {1}
    assert one.statistics().drops["mstp_frame_timeout"] == 1
    with pytest.raises(ValueError, match="no node on this bus has the address 2"):
        lobac_bus.power_off(2)


async def test_a_program_starts_again(lobac_bus, lobac_node, lobac_program):
    node, device = await lobac_node(1, max_master=2), await lobac_program(counter, [])
    assert await ask(node) == 1
    await device.restart()
    await asyncio.sleep(2)
    assert await ask(node) == 2
    lobac_bus.power_off(2)
    assert not device.running
    with pytest.raises(TimeoutError):
        await ask(node)
    await device.restart()
    await asyncio.sleep(2)
    assert await ask(node) == 3


async def test_a_program_that_fails_is_reported():
    async def broken():
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        async with Program(broken):
            await asyncio.sleep(0)
