"""A slow, full or broken trunk: nothing is repeated needlessly, or sent after it was given up."""

import asyncio
from itertools import pairwise

import pytest
from bacpypes3.apdu import (
    AbortPDU,
    ErrorRejectAbortNack,
    ReadPropertyRequest,
    TimeSynchronizationRequest,
)
from bacpypes3.basetypes import DateTime
from bacpypes3.pdu import LocalStation, RemoteStation

from aiolobac import NotSent
from tests.bacnet.support import (
    LONG,
    QUIET,
    REPLY,
    REQUEST,
    SERVER,
    VALVE,
    device,
    read_property,
    requests,
)
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)

USUAL_TOTAL = 12  # four times 3 s


@pytest.fixture
async def upload(stack):
    def start(node, to):
        async def run():
            async with node.udp() as sock:
                while True:
                    await sock.sendto(bytes(range(200)) * 6, (to.link_local, 9))

        stack.callback(to.udp(9).close)
        stack.callback(asyncio.create_task(run()).cancel)

    return start


async def leave_the_ring(bus, node):
    bus.mute(node.mac)
    await until(lambda: node.statistics().ring.state != "joined", step=0.1)


@pytest.mark.parametrize("after", [0, 0.2, 10])
@pytest.mark.parametrize("value", [(*VALVE, 100.0), ("device,2", "description", LONG[::-1])])
async def test_a_write_that_failed_never_leaves(lobac_bus, ring, attach, frames, after, value):
    nodes = await ring(3, **QUIET)
    client, server = map(attach, nodes[:2])
    lobac_bus.mute(1)
    await asyncio.sleep(after)
    start = now()
    with pytest.raises(AbortPDU, match="no-response"):
        await client.write_property(SERVER, *value)
    assert now() - start < USUAL_TOTAL + 1
    await asyncio.sleep(2)
    lobac_bus.restore()
    frames.clear()
    assert await client.read_property(SERVER, *VALVE) == 0
    await asyncio.sleep(1)
    assert (len(requests(frames)), server.device_object.description) == (1, LONG)


async def test_the_error_says_that_nothing_was_sent_only_if_that_is_sure(lobac_bus, ring, attach):
    nodes = await ring(3, **QUIET)
    client = attach(nodes[0])
    sent = asyncio.create_task(client.write_property("9", *VALVE, 1.0))
    await asyncio.sleep(1)
    await leave_the_ring(lobac_bus, nodes[0])
    unsent = asyncio.create_task(client.write_property("9", *VALVE, 2.0))
    await asyncio.wait([sent, unsent])
    assert not isinstance(sent.exception(), NotSent)
    assert isinstance(unsent.exception(), NotSent)
    assert isinstance(unsent.exception(), AbortPDU)
    assert "not sent" in unsent.exception().__notes__[0]


async def test_nor_does_it_when_the_link_closes(nodes, attach):
    client = attach(nodes[0])
    write = asyncio.create_task(client.write_property("9", *VALVE, 1.0))
    await asyncio.sleep(1)
    client.close()
    with pytest.raises(AbortPDU, match="no-response"):
        await write


@pytest.mark.parametrize("ending", ["cancel", "close"])
async def test_a_write_that_was_given_up_is_withdrawn(lobac_bus, ring, attach, frames, ending):
    nodes = await ring(3, **QUIET)
    client, server = map(attach, nodes[:2])
    await leave_the_ring(lobac_bus, nodes[0])
    write = asyncio.create_task(client.write_property(SERVER, *VALVE, 100.0))
    await asyncio.sleep(0.1)
    write.cancel() if ending == "cancel" else client.close()
    await asyncio.wait([write], timeout=0.1)
    assert write.cancelled() or str(write.exception()).endswith("network-down")
    lobac_bus.restore()
    await nodes[0].wait_joined()
    await asyncio.sleep(4)
    assert (requests(frames), server.valve, client.asap.clientTransactions) == ([], 0, [])
    assert nodes[0].statistics().drops["send_withdrawn"] == 1


async def test_cancelling_stops_the_segments(nodes, attach, frames):
    client, server = map(attach, nodes)
    write = asyncio.create_task(
        client.write_property(SERVER, "device,2", "description", LONG[::-1])
    )
    await until(lambda: len(requests(frames)) == 2)
    write.cancel()
    await asyncio.sleep(15)
    assert len(requests(frames)) <= 3  # one may have been on the wire
    assert (server.device_object.description, server.asap.serverTransactions) == (LONG, [])


async def test_a_write_cancelled_during_the_search_for_a_router_stays_unsent(nodes, attach, frames):
    write = asyncio.create_task(attach(nodes[0]).write_property(RemoteStation(7, 1), *VALVE, 1.0))
    await asyncio.sleep(0.5)
    write.cancel()
    await nodes[1].frames().send(REPLY, 255, bytes.fromhex("0180 01 0007"))
    await asyncio.sleep(5)
    assert [frame.data.hex() for _, frame in frames] == ["0180000007", "0180010007"]


async def test_an_unconfirmed_command_does_not_outlast_an_outage(lobac_bus, ring, attach, frames):
    nodes = await ring(3, **QUIET)
    client = attach(nodes[0])
    await leave_the_ring(lobac_bus, nodes[0])
    client.request(TimeSynchronizationRequest(time=DateTime.now(), destination=SERVER))
    client.i_am()
    await asyncio.sleep(USUAL_TOTAL + 1)
    lobac_bus.restore()
    await nodes[0].wait_joined()
    await asyncio.sleep(1)
    assert [frame.data[6:8] for _, frame in frames] == [b"\x10\x00"]  # the I-Am alone


