"""CoAP on a trunk that is slow and full."""

import asyncio

import aiocoap
import pytest
from aiocoap import GET, PUT, Message, Reliable, Unreliable, resource

from tests.coap.support import LARGE, QUIET, SERVER, Store, get, messages, site_of, upload
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=9600)
BOTH_KINDS = pytest.mark.parametrize("tuning", [Reliable(), Unreliable()], ids=["CON", "NON"])


@pytest.fixture
async def nodes(ring):
    return await ring(2, usage_timeout=0.1, **QUIET)  # fewer polls to simulate


async def observe(client, tuning, path="store"):
    """Notifications are of the request's kind."""
    message = Message(code=GET, uri=f"{SERVER}/{path}", observe=0, transport_tuning=tuning)
    request = client.request(message)
    await request.response
    return request.observation


async def tick(store, seconds, size=0):
    """Ten times a second, the value becomes the time."""
    for _ in range(10 * seconds):
        store.set(b"%*.3f" % (size, now()))
        await asyncio.sleep(0.1)


async def ages(observation, seconds):
    found = []

    async def watch():
        async for notification in observation:
            found.append(now() - float(notification.payload))

    task = asyncio.create_task(watch())
    await asyncio.sleep(seconds)
    task.cancel()
    return found


@pytest.mark.lobac(baud=19200)
@pytest.mark.parametrize("uploader", [0, 1], ids=["client", "server"])
async def test_a_get_beside_an_upload_is_prompt_and_sent_once(
    ring, context, stack, frames, uploader
):
    nodes = await ring(6, **QUIET)
    await context(nodes[1], site_of(store=Store()))
    client = await context(nodes[0])
    upload(nodes[uploader], nodes[5], stack)
    await asyncio.sleep(3)
    start = now()
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"
    assert now() - start < 2
    await asyncio.sleep(5)
    assert (len(messages(frames, 1)), len(messages(frames, 2))) == (1, 1)


async def test_among_32_stations_and_three_uploads_a_request_goes_once(
    ring, context, stack, frames
):
    nodes = await ring(32, **QUIET)
    await context(nodes[1], site_of(store=Store()))
    client = await context(nodes[0])
    for uploader in 0, 1, 19:  # as the request is made, so the ring was quick until now
        upload(nodes[uploader], nodes[5], stack)
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"
    await asyncio.sleep(5)
    assert (len(messages(frames, 1)), len(messages(frames, 2))) == (1, 1)


async def test_time_in_our_own_queue_uses_up_no_retry(client, nodes, stack, frames):
    class Once(aiocoap.TransportTuning):
        ACK_TIMEOUT, MAX_RETRANSMIT = 2.5, 0

    for _ in range(8):
        upload(nodes[0], nodes[1], stack)
    await asyncio.sleep(0.1)
    start = now()
    assert (await get(client, f"{SERVER}/store", transport_tuning=Once())).payload == b"hello"
    assert now() - start > 10
    assert len(messages(frames, 1)) == 1


async def test_an_answer_withdraws_the_retransmission_that_waits(client, nodes, stack, frames):
    class Hasty(aiocoap.TransportTuning):
        ACK_TIMEOUT = 0.001

    await get(client, f"{SERVER}/store", transport_tuning=Hasty())
    await asyncio.sleep(1)
    assert nodes[0].statistics().drops["send_withdrawn"] == 1
    assert len(messages(frames, 1)) <= 2  # the server may miss its first turn


@pytest.mark.parametrize(
    ("tuning", "uploader"),
    [(Reliable(), 4), (Unreliable(), 4), (Reliable(), 1)],
    ids=["CON", "NON", "CON from the uploader"],
)
async def test_an_observed_value_is_fresh_beside_an_upload(
    ring, context, store, stack, tuning, uploader
):
    nodes = await ring(8, **QUIET)
    await context(nodes[1], site_of(store=store))
    observation = await observe(await context(nodes[0]), tuning)
    upload(nodes[uploader], nodes[7], stack)
    found, _ = await asyncio.gather(ages(observation, 8), tick(store, 8))
    assert len(found) >= 2
    assert max(found) < 0.2


