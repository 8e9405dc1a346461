"""Sizes, segments and refusals, as the standard has them."""

import asyncio

import pytest
from bacpypes3.apdu import AbortPDU, ErrorRejectAbortNack
from bacpypes3.errors import OutOfResources

from aiolobac.mstp.frames import Frame, encode_frame
from tests.bacnet.support import (
    LONG,
    POSTPONED,
    QUIET,
    REPLY,
    REQUEST,
    SERVER,
    device,
    read_property,
    requests,
    types,
)

SMALL = {"maxApduLengthAccepted": 206, "segmentationSupported": "no-segmentation"}


@pytest.mark.parametrize("size", [204, 205, 206])
async def test_an_apdu_that_just_fits_goes_whole(nodes, attach, frames, size):
    one, two = attach(nodes[0]), attach(nodes[1], device(2, **SMALL))
    await one.who_is(2, 2)
    frames.clear()
    await one.write_property(SERVER, "device,2", "description", "x" * (size - 16))
    one.device_object.description = "x" * (size - 15)
    await two.read_property("1", "device,1", "description")
    assert [len(frames[n][1].data) - 2 for n in (0, 3)] == [size, size]


async def test_one_octet_more_does_not(nodes, attach):
    one, two = (
        attach(nodes[0], device(1, description="x" * 192)),
        attach(nodes[1], device(2, **SMALL)),
    )
    await one.who_is(2, 2)
    with pytest.raises(AbortPDU, match="segmentation-not-supported"):
        await one.write_property(SERVER, "device,2", "description", "x" * 191)
    with pytest.raises(AbortPDU, match="segmentation-not-supported"):
        await two.read_property("1", "device,1", "description")


@pytest.mark.parametrize(("text", "sizes"), [(462, [480]), (463, [480, 9]), (930, [480, 476])])
async def test_a_peer_that_is_not_in_the_cache_gets_480_octets_at_most(
    nodes, attach, frames, text, sizes
):
    client, server = map(attach, nodes)
    await client.write_property(SERVER, "device,2", "description", "x" * text)
    assert [len(frame.data) - 2 for frame in requests(frames)] == sizes
    assert server.device_object.description == "x" * text


async def test_segments_follow_reply_postponed_and_each_expects_its_ack(nodes, attach, frames):
    client, _ = attach(nodes[0]), attach(nodes[1], device(2, description="x" * 900))
    await client.read_property(SERVER, "device,2", "description")
    await asyncio.sleep(0.1)
    assert types(frames) == [REQUEST, POSTPONED, REQUEST, REPLY, REQUEST, REPLY]
    assert [f.data[1] & 4 for _, f in frames[2:]] == [4, 0, 4, 0]
    assert frames[1][0] - frames[0][0] < 0.01


async def test_a_first_segment_sent_at_once_costs_no_token(lobac_bus, nodes, attach, frames):
    def station_9(_, frame):
        if (frame.destination, frame.frame_type) == (9, REQUEST):
            npdu = bytes([1, 4, 0x3C, frame.data[4], 0, 1, 12]) + b"x" * 99
            octets = encode_frame(Frame(REQUEST, 1, 9, npdu))
            asyncio.get_running_loop().call_later(0.02, lobac_bus.inject, octets)

    with lobac_bus.tap(station_9), pytest.raises(TimeoutError):
        async with asyncio.timeout(2):
            await attach(nodes[0]).read_property("9", "device,9", "description")
    assert [f.data[2] >> 4 for _, f in frames if f.source == 1] == [0, 4]  # then a SegmentACK
    assert nodes[0].statistics().ring.tokens_lost == 0


