"""Whatever keeps a command out of the ring either ends its wait or is explained."""

import asyncio
from itertools import permutations

import pytest

from aiolobac import AddressConflictError, open_lobac
from aiolobac.testing import LoopbackBus
from aiolobac_apps.console.verbs import NodeVerbs
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import join


def now():
    return asyncio.get_running_loop().time()


@pytest.mark.parametrize(("theirs", "ours"), list(permutations([9600, 38400, 76800, 115200], 2)))
async def test_a_wrong_rate_ends_the_wait_and_suggests_auto(lobac_bus, stack, theirs, ours):
    bus = LoopbackBus(theirs)
    for mac in 1, 2:
        other = await stack.enter_async_context(open_lobac(bus, mac=mac, max_master=3))
    await other.wait_joined()
    async with open_lobac(bus, mac=3, baud=ours) as node:
        start = now()
        with pytest.raises(CommandError, match=f"at {ours} bit/s; try --baud auto"):
            await join(node)
        assert now() - start < 6
    assert bus.collisions == 0


async def test_a_burst_of_noise_does_not_end_the_wait(lobac_bus, lobac_node):
    joining = asyncio.create_task(join(await lobac_node(100, linger=0)))
    for _ in range(230):
        lobac_bus.inject(bytes(100))
        await asyncio.sleep(0.01)
    await lobac_node(1)
    await joining


async def test_a_broken_transmitter_ends_the_wait(lobac_bus, lobac_node, ring):
    await ring(3)
    node = await lobac_node(0, max_master=3)
    lobac_bus.mute(0)
    with pytest.raises(CommandError, match="transmit enable"):
        await join(node)


async def test_an_address_that_is_never_polled_ends_the_wait(lobac_node, ring):
    await ring(2)
    with pytest.raises(CommandError, match=r"no station polls address 40; .* --mac auto"):
        await join(await lobac_node(40))


async def test_a_taken_address_ends_the_wait(lobac_node, ring):
    await ring(2)
    with pytest.raises(AddressConflictError):
        await join(await lobac_node(2))


async def test_being_alone_is_mentioned(lobac_node, capsys):
    await join(await lobac_node(1))
    assert "No other master answers" in capsys.readouterr().err


@pytest.mark.lobac(baud=9600)
async def test_a_long_wait_is_explained(lobac_node, capsys):
    for node in [await lobac_node(mac, router_discovery=False) for mac in range(8)]:
        await node.wait_joined()
    await join(await lobac_node(127))
    assert "we hear 0-7, and none has polled address 127 yet" in capsys.readouterr().err


async def test_the_console_remembers_a_diagnosis_from_before_its_command(lobac_node, ring):
    await ring(2)
    session = NodeVerbs(await lobac_node(3, baud=38400), None, None)
    following = asyncio.create_task(session.follow_link())
    await asyncio.sleep(5)
    for _ in range(2):
        with pytest.raises(CommandError, match="--baud auto"):
            await asyncio.wait_for(session.ping("1", 1, 56), 2)
    following.cancel()
