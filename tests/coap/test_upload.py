import asyncio
from random import Random

import aiocoap
import pytest
from aiocoap import POST, PUT, Message, error

from aiolobac import NotSent
from aiolobac.coap import create_context
from aiolobac.coap.upload import upload
from tests.coap.support import QUIET, SERVER, Store, get, messages, protect, site_of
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


@pytest.mark.parametrize(("rate", "usual_size"), [(5e-5, {256, 512}), (3e-4, {64})])
async def test_the_blocks_fit_the_noise(client, store, lobac_bus, frames, rate, usual_size):
    lobac_bus.bit_error_rate, data = rate, DATA[: round(1 / rate)]
    await send(client, data)
    assert store.requests == [data]
    assert max(sizes(frames), key=sizes(frames).count) in usual_size


async def test_under_oscore_with_noise(nodes, context, store, lobac_bus, tmp_path):
    site, security = protect(site_of(store=store), tmp_path)
    await context(nodes[1], site)
    client = await context(nodes[0])
    client.client_credentials["coap://*"] = security
    lobac_bus.bit_error_rate = 1e-4
    await send(client, DATA[:8000])
    assert store.requests == [DATA[:8000]]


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
    assert 100 < now() - start < 100 + 160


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


async def test_the_last_block_of_a_post_is_never_repeated():
    def answer(block):
        if not block.more:
            raise error.ConRetransmitsExceeded
        return accept(block)

    with pytest.raises(error.ConRetransmitsExceeded):
        await asyncio.wait_for(scripted(answer, POST), 1)


async def test_nor_does_a_post_start_again_if_a_copy_of_its_last_block_may_have_arrived():
    async def send(block):
        if block.opt.block1.more:
            return accept(block.opt.block1)
        block.transport_tuning.retransmissions += 1
        return Message(code=aiocoap.REQUEST_ENTITY_INCOMPLETE)

    reports, request = [], Message(code=POST, uri=SERVER, payload=DATA)
    response = await upload(send, request, progress=lambda sent, _: reports.append(sent))
    assert (response.code, 0 in reports) == (aiocoap.REQUEST_ENTITY_INCOMPLETE, False)
