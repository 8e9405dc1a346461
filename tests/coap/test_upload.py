import asyncio
from collections import Counter
from random import Random

import aiocoap
import pytest
from aiocoap import POST, PUT, Message, error

from aiolobac import NotSent
from aiolobac.coap import create_context
from aiolobac.coap.upload import BlockSizer, upload
from tests.coap.support import QUIET, SERVER, Store, get, messages, protect, site_of
from tests.coap.support import upload as flood
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=38400, skip_idle=True)
DATA = Random(1).randbytes(20_000)


class Log(Store):
    """Keeps every payload that it was given."""

    async def render_put(self, request):
        self.requests.append(request.payload)
        return Message(payload=self.content)

    render_post = render_put


@pytest.fixture
def store():
    return Log()


@pytest.fixture
async def nodes(ring):
    return await ring(2, usage_timeout=0.1, **QUIET)  # fewer polls to simulate


def send(client, data=DATA, code=PUT, **options):
    request = Message(code=code, uri=f"{SERVER}/store", payload=data)
    return upload(lambda block: client.request(block, False).response, request, **options)


def sizes(frames):
    return [each.opt.block1.size for each in messages(frames, 1) if each.opt.block1]


async def test_on_a_clean_trunk_the_blocks_grow(client, store, frames):
    reports, store.content = [], DATA[:3000]
    response = await send(client, progress=lambda *report: reports.append(report))
    assert (response.code, response.payload) == (aiocoap.CHANGED, DATA[:3000])
    assert store.requests == [DATA]
    assert (sizes(frames)[0], sizes(frames)[-1]) == (256, 1024)
    assert reports == sorted(set(reports))
    assert reports[-1] == (len(DATA), len(DATA))


@pytest.mark.parametrize("data", [b"", DATA[:1024]], ids=len)
async def test_a_short_payload_is_one_plain_message(client, store, frames, data):
    await send(client, data)
    assert (store.requests, len(frames), sizes(frames)) == ([data], 2, [])


@pytest.mark.parametrize(("rate", "usual_size"), [(1e-6, 1024), (5e-5, 256), (5e-4, 64)])
def test_the_blocks_fit_the_noise(rate, usual_size):
    sizer, rng, offset, chosen = BlockSizer(500_000, 6), Random(0), 0, Counter()
    while offset < 500_000:
        size, losses = 16 << sizer.exponent, 0
        assert offset % size == 0
        while rng.random() > (1 - rate) ** (10 * (size + 80)):
            losses += 1
        chosen[size] += 1
        sizer.block_sent(losses, offset := offset + size)
    assert chosen.most_common(1)[0][0] == usual_size


async def test_heavy_noise_shrinks_the_blocks_and_all_arrives(client, store, lobac_bus, frames):
    lobac_bus.bit_error_rate = 4e-4
    await send(client, DATA[:3000])
    assert store.requests == [DATA[:3000]]
    assert min(sizes(frames)) <= 128


@pytest.mark.parametrize("oscore", [False, True])
async def test_200_kb_arrive_through_noise(nodes, context, store, lobac_bus, tmp_path, oscore):
    site, client = site_of(store=store), await context(nodes[0])
    if oscore:
        site, client.client_credentials["coap://*"] = protect(site, tmp_path)
    await context(nodes[1], site)
    lobac_bus.bit_error_rate, data = 5e-5, Random(2).randbytes(200_000)
    await send(client, data)
    assert store.requests == [data]


@pytest.mark.parametrize(("station", "seconds"), [(1, 30), (2, 30), (1, 200), (2, 200)])
async def test_an_outage_is_ridden_out(client, store, lobac_bus, station, seconds):
    reports = []
    task = asyncio.create_task(send(client, progress=lambda sent, _: reports.append(sent)))
    await until(lambda: len(reports) > 5)
    lobac_bus.mute(station)
    await asyncio.sleep(seconds)
    lobac_bus.restore()
    await asyncio.wait_for(task, 30)
    assert store.requests == [DATA]
    assert (0 in reports) == (seconds == 200)  # by then the server has dropped the first blocks


async def test_a_restarted_server_gets_all_blocks_again(nodes, context):
    first = await create_context(nodes[1], site_of(store=Log()))
    task = asyncio.create_task(send(await context(nodes[0])))
    await asyncio.sleep(2)
    await first.shutdown()
    await asyncio.sleep(3)
    await context(nodes[1], site_of(store=(second := Log())))
    await task
    assert second.requests == [DATA]


@pytest.mark.lobac(baud=9600, skip_idle=True)
async def test_on_a_full_slow_trunk_no_block_is_sent_twice(ring, context, stack, store, frames):
    nodes = await ring(32, **QUIET)
    await context(nodes[1], site_of(store=store))
    flood(nodes[19], nodes[5], stack)
    await send(await context(nodes[0]), DATA[:3000])
    sent = [each.mid for each in messages(frames, 1)]
    assert (store.requests, len(sent)) == ([DATA[:3000]], len(set(sent)))