@pytest.mark.lobac(baud=9600)
@pytest.mark.parametrize("lost", range(1, 9))
@pytest.mark.parametrize("writes", [False, True])
async def test_any_one_frame_of_a_segmented_exchange_may_be_lost(
    lobac_bus, nodes, attach, monkeypatch, lost, writes
):
    client, server = attach(nodes[0]), attach(nodes[1], device(2, description=LONG[:1400]))
    seen = []
    for link in (client.asap, server.asap):

        async def lossy(pdu, receive=link.confirmation):
            seen.append(pdu)
            if len(seen) != lost:
                await receive(pdu)

        monkeypatch.setattr(link, "confirmation", lossy)
    if writes:
        await client.write_property(SERVER, "device,2", "description", LONG[1400:])
        assert server.device_object.description == LONG[1400:]
    else:
        assert await client.read_property(SERVER, "device,2", "description") == LONG[:1400]
    await asyncio.sleep(5)
    assert not client.asap.clientTransactions + server.asap.serverTransactions


async def test_the_device_has_max_master_and_max_info_frames(ring, attach):
    client, _ = map(attach, await ring(2, max_info_frames=3, **QUIET))
    names = "max-master", "max-info-frames"
    assert [await client.read_property(SERVER, "device,2", name) for name in names] == [2, 3]


@pytest.mark.parametrize(
    ("apdu", "reason"),
    [
        ("0273 07 63", 9),  # no such service
        ("0273 07 15 9100 2101", 9),  # VT-Open, which bacpypes3 reads but does not serve
        ("0273 07 0c", 5),
        ("0273 07 0c 0c02000002", 5),
        ("0273 07 0c 0c0200", 4),
        ("0273 07 0c 3c02000002 194d", 4),
        ("0273 07 0c 0c02000002 194d 5900", 7),
        ("0273 07", 0),
        ("027f 07 0c 0c02000002 194d", 0),  # no such APDU size
    ],
)
async def test_what_cannot_be_served_is_rejected_at_once(nodes, attach, frames, apdu, reason):
    server = attach(nodes[1])
    await nodes[0].frames(REPLY).send(REQUEST, 2, bytes.fromhex("0104" + apdu))
    await asyncio.sleep(0.3)
    assert [frame.data[2:] for _, frame in frames[1:] if frame.data] == [bytes([0x60, 7, reason])]
    assert not server.asap.serverTransactions


async def test_a_handlers_abort_reaches_the_client(nodes, attach):
    client, server = map(attach, nodes)

    async def refuse(_):
        raise OutOfResources

    server.do_ReadPropertyRequest = refuse
    with pytest.raises(ErrorRejectAbortNack, match="out-of-resources"):
        await client.read_property(SERVER, "device,2", "object-name")


async def test_a_client_that_asks_again_gets_the_segments_from_the_start(nodes, attach):
    attach(nodes[1])
    async with nodes[0].frames(REQUEST) as endpoint:
        for _ in range(2):
            await endpoint.send(REQUEST, 2, read_property(1, 28))
            segment = await asyncio.wait_for(endpoint.receive(), 0.5)
            endpoint.postpone(segment)
            assert segment.data[2:5] == b"\x3c\x01\x00"


async def test_a_reply_that_cannot_be_read_ends_its_request(nodes, attach):
    async with nodes[1].frames(REQUEST) as endpoint:
        read = asyncio.create_task(
            attach(nodes[0]).read_property(SERVER, "device,2", "object-name")
        )
        request = await endpoint.receive()
        await endpoint.reply(request, REPLY, bytes([1, 0, 0x30, request.data[4], 12, 0xFF]))
        with pytest.raises(ErrorRejectAbortNack, match="invalid-tag"):
            await asyncio.wait_for(read, 1)


async def test_a_device_answers_to_the_wildcard_number(nodes, attach):
    client, _ = map(attach, nodes)
    assert await client.read_property(SERVER, "device,4194303", "object-name") == "unit 2"
    (result,) = await client.read_property_multiple(SERVER, ["device,4194303", ["object-name"]])
    assert (str(result[0]), result[-1]) == ("device,2", "unit 2")
