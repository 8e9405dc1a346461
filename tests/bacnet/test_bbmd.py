"""BACnet/IP across subnets, and the LAN's failures, in virtual time."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from aiolobac import SettingsError, open_lobac
from tests.bacnet import dialogues
from tests.bacnet.dialogues import HOSTS, bvlc, parse
from tests.bacnet.support import ALICE, EVERYONE, QUIET, device, name_in, read
from tests.support.stations import until

pytestmark = pytest.mark.lobac(skip_idle=True)

HERE, THERE = "192.0.2.1", "198.51.100.1"


def problems(node):
    return [problem.message for problem in node.problems if problem.part == "bacnet_ip"]


async def test_the_bbmd_answers_as_the_standard_says(nodes, route):
    wire = await route(nodes[0], bbmd_peers=[THERE])
    names = {address: name for name, address in HOSTS.items()} | {EVERYONE: "local*"}
    for step in dialogues.BBMD:
        place, octets = parse(step.message)
        wire.put(
            HOSTS[place.rstrip("*")], bvlc(octets), EVERYONE if "*" in place else (HERE, 47808)
        )
        await asyncio.sleep(0.01)
        sent = [(names[to], data[1:2] + data[4:]) for _, data, to in wire.sent]
        assert sorted(sent) == sorted(map(parse, step.answers)), step.name
        wire.sent.clear()


@pytest.fixture
async def far_trunk(lobac_bus, stack, attach):
    """A node for a second router, on a trunk that has device 12."""
    bus = type(lobac_bus)(skip_idle=True)
    node, unit = [
        await stack.enter_async_context(open_lobac(bus, mac=mac, max_master=2, **QUIET))
        for mac in (1, 2)
    ]
    await unit.wait_joined()
    return node, attach(unit, device(12))


def far_router(wire, node, **options):
    return wire.lan.open_router(
        {2002: node}, device=9001, ip=f"{THERE}/24", ip_network=1, **options
    )


async def found_by(client):
    return sorted(i_am.iAmDeviceIdentifier[1] for i_am in await client.who_is(0, 100))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"bbmd_peers": [HERE, THERE]}, {"bbmd_peers": [HERE, THERE]}),
        ({"bbmd": True}, {"foreign": HERE}),
    ],
    ids=["peers", "foreign"],
)
async def test_two_subnets_find_each_other_both_ways(
    nodes, attach, route, far_trunk, stack, ours, theirs
):
    wire, near, (node, far) = await route(nodes[0], **ours), attach(nodes[1]), far_trunk
    await stack.enter_async_context(far_router(wire, node, **theirs))
    await asyncio.sleep(200)  # which a registration does not outlast unless it is renewed
    assert (await found_by(near), await found_by(far)) == ([12], [2])
    assert await far.read_property("2001:2", "device,2", "object-name") == "unit 2"
    assert nodes[0].problems == node.problems == []


async def test_a_table_that_works_one_way_is_a_problem_at_both_ends(nodes, route, far_trunk):
    wire, (node, _) = await route(nodes[0], bbmd_peers=[THERE]), far_trunk
    await asyncio.sleep(16)
    assert problems(nodes[0]) == ["the BBMD 198.51.100.1:47808 does not answer"]
    for options, text in [
        ({}, "refuses to act as a BBMD"),
        ({"bbmd": True}, "does not have 192.0.2.1:47808 in its table"),
    ]:
        async with far_router(wire, node, **options):
            await asyncio.sleep(31)
            assert problems(nodes[0]) == [f"the BBMD 198.51.100.1:47808 {text}"]
            repeated = [to for _, _, to in wire.sent].count(("198.51.100.255", 47808))
            wire.app.i_am()
            await asyncio.sleep(0.1)
            more = [to for _, _, to in wire.sent].count(("198.51.100.255", 47808)) - repeated
            assert more == bool(options)
            assert any("not one of our peers" in each for each in problems(node)) == bool(options)
    async with far_router(wire, node, bbmd_peers=[HERE]):
        await asyncio.sleep(31)
        assert problems(nodes[0]) == problems(node) == []


async def test_a_foreign_router_reports_its_bbmd_and_registers_again(
    nodes, attach, route, far_trunk
):
    wire, near, (node, _) = await route(nodes[0], foreign=THERE), attach(nodes[1]), far_trunk
    await asyncio.sleep(16)
    assert problems(nodes[0]) == ["the BBMD 198.51.100.1:47808 does not answer"]
    async with far_router(wire, node):
        await asyncio.sleep(6)
        assert "refuses to register us" in problems(nodes[0])[0]
    async with AsyncExitStack() as running:
        app = await running.enter_async_context(far_router(wire, node, bbmd=True))
        await asyncio.sleep(31)
        assert (problems(nodes[0]), list(app.nsap.router_info_cache.path_info)) == ([], [(1, 2001)])
        await running.aclose()
        await running.enter_async_context(far_router(wire, node, bbmd=True))
        assert [await found_by(near) for _ in range(2)] == [[], [12]]


async def test_a_lost_address_is_a_problem_and_the_router_comes_back(nodes, attach, route):
    wire = await route(nodes[0])
    attach(nodes[1])
    wire.lan.problems[HERE] = "the address has gone"
    assert await until(lambda: problems(nodes[0]) == ["the address has gone"], step=0.1) < 2.2
    wire.lan.problems.clear()
    await until(lambda: not nodes[0].problems, step=0.1)
    assert wire.heard(EVERYONE)[0] == "01800107d1"
    assert name_in(await wire.ask(ALICE, read(2))) == "unit 2"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bbmd_peers": ["198.51.100.1/24"]}, "IPv4 address and perhaps its port"),
        ({"bbmd_peers": ["192.0.2.255"]}, "not one host's"),
        ({"bbmd_peers": [f"10.0.0.{n}" for n in range(1, 130)]}, "at most 128"),
        ({"foreign": "198.51.100.1:0"}, "UDP port"),
        ({"foreign": HERE}, "own address"),
        ({"foreign": THERE, "bbmd": True}, "not both"),
    ],
)
async def test_a_wrong_setting_is_named(nodes, route, options, text):
    with pytest.raises(SettingsError, match=text):
        await route(nodes[0], **options)