@BOTH_KINDS
async def test_every_observation_gets_its_turn_and_its_last_value(nodes, context, tuning):
    stores = {f"point{number}": Store(b"0") for number in range(5)}
    await context(nodes[1], site_of(**stores))
    client = await context(nodes[0])
    observations = [await observe(client, tuning, name) for name in stores]
    ticking = [tick(store, 5, 100) for store in stores.values()]
    results = await asyncio.gather(*(ages(each, 7) for each in observations), *ticking)
    counts = [len(found) for found in results[:5]]
    assert min(counts) >= max(4, max(counts) - 2)
    for observation, store in zip(observations, stores.values(), strict=True):
        assert (await anext(aiter(observation))).payload == store.content


@BOTH_KINDS
async def test_a_fast_value_in_fragments_still_arrives(client, store, tuning):
    observation = await observe(client, tuning)
    found, _ = await asyncio.gather(ages(observation, 12), tick(store, 12, len(LARGE)))
    assert len(found) >= 3
    assert max(found) < 4  # its own time on the wire


@BOTH_KINDS
async def test_after_a_long_outage_an_observer_hears_only_the_newest(
    client, store, nodes, lobac_bus, frames, tuning
):
    observation = await observe(client, tuning)
    lobac_bus.mute(2)
    await asyncio.sleep(5)
    frames.clear()
    await tick(store, 2)
    await asyncio.sleep(100)
    lobac_bus.restore()
    assert (await anext(aiter(observation))).payload == store.content
    assert len(messages(frames, 2)) == 1
    assert nodes[1].statistics().drops["coap_stale_notification"] == 19


async def test_an_observer_that_is_gone_is_given_up_however_fast_the_value(
    client, store, nodes, lobac_bus, frames
):
    await observe(client, Reliable())
    lobac_bus.mute(1)
    await asyncio.sleep(5)
    frames.clear()
    await tick(store, 95, 500)
    assert (len(messages(frames, 2)), len(store._observations)) == (5, 0)


async def test_an_observer_that_leaves_or_is_refused_hears_no_more(client, store, frames):
    observation = await observe(client, Reliable())
    await asyncio.sleep(0.1)
    observation.cancel()
    await tick(store, 2)
    assert not store._observations
    assert [each.mtype for each in messages(frames, 1)].count(aiocoap.RST) == 1
    observation = await observe(client, Reliable())
    store.set(b"one")
    await asyncio.sleep(0.001)
    store.updated_state(Message(code=aiocoap.NOT_FOUND))
    await asyncio.sleep(1)
    assert messages(frames, 2)[-1].code == aiocoap.NOT_FOUND
    assert observation.cancelled


@pytest.mark.parametrize(
    ("tuning", "thinking"), [(Unreliable(), 0.05), (Reliable(), 5)], ids=["NON", "separate"]
)
async def test_a_response_that_nobody_waits_for_expires(
    nodes, context, lobac_bus, frames, tuning, thinking
):
    class Failing(resource.Resource):
        async def render_put(self, request):
            lobac_bus.stall(2, 4)  # which puts it out of the ring
            lobac_bus.mute(2)
            await asyncio.sleep(thinking)
            return Message(payload=b"done")

    await context(nodes[1], site_of(valve=Failing()))
    client = await context(nodes[0])
    request = client.request(Message(code=PUT, uri=f"{SERVER}/valve", transport_tuning=tuning))
    await asyncio.sleep(1)
    request.response.cancel()
    await asyncio.sleep(100)
    frames.clear()
    lobac_bus.restore()
    await until(lambda: nodes[1].statistics().ring.state == "joined", step=0.1)
    await asyncio.sleep(5)
    assert not frames
    assert nodes[1].statistics().drops["send_expired"] >= 1


async def test_a_repeated_request_gets_one_answer_and_a_ping_a_reset(
    client, store, nodes, lobac_bus, frames
):
    lobac_bus.mute(2)
    await asyncio.sleep(5)
    async with nodes[0].udp() as sock:
        for data in 3 * [b"\x40\x01\x00\x07\xb5store"] + [b"\x40\x00\x00\x08"]:
            await sock.sendto(data, (nodes[1].link_local, 5683))
            await asyncio.sleep(1)
        lobac_bus.restore()
        await asyncio.sleep(10)
    answers = [(each.mtype, each.mid) for each in messages(frames, 2)]
    assert answers == [(aiocoap.ACK, 7), (aiocoap.RST, 8)]
    assert len(store.requests) == 1
