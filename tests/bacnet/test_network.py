"""The network layer, message by message: under `open_router`, and under `bind`."""

import asyncio

import pytest
from bacpypes3.apdu import Error
from bacpypes3.pdu import LocalStation
from bacpypes3.settings import settings
from prometheus_client import CollectorRegistry

from aiolobac import NotSent, open_lobac
from aiolobac.metrics import NodeCollector
from tests.bacnet import dialogues
from tests.bacnet.dialogues import parse
from tests.bacnet.support import (
    ALICE,
    BROADCAST,
    QUIET,
    REGISTER,
    REPLY,
    REQUEST,
    UNICAST,
    VALVE,
    device,
    name_in,
    read,
    requests,
)
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(skip_idle=True)


async def test_the_router_answers_as_the_standard_says(nodes, route, frames):
    wire, station = await route(nodes[0]), nodes[1].frames()
    for step in dialogues.ROUTER:
        place, npdu = parse(step.message)
        if place.startswith("lan"):
            wire.say(ALICE, npdu, BROADCAST if "*" in place else UNICAST)
        else:
            await station.send(REPLY, 255 if "*" in place else 1, npdu)
        await asyncio.sleep(2.5)
        sent = [("lan" if to == ALICE else "lan*", data[4:]) for _, data, to in wire.sent]
        ours = [frame for _, frame in frames if frame.source == 1]
        sent += [("trunk" if frame.destination == 2 else "trunk*", frame.data) for frame in ours]
        assert sorted(sent) == sorted(map(parse, step.answers)), step.name
        wire.sent.clear()
        frames.clear()


async def test_a_long_list_of_networks_is_split_to_fit_the_trunk(nodes, route, frames):
    wire, networks = await route(nodes[0]), range(3000, 3600)
    wire.say(ALICE, "018001" + "".join(f"{n:04x}" for n in networks), BROADCAST)
    await asyncio.sleep(1)
    frames.clear()
    await nodes[1].frames().send(REPLY, 255, bytes.fromhex("018000"))
    await asyncio.sleep(1)
    lists = [frame.data[3:] for _, frame in frames if frame.source == 1]
    assert b"".join(lists) == b"".join(n.to_bytes(2) for n in [1, *networks])
    assert [len(each) for each in lists] == [498, 498, 206]


async def test_an_application_with_two_links_rejects_what_is_too_long(
    lobac_bus, nodes, attach, stack
):
    near = await stack.enter_async_context(open_lobac(type(lobac_bus)(), mac=1, **QUIET))
    attach(near, attach(nodes[1], device(9), network=10), network=20)
    client = attach(nodes[0], extended_frames=True)
    with pytest.raises(Error, match="message-too-long"):
        await client.write_property("20:2", "device,2", "description", "x" * 600)


@pytest.fixture
async def behind_router(ring, attach):
    """A client whose route to network 7 is station 2, and the endpoints of stations 2 and 3."""
    nodes = await ring(3, **QUIET)
    client, others = attach(nodes[0]), [node.frames(REQUEST) for node in nodes[1:]]
    await client.nsap.update_router_references(None, LocalStation(2), [7, 8])
    return client, *others


@pytest.mark.parametrize(
    ("reason", "code"),
    [
        (0, "other"),
        (1, "not-router-to-dnet"),
        (2, "router-busy"),
        (4, "message-too-long"),
        (5, "security-error"),
        (6, "addressing-error"),
    ],
)
async def test_a_reject_ends_the_request_at_once(behind_router, frames, reason, code):
    client, router, _ = behind_router
    write, start = asyncio.create_task(client.write_property("7:1", *VALVE, 1.0)), now()
    await router.reply(await router.receive(), REPLY, bytes([1, 0x80, 3, reason, 0, 7]))
    with pytest.raises(Error, match=code) as failure:
        await write
    assert now() - start < 1
    assert not isinstance(failure.value, NotSent)
    await asyncio.sleep(5)
    assert len(requests(frames)) == 1