async def test_96_reads_at_once_are_96_requests(ring, attach, frames):
    client, *_ = map(attach, await ring(25, **QUIET))
    reads = [
        client.read_property(LocalStation(mac), f"device,{mac}", "object-name")
        for mac in list(range(2, 26)) * 4
    ]
    assert await asyncio.gather(*reads) == [f"unit {mac}" for mac in range(2, 26)] * 4
    assert len(requests(frames)) == 96


async def test_nothing_is_repeated_beside_an_upload_on_a_full_trunk(ring, attach, frames, upload):
    nodes = await ring(32, **QUIET)
    client = attach(nodes[0], device(1, numberOfApduRetries=0))
    attach(nodes[1], device(2, description=LONG[:1400]))
    upload(nodes[0], nodes[5])
    await asyncio.sleep(3)
    reads = [client.read_property(SERVER, *VALVE) for _ in range(4)]
    *_, description, found = await asyncio.gather(
        *reads, client.read_property(SERVER, "device,2", "description"), client.who_is(2, 2)
    )
    assert (description, len(found)) == (LONG[:1400], 1)
    assert (len(requests(frames)), len(requests(frames, source=2))) == (5, 3)


async def test_searches_wait_for_answers_from_their_departure(nodes, attach, frames):
    client, _ = map(attach, nodes)
    for _ in range(20):  # each holds the bus for a quarter of a second
        request = ReadPropertyRequest(
            objectIdentifier="device,9",
            propertyIdentifier="object-name",
            destination=LocalStation(9),
        )
        request.pduNetworkPriority = 1
        client.request(request).add_done_callback(lambda future: future.exception())
    client.device_object.numberOfApduRetries = 0
    start = now()
    found, having, routers = await asyncio.gather(
        client.who_is(2, 2),
        client.who_has(object_name="valve", timeout=1),
        client.nse.who_is_router_to_network(network=7),
    )
    assert (len(found), len(having), routers) == (1, 1, [])
    assert now() - start > 20 * 0.25 + 2
    await asyncio.sleep(3)


async def test_no_search_outlasts_an_outage(lobac_bus, ring, attach):
    nodes = await ring(3, **QUIET)
    client = attach(nodes[0])
    await leave_the_ring(lobac_bus, nodes[0])
    async with asyncio.timeout(6):
        assert await client.who_is() == []
        with pytest.raises(ErrorRejectAbortNack, match="unknown-route"):
            await client.read_property("7:1", *VALVE)


async def test_a_silent_device_is_asked_four_times_3_s_apart(nodes, attach, frames):
    with pytest.raises(AbortPDU, match="no-response"):
        await attach(nodes[0]).read_property("9", *VALVE)
    times = [time for time, _ in frames] + [now()]
    assert [b - a for a, b in pairwise(times)] == pytest.approx([3.05] * 4, abs=0.06)


async def test_priority_decides_within_our_share(nodes, attach, frames):
    client, _ = map(attach, nodes)
    pending = []
    for priority in 0, 0, 1, 3, 2:
        name = "description" if priority == 2 else "object-name"
        request = ReadPropertyRequest(
            objectIdentifier="device,2", propertyIdentifier=name, destination=SERVER
        )
        request.pduNetworkPriority = priority
        pending.append(client.request(request))
    await asyncio.gather(*pending)
    assert [frame.data[1] & 3 for frame in requests(frames)] == [3, 2, 1, 0, 0]
    assert {frame.data[1] & 3 for frame in requests(frames, source=2)} == {2}  # the segments


@pytest.mark.parametrize("name", [77, 28], ids=["whole", "segmented"])
async def test_a_reply_expires_after_the_clients_timeout(lobac_bus, ring, attach, frames, name):
    nodes = await ring(3, **QUIET)
    server = attach(nodes[1])
    server.delays = [2.0]
    await nodes[0].frames().send(REQUEST, 2, read_property(1, name))
    await asyncio.sleep(0.3)
    lobac_bus.mute(2)
    await asyncio.sleep(3)
    lobac_bus.restore()
    frames.clear()
    await asyncio.sleep(10)
    assert (frames, server.asap.serverTransactions) == ([], [])
    assert nodes[1].statistics().drops["send_expired"] == 1


async def test_the_reply_to_a_retransmission_replaces_its_twin(lobac_bus, ring, attach, frames):
    nodes = await ring(3, **QUIET)
    attach(nodes[1]).delays = [0.21, 0.21]
    await leave_the_ring(lobac_bus, nodes[1])
    for _ in range(2):
        await nodes[0].frames().send(REQUEST, 2, read_property(1, 77))
        await asyncio.sleep(0.4)
    lobac_bus.restore()
    await asyncio.sleep(3)
    assert [frame.frame_type for _, frame in frames].count(REPLY) == 1
    assert nodes[1].statistics().drops["send_replaced"] == 1


@pytest.mark.parametrize("writes", [False, True])
async def test_segments_cross_while_two_stations_upload(ring, attach, frames, upload, writes):
    nodes = await ring(5, **QUIET)
    client, server = attach(nodes[0]), attach(nodes[1], device(2, description=LONG[:1400]))
    upload(nodes[1], nodes[3])
    upload(nodes[2], nodes[4])
    await asyncio.sleep(15)
    if writes:
        await client.write_property(SERVER, "device,2", "description", LONG[1600:])
        assert server.device_object.description == LONG[1600:]
    else:
        assert await client.read_property(SERVER, "device,2", "description") == LONG[:1400]
    sent = [frame.data for _, frame in frames if frame.frame_type == REQUEST]
    assert len(sent) == len(set(sent))
