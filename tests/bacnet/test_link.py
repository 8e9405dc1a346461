import asyncio

import pytest
from bacpypes3.apdu import ErrorRejectAbortNack
from bacpypes3.pdu import RemoteStation

from aiolobac import SettingsError, open_lobac
from aiolobac.bacnet import bind
from aiolobac.testing import LoopbackRadio
from tests.bacnet.support import (
    LONG,
    POSTPONED,
    QUIET,
    REPLY,
    REQUEST,
    ROUTED_FROM,
    SERVER,
    device,
    read_property,
    types,
)


async def test_a_device_is_found_and_read_beside_ipv6(nodes, attach, frames):
    client, _ = map(attach, nodes)
    (i_am,) = await client.who_is(2, 2)
    assert (i_am.pduSource, i_am.maxAPDULengthAccepted) == (SERVER, 480)
    frames.clear()
    assert await client.read_property(SERVER, "device,2", "object-name") == "unit 2"
    await nodes[0].ping(nodes[1].link_local)
    assert types(frames) == [REQUEST, REPLY, 34, 34]


async def test_an_error_is_a_direct_reply_too(nodes, attach, frames):
    client, _ = map(attach, nodes)
    with pytest.raises(ErrorRejectAbortNack, match="unknown-object"):
        await client.read_property(SERVER, "analog-value,2", "present-value")
    assert types(frames) == [REQUEST, REPLY]


@pytest.mark.parametrize(
    ("delay", "expected"), [(0.15, [REQUEST, REPLY]), (0.5, [REQUEST, POSTPONED, REPLY])]
)
async def test_a_reply_is_postponed_only_if_it_is_late(nodes, attach, frames, delay, expected):
    client, server = map(attach, nodes)
    server.delays = [delay]
    assert await client.read_property(SERVER, "device,2", "object-name") == "unit 2"
    assert types(frames) == expected
    assert frames[1][0] - frames[0][0] < 0.25  # Treply_delay


async def test_a_late_reply_is_not_passed_off_as_the_next_ones(nodes, attach, frames):
    attach(nodes[1]).delays = [0.25, 0.15]  # the first is ready while the second is awaited
    async with nodes[0].frames(REPLY) as endpoint:
        for invoke_id in 1, 2:
            await endpoint.send(REQUEST, 2, read_property(invoke_id, 77))
        assert [(await endpoint.receive()).data[3] for _ in range(2)] == [2, 1]
    assert types(frames) == [REQUEST, POSTPONED, REQUEST, REPLY, REPLY]


async def test_clients_behind_a_router_are_told_apart(nodes, attach, frames):
    attach(nodes[1]).delays = [0.25, 0.15]
    sources = ROUTED_FROM, ROUTED_FROM[:-1] + b"\xc1"
    async with nodes[0].frames(REPLY) as endpoint:
        for source in sources:
            await endpoint.send(REQUEST, 2, read_property(1, 77, source=source))
        assert (await endpoint.receive()).data[2:11] == sources[1]
    assert types(frames)[:4] == [REQUEST, POSTPONED, REQUEST, REPLY]


@pytest.mark.parametrize(("code", "limit"), [(2, 206), (3, 480), (5, 480)])
async def test_a_segment_fits_both_the_client_and_a_plain_frame(nodes, attach, code, limit):
    attach(nodes[1])
    async with nodes[0].frames(REQUEST) as endpoint:
        await endpoint.send(REQUEST, 2, read_property(1, 28, max_apdu_code=code))
        segment = await asyncio.wait_for(endpoint.receive(), 1)
    assert len(segment.data) == 2 + limit


@pytest.mark.parametrize("extended", [(False, False), (True, False), (False, True), (True, True)])
async def test_long_values_cross_whole_and_in_extended_frames_only_if_both_ends_allow(
    nodes, attach, frames, extended
):
    client, server = (
        attach(node, extended_frames=each) for node, each in zip(nodes, extended, strict=True)
    )
    await client.who_is(2, 2)
    assert await client.read_property(SERVER, "device,2", "description") == LONG
    await client.write_property(SERVER, "device,2", "description", LONG[::-1])
    assert server.device_object.description == LONG[::-1]
    assert set(types(frames)) & {32, 33} == ({32} if all(extended) else set())
    assert not any(node.statistics().drops for node in nodes)


@pytest.mark.lobac(baud=9600)
async def test_no_segment_is_repeated_on_a_slow_link(nodes, attach, frames):
    client, _ = map(attach, nodes)
    assert await client.read_property(SERVER, "device,2", "description") == LONG
    await asyncio.sleep(5)
    assert sum(len(frame.data) > 100 for _, frame in frames) == 7


@pytest.mark.lobac(baud=9600)
async def test_no_timeout_is_lengthened(nodes, attach):
    unit = attach(nodes[0]).device_object
    assert (unit.apduTimeout, unit.apduSegmentTimeout) == (3000, 1000)


@pytest.mark.parametrize(
    ("data", "rejected"),
    [
        (b"", 1),
        (b"\x02\x04", 1),
        (b"\x01\x04\xf0", 1),
        (b"\x01\x84\x7f", 1),
        (b"\x01\x04\x10\x63", 0),
    ],
)
async def test_a_request_that_has_no_reply_frees_the_bus_at_once(
    nodes, attach, frames, data, rejected
):
    client, _ = map(attach, nodes)
    await nodes[0].frames().send(REQUEST, 2, data)
    await asyncio.sleep(0.02)
    assert types(frames) == [REQUEST, POSTPONED]
    assert nodes[1].statistics().drops["bacnet_rejected"] == rejected
    assert await client.read_property(SERVER, "device,2", "object-name") == "unit 2"


async def test_an_application_routes_between_two_trunks(lobac_bus, nodes, attach, stack):
    other = type(lobac_bus)()
    near, far = [
        await stack.enter_async_context(open_lobac(other, mac=mac, max_master=2, **QUIET))
        for mac in (1, 2)
    ]
    router = attach(nodes[1], device(9), network=10)
    attach(near, router, network=20)
    attach(far)
    await far.wait_joined()
    client = attach(nodes[0])
    assert await client.read_property(RemoteStation(20, 2), "device,2", "description") == LONG


async def test_a_request_that_cannot_be_sent_fails_at_once(lobac_bus):
    app = device(1)
    async with open_lobac(lobac_bus, mac=1) as node:
        bind(app, node)
        with pytest.raises(ErrorRejectAbortNack, match="addressing-error"):
            await app.read_property("192.0.2.1", "device,2", "object-name")
    with pytest.raises(ErrorRejectAbortNack, match="network-down"):
        await app.read_property(SERVER, "device,2", "object-name")
    app.close()


async def test_closing_frees_the_frame_types_and_leaves_no_task(nodes):
    before, app = asyncio.all_tasks(), device(1)
    bind(app, nodes[0])
    with pytest.raises(OSError, match="already has an endpoint"):
        bind(device(3), nodes[0])
    with pytest.raises(ValueError, match="already has a link"):
        bind(app, nodes[1])
    with pytest.raises(ValueError, match="1 to 65534"):
        bind(app, nodes[1], network=0)
    app.close()
    await asyncio.sleep(0.01)
    assert asyncio.all_tasks() <= before
    nodes[0].frames(5, 6, 32, 33).close()


async def test_a_radio_has_no_bacnet():
    async with open_lobac(LoopbackRadio()) as node:
        with pytest.raises(SettingsError, match="MS/TP"):
            bind(device(1), node)
