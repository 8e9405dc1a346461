"""What one run of a client command costs a trunk whose masters poll up to 127."""

import asyncio
from itertools import pairwise

import pytest

from aiolobac.bacnet import bind
from aiolobac_apps.bacnet import client
from aiolobac_apps.shell.joining import in_ring
from tests.apps.test_bacnet_client import controller
from tests.support.stations import POLL, TOKEN, now, until

pytestmark = pytest.mark.lobac(baud=38400)


@pytest.fixture
def trunk(lobac_bus, lobac_node, stack):
    """Starts masters, of which the first is BACnet device 1001. Returns the log of the bus."""

    async def start(macs, max_master=127):
        quiet = {"max_master": max_master, "router_discovery": False, "linger": 0}
        nodes = [await lobac_node(mac, **quiet) for mac in macs]
        bind(app := controller(1001), nodes[0])
        stack.callback(app.close)
        for node in nodes:
            await node.wait_joined()
        log = []
        stack.enter_context(lobac_bus.tap(lambda time, frame: log.append((time, frame))))
        return log

    return start


def longest_stall(log):
    """The longest time in which no token was used. A token that is sent again was not."""
    frames = [frame for _, frame in log]
    used = [
        time
        for (time, frame), following in zip(log, frames[1:], strict=False)
        if frame.frame_type == TOKEN and following.source == frame.destination
    ]
    return max(later - earlier for earlier, later in pairwise(used))


@pytest.mark.parametrize(
    ("macs", "max_master", "best"),
    [(range(1, 21), 127, 0), ({0, 1, 3}, 127, 127), (range(3), 31, 31)],
    ids=["from 1", "from 0 with a gap", "low max_master"],
)
async def test_auto_stalls_the_ring_least(lobac_bus, trunk, capsys, macs, max_master, best):
    log = await trunk(sorted(macs), max_master)
    # The worst moment to begin: the poll of the best address comes while we only listen.
    last_before = (best - 2) % 128
    await until(
        lambda: log and (log[-1][1].frame_type, log[-1][1].destination) == (POLL, last_before),
        30,
        0.02,
    )
    start = now()
    await client.read(lobac_bus, {"mac": "auto"}, "1001", "analog-value,1", as_json=False)
    took = now() - start
    await asyncio.sleep(1)
    assert capsys.readouterr().out.startswith("20")
    assert {frame.source for _, frame in log} - set(macs) == {best}
    assert longest_stall(log) <= 0.2
    assert took <= 20
    assert lobac_bus.collisions == 0


async def test_a_visitor_gives_way_to_a_station_that_starts_with_its_address(
    lobac_bus, lobac_node, trunk
):
    await trunk([1, 2], 7)
    owner = await lobac_node(0, max_master=7)
    async with in_ring(lobac_bus, {"mac": "auto", "max_master": 7}) as visitor:
        assert (visitor.mac, owner.problems) == (7, [])


@pytest.mark.parametrize("macs", [[1], [1, 2]])
@pytest.mark.parametrize(("mac", "warned"), [(30, True), (110, False), (0, False)])
async def test_an_address_that_stalls_the_ring_is_warned_of(
    lobac_bus, trunk, caplog, macs, mac, warned
):
    await trunk(macs)
    async with in_ring(lobac_bus, {"mac": mac}):
        assert (f"address {mac} stalls the whole trunk" in caplog.text) == warned
    assert ("for 3.6 s" in caplog.text) == warned
