"""The raw frame service, through `Node.frames`."""

import asyncio

import pytest

from aiolobac import ClosedError, open_lobac

QUIET = {"router_discovery": False}


@pytest.fixture
async def nodes(ring):
    return await ring(2, send_queue=4, receive_queue=8, **QUIET)


@pytest.mark.parametrize(
    ("frame_type", "size", "destination"), [(6, 0, 2), (6, 501, 255), (33, 1497, 2), (200, 2, 2)]
)
async def test_a_frame_arrives(nodes, frame_type, size, destination):
    async with nodes[0].frames() as sender, nodes[1].frames(frame_type) as receiver:
        await sender.send(frame_type, destination, b"\x55" * size)
        frame = await receiver.receive()
    assert (frame.frame_type, frame.source, frame.destination) == (frame_type, 1, destination)
    assert (frame.data, frame.request_id) == (b"\x55" * size, None)


async def test_the_mac_answers_a_test_request(nodes):
    async with nodes[0].frames(4) as endpoint:
        await endpoint.send(3, 2, b"anyone?")
        assert (await endpoint.receive()).data == b"anyone?"


@pytest.mark.parametrize(
    ("delay", "postpone", "expected"),
    [(0.1, False, [5, 6]), (1, False, [5, 7, 6]), (0, True, [5, 7, 6])],
)
async def test_replies(nodes, frames, delay, postpone, expected):
    async with nodes[0].frames(6) as client, nodes[1].frames(5) as server:
        await client.send(5, 2, b"question")
        request = await server.receive()
        if postpone:
            server.postpone(request)
        await asyncio.sleep(delay)
        await server.reply(request, 6, b"answer")
        assert (await client.receive()).data == b"answer"
    assert [frame.frame_type for _, frame in frames] == expected


async def test_a_reply_overtakes_a_full_queue(nodes, frames):
    async with nodes[0].frames(6) as client, nodes[1].frames(5) as server:

        async def chatter():
            while True:
                await server.send(6, 9, bytes(400))

        task = asyncio.create_task(chatter())
        await client.send(5, 2, b"question")
        await server.reply(await server.receive(), 6, b"answer")
        await client.receive()
        task.cancel()
    data = [frame.data for _, frame in frames]
    assert data[data.index(b"question") + 1] == b"answer"


async def test_senders_wait_and_what_is_not_read_is_counted(nodes, frames):
    async with nodes[1].frames(6) as receiver:
        async with nodes[0].frames() as sender:
            for number in range(20):
                await sender.send(6, 2, bytes([number]))
                assert number - len(frames) <= 5
            await sender.send(200, 2, b"nobody listens")
        await asyncio.sleep(0.1)
        assert [(await receiver.receive()).data[0] for _ in range(8)] == list(range(8))
    assert nodes[1].statistics().drops == {"frame_queue_full": 12, "mstp_unwanted_type": 1}


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((0, 2, b""), "belongs to the node"),
        ((34, 2, b"x"), "belongs to the node"),
        ((256, 2, b""), "0 to 255"),
        ((6, 256, b""), "0 to 255"),
        ((6, 2, bytes(502)), "0 to 501 octets"),
        ((33, 2, bytes(501)), "502 to 1497 octets"),
        ((3, 255, b""), "cannot be broadcast"),
    ],
)
async def test_mistakes_are_refused(nodes, arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        await nodes[0].frames().send(*arguments)


async def test_the_nodes_end_ends_its_endpoints(lobac_bus):
    async with open_lobac(lobac_bus, mac=1) as node:
        endpoint = node.frames(6)
        waiting = asyncio.create_task(endpoint.receive())
    with pytest.raises(ClosedError):
        await waiting
    assert [frame async for frame in endpoint] == []
