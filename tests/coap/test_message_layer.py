"""Message IDs, duplicates, old requests, and responses that never come."""

import asyncio
from collections import Counter

import aiocoap
import pytest
from aiocoap import PUT, Message, Unreliable, error

from aiolobac.coap import message_ids
from aiolobac.coap.message_ids import MessageIds, RecentRequests
from tests.coap.support import SERVER, Store, get, messages, protect, site_of
from tests.support.stations import now

pytestmark = pytest.mark.lobac(skip_idle=True)


def put(client, payload, **options):
    return client.request(Message(code=PUT, uri=f"{SERVER}/store", payload=payload, **options))


def test_no_id_is_used_twice_within_its_lifetime_and_requests_go_first():
    ids, last_used = MessageIds(65000), {}
    for tick in range(5000):  # 300 notifications and 10 requests a second
        time = tick / 10
        taken = [ids.take(time, for_notification=number > 0) for number in range(31)]
        assert taken[0] is not None
        for mid in set(taken) - {None}:
            assert time - last_used.get(mid, -1000) > 247
            last_used[mid] = time
    assert len(last_used) == 65536


async def test_without_a_free_id_a_request_waits_and_the_last_value_still_arrives(
    nodes, context, store, monkeypatch
):
    monkeypatch.setattr(message_ids, "_BURST", 4)
    monkeypatch.setattr(message_ids, "_TIME_IN_QUEUE", 30000)  # two IDs a second
    await context(nodes[1], site_of(store=store))
    client, start = await context(nodes[0]), now()
    request = client.request(Message(code=aiocoap.GET, uri=f"{SERVER}/store", observe=0))
    await request.response
    for number in range(8):
        await put(client, b"%d" % number).response_raising
    assert now() - start > 2
    for number in range(20):
        store.set(b"value %d" % number)
        await asyncio.sleep(0.01)
    await asyncio.sleep(2)
    assert (await anext(aiter(request.observation))).payload == b"value 19"


def test_requests_are_remembered_for_their_lifetime_within_a_bound(monkeypatch):
    monkeypatch.setattr(message_ids, "MAX_REMEMBERED", 1000)
    recent = RecentRequests(drops := Counter())
    assert recent.see("a", 0) is None
    recent.answered("a", b"answer")
    assert recent.see("a", 246).answer == b"answer"
    assert recent.see("a", 248) is None
    recent.answered("a", bytes(900))
    assert (recent.see("b", 249), recent.see("a", 249)) == (None, None)
    assert drops == {"coap_request_forgotten_early": 1}


async def test_an_old_id_with_a_new_token_is_a_new_request(client, store, nodes):
    async with nodes[0].udp() as sock:
        for token in b"aab":
            request = b"\x41\x01\x00\x07%c\xb5store" % token
            await sock.sendto(request, (nodes[1].link_local, 5683))
            assert Message.decode((await sock.recvfrom())[0]).token == bytes([token])
    assert len(store.requests) == 2


@pytest.mark.parametrize(
    ("answer", "tuning", "failure", "seconds"),
    [
        (b"\x60\x00%b", None, error.RequestTimedOut, (247, 248)),
        (b"\x61\x45%bx", None, error.ConRetransmitsExceeded, (62, 94)),
        (None, Unreliable(), error.RequestTimedOut, (247, 248)),
    ],
    ids=["empty ACK", "another request's response", "NON"],
)
async def test_a_request_without_a_response_ends(
    nodes, context, stack, answer, tuning, failure, seconds
):
    async def serve(sock):
        async for request in sock:
            if answer:
                await sock.sendto(answer % request.data[2:4], request.source)

    stack.callback(asyncio.create_task(serve(nodes[1].udp(5683))).cancel)
    client, start = await context(nodes[0]), now()
    with pytest.raises(failure):
        await get(client, SERVER, transport_tuning=tuning)
    assert seconds[0] <= now() - start <= seconds[1]
    is_confused = failure is error.ConRetransmitsExceeded
    assert nodes[0].statistics().drops == ({"coap_wrong_token": 5} if is_confused else {})