async def test_a_reject_ends_no_request_that_it_is_not_about(behind_router):
    client, router, stranger = behind_router
    asked = [("7:1", "x"), ("7:2", "x" * 300), ("8:1", "x" * 400)]
    writes = [
        asyncio.create_task(client.write_property(to, "device,1", "description", text))
        for to, text in asked
    ]
    for _ in writes:
        router.postpone(await router.receive())
    await stranger.send(REPLY, 1, bytes.fromhex("018003 01 0007"))
    await router.send(REPLY, 1, bytes.fromhex("018003 06 0007"))  # either of two stations
    await router.send(REPLY, 1, bytes.fromhex("018003 04 0007"))
    await asyncio.sleep(1)
    assert [not write.cancel() for write in writes] == [False, True, False]
    assert "message-too-long" in str(writes[1].exception())


async def test_after_a_reject_the_client_finds_the_new_router(behind_router, frames):
    client, old, new = behind_router
    await old.send(REPLY, 1, bytes.fromhex("018003 01 0007"))
    await asyncio.sleep(0.1)
    write = asyncio.create_task(client.write_property("7:1", *VALVE, 1.0))
    await until(lambda: frames[-1][1].data.hex() == "0180000007")
    await new.send(REPLY, 255, bytes.fromhex("018001 0007"))
    assert (await new.receive()).data[2:6].hex() == "00070101"
    write.cancel()


async def test_a_request_for_which_there_is_no_router_is_not_sent(nodes, attach):
    with pytest.raises(Error, match="unknown-route") as failure:
        await attach(nodes[0]).write_property("7:1", *VALVE, 1.0)
    assert isinstance(failure.value, NotSent)


async def test_a_program_can_name_the_router_in_the_address(behind_router, monkeypatch):
    monkeypatch.setitem(settings, "route_aware", True)
    client, _, router = behind_router
    write = asyncio.create_task(client.write_property("9:1@3", *VALVE, 1.0))
    request = await router.receive()
    await router.reply(request, REPLY, bytes([1, 8, 0, 9, 1, 1, 0x20, request.data[9], 15]))
    await write


async def test_bacpypes3s_own_questions_are_answered(nodes, attach, route):
    await route(nodes[0])
    client = attach(nodes[1])
    ((_, i_am_router),) = await client.nse.who_is_router_to_network(network=1)
    assert (i_am_router.pduSource, i_am_router.iartnNetworkList) == (LocalStation(1), [1])
    ((_, table),) = await client.nse.initialize_routing_table(destination=LocalStation(1))
    assert [entry.rtDNET for entry in table.irtaTable] == [1, 2001]
    assert await client.nse.what_is_network_number() == 2001
    assert list(client.nsap.adapters) == [2001]
    assert list(client.nsap.router_info_cache.path_info) == [(2001, 1)]
    assert await client.read_property("2001:1", "device,9000", "max-master") == 2


async def test_a_conflict_is_a_problem_until_it_stops(nodes, route):
    wire = await route(nodes[0])
    wire.say(ALICE, "018001 07d1", BROADCAST)
    await asyncio.sleep(290)
    assert [problem.part for problem in nodes[0].problems] == ["bacnet"]
    await asyncio.sleep(20)
    assert nodes[0].problems == []


async def test_the_metrics_show_networks_routes_and_traffic(nodes, attach, route):
    wire, registry = await route(nodes[0], bbmd=True), CollectorRegistry()
    registry.register(NodeCollector(nodes[0]))
    attach(nodes[1])
    await wire.ask(ALICE, "003c", REGISTER)
    assert name_in(await wire.ask(ALICE, read(2))) == "unit 2"
    wire.say(ALICE, "0120 07d10102 ff 1063")
    wire.say(ALICE, "018001 0fa0", BROADCAST)
    await asyncio.sleep(0.1)
    for name, labels, value in [
        ("port", {"network": "1", "link": "ipv4", "address": "192.0.2.1"}, 1),
        ("port", {"network": "2001", "link": "mstp", "address": "1"}, 1),
        ("routes", {}, 1),
        ("route", {"network": "4000", "router": "1:192.0.2.2"}, 1),
        ("foreign_devices", {}, 1),
        ("foreign_device", {"address": "192.0.2.2:47808"}, 1),
        ("routed_total", {"from": "1", "to": "2001"}, 2),
        ("routed_total", {"from": "2001", "to": "1"}, 1),
    ]:
        assert registry.get_sample_value(f"aiolobac_bacnet_{name}", labels) == value, name
