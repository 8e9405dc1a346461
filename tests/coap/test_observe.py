"""Observations under replay, in blocks, and with observers that have gone."""

import asyncio
from itertools import count

import pytest
from aiocoap import ACK, CON, CONTENT, EMPTY, GET, NON, RST, Message, Unreliable, error
from aiocoap.message import Direction

from tests.coap.support import SERVER, get, messages, protect, site_of

MESSAGE_IDS = count(1000)


def encode(message, mtype, token=b"", mid=None):
    message.direction, message.mtype, message.token = Direction.OUTGOING, mtype, token
    message.mid = next(MESSAGE_IDS) if mid is None else mid
    return message.encode()


@pytest.fixture
def observe(stack):
    """Start an observation, and return the list that its payloads and its end are added to."""

    async def start(client, **options):
        request = client.request(Message(code=GET, uri=f"{SERVER}/store", observe=0, **options))
        seen = [(await request.response).payload]

        async def read():
            try:
                async for notification in request.observation:
                    seen.append(notification.payload)
                seen.append("ended")
            except error.Error as failure:
                seen.append(type(failure).__name__)

        stack.callback(asyncio.create_task(read()).cancel)
        return seen

    return start


@pytest.fixture
async def secured(nodes, context, store, tmp_path):
    site, security = protect(site_of(store=store), tmp_path)
    server, client = await context(nodes[1], site), await context(nodes[0], port=4000)
    client.client_credentials[f"{SERVER}/*"] = security
    return server, client


def send_as(server, message):
    """Put a message on the wire from the server's own port."""
    socket = server.request_interfaces[-1].token_interface.socket._socket
    socket.sendto_nowait(encode(message, NON, message.token), ("fe80::ff:fe00:1", 4000))


@pytest.mark.parametrize(
    ("which", "changes", "reason"),
    [
        (1, {"observe": 5000}, "replayed"),
        (2, {"observe": 5000}, "replayed"),
        (0, {"observe": 5000}, "replayed"),
        (1, {"observe": None}, "replayed"),
        (1, {"observe": 5000, "oscore": b"\x01\x77"}, "forged"),
        (1, {"observe": 5000, "oscore": b"\x10"}, "forged"),
        (1, {"observe": None, "oscore": b"\x21\x77"}, "forged"),
        (1, {"observe": 5000, "payload": b"x"}, "forged"),
        (1, {"observe": 5000, "oscore": None}, "forged"),
    ],
)
async def test_a_false_notification_is_dropped_and_the_observation_goes_on(
    secured, store, nodes, frames, observe, monkeypatch, which, changes, reason
):
    server, client = secured
    seen = await observe(client)
    for value in b"11", b"22":
        store.set(value)
        await asyncio.sleep(0.2)
    monkeypatch.setattr("time.time", lambda: 2**32)  # aiocoap then takes any number for a new one
    send_as(server, messages(frames, 2)[which].copy(**changes))
    await asyncio.sleep(0.2)
    store.set(b"33")
    await asyncio.sleep(0.2)
    assert seen == [b"hello", b"11", b"22", b"33"]
    assert nodes[0].statistics().drops[f"coap_{reason}_notification"] == 1


async def test_an_unprotected_error_ends_a_protected_observation(secured, frames, observe):
    server, client = secured
    seen = await observe(client)
    send_as(server, Message(code=129, _token=messages(frames, 2)[0].token))
    await asyncio.sleep(0.2)
    assert seen == [b"hello", "_UnprotectedError"]


@pytest.mark.parametrize("handle_blockwise", [True, False])
async def test_cancelling_an_observation_frees_its_token_and_tasks(secured, handle_blockwise):
    _, client = secured
    message = Message(code=GET, uri=f"{SERVER}/store", observe=0)
    request = client.request(message, handle_blockwise)
    await request.response
    request.observation.cancel()
    await asyncio.sleep(0.001)
    assert not client.request_interfaces[-1].outgoing_requests
    assert not [task for task in asyncio.all_tasks() if "Blockwise" in task.get_name()]


@pytest.fixture(params=["plain", "OSCORE"])
def either_client(request):
    if request.param == "plain":
        return request.getfixturevalue("client")
    return request.getfixturevalue("secured")[1]