@pytest.mark.parametrize("comes_back", [True, False])
async def test_silence_fails_only_requests_that_were_made_before_the_last_copy(
    nodes, context, store, comes_back
):
    store.set = (writes := []).append
    client, start, silent = await context(nodes[0]), now(), nodes[1].udp(5683)
    old = [put(client, payload).response for payload in (b"first", b"second")]
    await asyncio.sleep(50)  # the last copy leaves within 45 s
    if comes_back:
        silent.close()
        await context(nodes[1], site_of(store=store))
    new = put(client, b"new").response
    for response in old:
        with pytest.raises(error.ConRetransmitsExceeded):
            await response
    assert now() - start <= 94
    if comes_back:
        assert (await new).code.is_successful()
        assert writes == [b"new"]
    else:
        with pytest.raises(error.ConRetransmitsExceeded):
            await new
        assert 2 * 62 <= now() - start <= 2 * 94


@pytest.mark.parametrize("gives_up", [True, False])
async def test_after_a_freeze_only_a_request_that_is_still_wanted_is_carried_out(
    client, store, nodes, lobac_bus, frames, gives_up
):
    store.set = (writes := []).append
    lobac_bus.stall(2, 12)
    response = put(client, b"open").response
    await asyncio.sleep(5)
    assert messages(frames, 1)
    if gives_up:
        response.cancel()
    await asyncio.sleep(30)
    assert writes == ([] if gives_up else [b"open"])
    assert nodes[1].statistics().drops["coap_request_too_old"] >= 1


@pytest.mark.parametrize("oscore", [False, True])
async def test_a_request_that_waited_behind_a_blocking_one_is_refused(
    nodes, context, tmp_path, monkeypatch, oscore
):
    writes = []

    class Blocking(Store):
        async def render_put(self, request):
            writes.append(request.payload)
            monkeypatch.setattr("aiolobac.coap.site.MAX_REQUEST_AGE", -1)  # as if 5 s had passed
            return Message()

    site, client = site_of(store=Blocking()), await context(nodes[0])
    if oscore:
        site, client.client_credentials["coap://*"] = protect(site, tmp_path)
    await context(nodes[1], site)
    codes = [(await put(client, payload).response).code for payload in (b"1", b"2")]
    assert (writes, codes) == ([b"1"], [aiocoap.CHANGED, aiocoap.SERVICE_UNAVAILABLE])
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"


async def test_a_non_response_without_a_free_id_is_counted(
    nodes, context, store, monkeypatch, frames
):
    monkeypatch.setattr(message_ids, "_BURST", 4)
    monkeypatch.setattr(message_ids, "_TIME_IN_QUEUE", 30000)  # two IDs a second
    await context(nodes[1], site_of(store=store))
    async with nodes[0].udp() as sock:
        for number in range(10):
            await sock.sendto(b"\x50\x01\x00%c\xb5store" % number, (nodes[1].link_local, 5683))
        await asyncio.sleep(2)
    unanswered = nodes[1].statistics().drops["coap_no_message_id"]
    assert (len(store.requests), len(messages(frames, 2))) == (10, 10 - unanswered)
    assert unanswered >= 5


@pytest.mark.parametrize(
    "message",
    [b"\x50\x00\x00\x07", b"\x60\x01\x00\x07", b"\x70\x45\x00\x07"],
    ids=["empty NON", "request in an ACK", "response in a Reset"],
)
async def test_a_message_of_the_wrong_type_is_counted(client, nodes, frames, message):
    await nodes[0].udp().sendto(message, (nodes[1].link_local, 5683))
    await asyncio.sleep(1)
    assert (nodes[1].statistics().drops, messages(frames, 2)) == ({"coap_unexpected": 1}, [])


async def test_a_request_that_the_node_refuses_fails_at_once(client, nodes):
    start = now()
    with pytest.raises(error.NetworkError):
        await get(client, "coap://[2001:db8::1]/store")
    assert (now() - start, nodes[0].statistics().drops["coap_unsendable"]) == (0, 1)