async def test_two_uploads_to_one_resource_are_not_mixed(client, store):
    await asyncio.gather(send(client, DATA[:3000]), send(client, DATA[3000:6000]))
    assert sorted(store.requests) == sorted([DATA[:3000], DATA[3000:6000]])


async def test_nor_are_two_ordinary_requests_in_blocks(client, store):
    bodies = DATA[:3000], DATA[3000:6000]
    requests = [Message(code=POST, uri=f"{SERVER}/store", payload=body) for body in bodies]
    await asyncio.gather(*(client.request(each).response_raising for each in requests))
    assert store.requests == list(bodies)

    async def render_get(request):
        return Message(payload=bytes([next(versions)]) * 3000)

    store.render_get, versions = render_get, iter(range(3))
    responses = await asyncio.gather(*(get(client, f"{SERVER}/store") for _ in range(3)))
    assert [each.payload for each in responses] == [bytes([n]) * 3000 for n in range(3)]


async def test_a_block_out_of_order_is_refused(client, caplog):
    for number, code in (0, aiocoap.CONTINUE), (2, aiocoap.REQUEST_ENTITY_INCOMPLETE):
        block = Message(code=PUT, uri=f"{SERVER}/store", payload=bytes(16), block1=(number, 1, 0))
        assert (await client.request(block, False).response).code == code
    assert "ERROR" not in caplog.text


async def test_a_silent_server_is_given_up(client, lobac_bus):
    task = asyncio.create_task(send(client, timeout=100))
    await asyncio.sleep(2)
    lobac_bus.mute(1)
    start = now()
    with pytest.raises(error.TimeoutError) as raised:
        await task
    assert not isinstance(raised.value, NotSent)
    assert now() - start == pytest.approx(100, abs=1)


async def scripted(answer, code=PUT, data=DATA[:4000]):
    """Upload to a server that is a function, and return the response and the blocks."""
    blocks = []

    async def send(block):
        blocks.append(block.opt.block1)
        return answer(block.opt.block1)

    return await upload(send, Message(code=code, uri=SERVER, payload=data)), blocks


def accept(block, exponent=6):
    echo = block.block_number, block.more, min(exponent, block.size_exponent)
    return Message(code=aiocoap.CONTINUE if block.more else aiocoap.CHANGED, block1=echo)


async def test_the_servers_own_block_size_is_respected():
    _, blocks = await scripted(lambda block: accept(block, 1))
    assert [(each.start, each.size) for each in blocks[:3]] == [(0, 256), (256, 32), (288, 32)]
    refusal = Message(code=aiocoap.REQUEST_ENTITY_TOO_LARGE, block1=(0, False, 3))
    response, blocks = await scripted(lambda b: accept(b) if b else refusal, data=DATA[:500])
    assert (response.code, len(blocks)) == (aiocoap.CHANGED, 1 + 4)


async def test_a_server_that_cannot_follow_a_change_of_size():
    first = None

    def answer(block):
        nonlocal first
        first = first if block.block_number else block.size
        return accept(block) if block.size == first else Message(code=136)

    response, blocks = await scripted(answer)
    assert response.code == aiocoap.CHANGED
    assert [each.start for each in blocks].count(0) == 2


async def test_a_refusal_is_returned_and_a_part_is_no_success():
    response, blocks = await scripted(lambda block: Message(code=aiocoap.FORBIDDEN))
    assert (response.code, len(blocks)) == (aiocoap.FORBIDDEN, 1)
    with pytest.raises(error.UnexpectedBlock1Option, match="for the whole payload"):
        await scripted(lambda block: Message(code=aiocoap.CHANGED))


async def test_the_last_block_is_repeated_for_a_put_and_never_for_a_post():
    def answer(block):
        if not block.more and failures:
            raise failures.pop()
        return accept(block)

    failures = [error.ConRetransmitsExceeded()]
    response, blocks = await scripted(answer, PUT)
    assert (response.code, blocks[-1]) == (aiocoap.CHANGED, blocks[-2])
    failures = [error.ConRetransmitsExceeded()]
    with pytest.raises(error.ConRetransmitsExceeded):
        await scripted(answer, POST)


async def test_nor_does_a_post_start_again_if_a_copy_of_its_last_block_may_have_arrived():
    async def send(block):
        if block.opt.block1.more:
            return accept(block.opt.block1)
        block.transport_tuning.retransmissions += 1
        return Message(code=aiocoap.REQUEST_ENTITY_INCOMPLETE)

    reports, request = [], Message(code=POST, uri=SERVER, payload=DATA)
    response = await upload(send, request, progress=lambda sent, _: reports.append(sent))
    assert (response.code, 0 in reports) == (aiocoap.REQUEST_ENTITY_INCOMPLETE, False)