async def test_notifications_come_in_the_blocks_that_were_asked_for(
    either_client, store, frames, observe
):
    store.content = b"a" * 700
    seen = await observe(either_client, block2=(0, False, 2))
    for value in b"b" * 200, b"short", b"c" * 128:
        store.set(value)
        await asyncio.sleep(0.5)
        assert (await get(either_client, f"{SERVER}/store", block2=(0, 0, 2))).payload == value
    assert seen == [b"a" * 700, b"b" * 200, b"short", b"c" * 128]
    assert max(len(each.payload) for each in messages(frames, 2)) <= 64 + 24  # OSCORE's overhead


async def test_a_large_value_that_keeps_changing_arrives_whole(either_client, store, observe):
    seen = await observe(either_client, block2=(0, False, 2))
    for number in range(60):
        store.set(bytes([number]) * 500)
        await asyncio.sleep(0.05)
    assert len(seen) > 4
    await asyncio.sleep(1.5)
    assert seen[-1] == store.content
    assert all(each == each[:1] * 500 for each in seen[1:])


@pytest.mark.parametrize("changes", [1, 20])
async def test_another_servers_value_may_change_between_blocks(
    nodes, context, stack, observe, changes
):
    version = 0

    async def serve(sock):
        nonlocal version
        async for datagram in sock:
            request = Message.decode(datagram.data)
            number = request.opt.block2.block_number if request.opt.block2 else 0
            version += number == 2 and version < changes
            block = Message(code=CONTENT, payload=bytes([version]) * 16, etag=bytes([version]))
            block.opt.block2, block.opt.observe = (number, number < 3, 0), request.opt.observe
            await sock.sendto(encode(block, ACK, request.token, request.mid), datagram.source)

    stack.callback(asyncio.create_task(serve(nodes[1].udp(5683))).cancel)
    client = await context(nodes[0])
    assert await observe(client) == [bytes([changes]) * 64]
    version = 0
    if changes == 1:
        assert (await get(client, f"{SERVER}/store")).payload == b"\x01" * 64
    else:
        with pytest.raises(error.ResourceChanged):
            await get(client, f"{SERVER}/store")


@pytest.fixture
async def bare(nodes, context, store):
    """An observer that is only a socket, registered by a NON request."""
    await context(nodes[1], site_of(store=store))
    async with nodes[0].udp() as sock:

        async def exchange(message=None, *header):
            if message is not None:
                await sock.sendto(encode(message, *header), (nodes[1].link_local, 5683))
            if message is None or message.code:
                return Message.decode((await sock.recvfrom())[0])
            return await asyncio.sleep(0.1)

        await exchange(Message(code=GET, uri_path=["store"], observe=0), NON, b"t")
        yield exchange


async def test_a_reset_ends_a_non_observation_even_if_it_is_late(bare, store, nodes):
    notifications = []
    for _ in range(3):
        store.set(b"new")
        notifications.append(await bare())
    await bare(Message(code=EMPTY), RST, b"", notifications[-1].mid ^ 0x8000)
    assert store._observations
    await bare(Message(code=EMPTY), RST, b"", notifications[0].mid)
    assert not store._observations
    assert nodes[1].statistics().drops["coap_observer_reset"] == 1


@pytest.mark.lobac(skip_idle=True)
async def test_some_notifications_are_confirmable_so_a_lost_observer_is_dropped(bare, store, nodes):
    types = []
    for pause in [0] * 33 + [60]:
        await asyncio.sleep(pause)
        store.set(b"new")
        types.append((notification := await bare()).mtype)
        if notification.mtype is CON and not pause:
            await bare(Message(code=EMPTY), ACK, b"", notification.mid)
    assert types == [NON] * 30 + [CON, NON, NON, CON]
    await asyncio.sleep(94)
    assert not store._observations
    assert nodes[1].statistics().drops["coap_observer_lost"] == 1


async def test_our_client_resets_a_non_notification_that_it_no_longer_wants(client, store):
    message = Message(code=GET, uri=f"{SERVER}/store", observe=0, transport_tuning=Unreliable())
    request = client.request(message)
    await request.response
    request.observation.cancel()
    store.set(b"new")
    await asyncio.sleep(0.1)
    assert not store._observations


async def test_a_full_server_drops_its_oldest_observer_and_tells_it(
    client, nodes, observe, monkeypatch
):
    monkeypatch.setattr("aiolobac.coap.observers.MAX_OBSERVERS", 2)
    seen = [await observe(client) for _ in range(3)]
    await asyncio.sleep(0.1)
    assert seen == [[b"hello", b"too many observers", "ended"], [b"hello"], [b"hello"]]
    assert nodes[1].statistics().drops["coap_observer_evicted"] == 1
