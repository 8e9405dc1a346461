"""A request that failed or was cancelled never leaves, and its error tells the truth."""

import asyncio
import errno
import time
from contextlib import AsyncExitStack, suppress

import aiocoap
import pytest
from aiocoap import GET, PUT, Message, Unreliable, error

from aiolobac import NotSent, open_lobac
from aiolobac.coap import create_context, multicast
from aiolobac.testing import LoopbackBus
from tests.coap.support import GROUP, LARGE, QUIET, SERVER, get, messages, protect, site_of
from tests.support.refbus import Referee
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=9600)
USUAL_TOTAL = 93


class Hasty(aiocoap.TransportTuning):
    ACK_TIMEOUT, ACK_RANDOM_FACTOR, MAX_RETRANSMIT = 0.5, 1, 2


class HastyAndPlain(Hasty):
    reliability = False


@pytest.fixture
async def nodes(ring):
    return await ring(2, usage_timeout=0.1, **QUIET)  # fewer polls to simulate


def put(payload=b"open", uri=SERVER, **options):
    return Message(code=PUT, uri=f"{uri}/store", payload=payload, **options)


async def ask(client, message, **options):
    return await client.request(message, **options).response_raising


@pytest.fixture
def outage(lobac_bus, nodes):
    """The client's transmitter fails, and it has noticed. `await end()` mends it."""

    async def end():
        lobac_bus.restore()
        await until(lambda: nodes[0].statistics().ring.state == "joined", step=0.1)
        await asyncio.sleep(1)

    async def begin():
        lobac_bus.mute(1)
        await until(lambda: nodes[0].statistics().ring.state != "joined", step=0.1)
        return end

    return begin


@pytest.mark.parametrize("noticed", [False, True])
async def test_a_cancelled_put_is_not_carried_out_when_the_fault_clears(
    client, store, lobac_bus, outage, noticed
):
    if noticed:
        await outage()
    lobac_bus.mute(1)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(ask(client, put()), 10)
    await asyncio.sleep(120)
    lobac_bus.restore()
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"
    await asyncio.sleep(1)
    assert store.content == b"hello"


@pytest.fixture(params=["plain", "whole", "NON", "blocks", "observe", "OSCORE", "group"])
async def command(request, nodes, context, store, tmp_path):
    """A client, and how it sends a command in each of the ways that there are."""
    site, credentials = site_of(store=store), {}
    if request.param == "OSCORE":
        site, credentials["coap://*"] = protect(site, tmp_path)
    await context(nodes[1], site)
    client, hasty = await create_context(nodes[0]), {"transport_tuning": Hasty()}
    client.client_credentials.update(credentials)
    yield (
        client,
        {
            "whole": lambda: ask(client, put(**hasty), handle_blockwise=False),
            "NON": lambda: ask(client, put(transport_tuning=HastyAndPlain())),
            "blocks": lambda: ask(client, put(LARGE, **hasty)),
            "observe": lambda: get(client, f"{SERVER}/store", observe=0, **hasty),
            "group": lambda: multicast(client, put(uri=GROUP, **hasty), timeout=1),
        }.get(request.param, lambda: ask(client, put(**hasty))),
    )
    if client.request_interfaces[-1].outgoing_requests is not None:
        await client.shutdown()


async def test_cancelling_withdraws_before_the_loop_turns(command, nodes, outage, frames, caplog):
    _, send = command
    end = await outage()
    tasks = [asyncio.create_task(send()) for _ in range(3)]  # two wait for NSTART
    await asyncio.sleep(1)
    assert nodes[0].statistics().backlog
    for task in tasks:
        task.cancel()
    assert not nodes[0].statistics().backlog
    await end()
    assert all(task.cancelled() for task in tasks)
    assert not frames
    assert "ERROR" not in caplog.text


async def test_cancelling_at_any_turn_of_the_loop(command, nodes, outage, frames, caplog):
    _, send = command
    end = await outage()
    before = asyncio.all_tasks()
    for turns in range(1, 12):
        task = asyncio.create_task(send())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
    await end()
    assert not frames
    assert asyncio.all_tasks() <= before
    assert "ERROR" not in caplog.text


async def test_shutting_down_withdraws(command, outage, frames):
    client, send = command
    end = await outage()
    tasks = asyncio.gather(send(), send(), return_exceptions=True)
    await asyncio.sleep(1)
    await client.shutdown()
    assert all(isinstance(each, error.Error) for each in await tasks)
    await end()
    assert not frames


async def test_out_of_the_ring_requests_fail_in_their_usual_time(command, outage, frames):
    _, send = command
    end, start = await outage(), now()
    for failure in await asyncio.gather(send(), send(), send(), return_exceptions=True):
        assert isinstance(failure, error.ConRetransmitsExceeded)
        assert isinstance(failure, NotSent)
        assert str(failure).startswith("the request was not sent: ")
    assert now() - start == pytest.approx(0.5 + 1 + 2, abs=0.05)
    await end()
    assert not frames


async def test_a_request_outlasts_a_short_outage_and_so_does_the_one_behind_a_cancelled(
    client, store, outage, frames
):
    end = await outage()
    first, second, third = (client.request(put(each)).response for each in (b"1", b"2", b"3"))
    await asyncio.sleep(5)
    first.cancel()
    await end()
    await asyncio.gather(second, third)
    assert [each.payload for each in messages(frames, 1)] == [b"2", b"3"]


async def test_the_one_behind_a_cancelled_request_keeps_its_own_time(client, outage):
    await outage()
    start = now()
    first, second = (client.request(put()).response for _ in range(2))
    await asyncio.sleep(60)
    first.cancel()
    with pytest.raises(error.TimeoutError, match="not sent"):
        await second
    assert 62 <= now() - start <= USUAL_TOTAL


async def test_a_request_that_has_left_once_is_not_said_to_be_unsent(client, store, lobac_bus):
    def lose_the_answer(_, frame):
        if b"open" in frame.data:
            lobac_bus.mute(2)
            asyncio.get_running_loop().call_later(0.2, lambda: (lobac_bus.restore(), mute()))

    def mute():
        lobac_bus.mute(1)

    start = now()
    with lobac_bus.tap(lose_the_answer), pytest.raises(error.TimeoutError) as raised:
        await ask(client, put())
    assert store.content == b"open"
    assert "may have arrived" in str(raised.value)
    assert now() - start <= USUAL_TOTAL


@pytest.mark.parametrize("cancel", [False, True])
async def test_a_later_block_is_given_up_too(client, store, lobac_bus, nodes, frames, cancel):
    task = asyncio.create_task(ask(client, put(LARGE[:2000])))
    await until(lambda: frames, step=0.001)
    await asyncio.sleep(0.012)  # the token has gone to the server
    lobac_bus.stall(1, 0.1)
    lobac_bus.mute(1)
    await asyncio.sleep(8)
    assert nodes[0].statistics().backlog == 1
    if cancel:
        task.cancel()
    else:
        with pytest.raises(error.TimeoutError, match="may have arrived"):
            await task
    assert not nodes[0].statistics().backlog
    lobac_bus.restore()
    await asyncio.sleep(5)
    assert store.content == b"hello"


@pytest.mark.parametrize("oscore", [False, True])
async def test_a_cancelled_request_is_not_retransmitted(client, frames, tmp_path, oscore):
    if oscore:
        _, client.client_credentials["coap://*"] = protect(None, tmp_path)
    with suppress(TimeoutError):
        await asyncio.wait_for(ask(client, put(uri="coap://[fe80::ff:fe00:9]")), 1)
    await asyncio.sleep(5)
    assert len(frames) == 1


async def test_a_request_is_withdrawn_from_address_resolution(client, nodes):
    response = client.request(put(uri="coap://[fe80::99]")).response
    await asyncio.sleep(0.001)
    response.cancel()
    assert nodes[0].statistics().drops["send_withdrawn"] == 1
    with pytest.raises(error.NetworkError) as raised:
        await ask(client, put(uri="coap://[fe80::99]", transport_tuning=Unreliable()))
    assert isinstance(raised.value.__cause__, OSError)


async def test_a_request_that_finds_no_room_fails_at_once(client, nodes, monkeypatch):
    monkeypatch.setattr("aiolobac.coap.outbox.MAX_HELD", 3)
    requests = [put() for _ in range(5)] + [put(transport_tuning=Unreliable()) for _ in range(4)]
    *served, refused = await asyncio.gather(
        *(ask(client, each) for each in requests), return_exceptions=True
    )
    assert [each.code for each in served] == 8 * [aiocoap.CHANGED]
    assert refused.__cause__.errno == errno.ENOBUFS
    assert nodes[0].statistics().drops["coap_queue_full"] == 1


async def test_a_silent_server_is_given_up_in_the_usual_time(client, frames, lobac_bus):
    lobac_bus.cut(2)
    await asyncio.sleep(3)
    start = now()
    with pytest.raises(error.ConRetransmitsExceeded) as raised:
        await client.request(Message(code=GET, uri=SERVER)).response
    assert 62 <= now() - start <= USUAL_TOTAL
    assert "not sent" not in str(raised.value)
    assert len({each.mid for each in messages(frames, 1)}) == 1
    assert len(frames) == 5


@pytest.mark.realtime
@pytest.mark.parametrize("ending", ["cancelled", "expired"])
async def test_a_blocked_program_sends_nothing_that_it_gave_up(tmp_path, store, ending):
    """The ring forms in the workers while the loop stands still."""

    class Brief(Hasty):
        ACK_TIMEOUT, MAX_RETRANSMIT = 0.1, 0

    options = {"max_master": 1, **QUIET}
    with Referee(tmp_path) as bus:
        async with (
            open_lobac(bus.ports[1], mac=1, **options) as device,
            open_lobac(bus.ports[0], mac=0, **options) as node,
        ):
            server = await create_context(device, site_of(store=store))
            client, uri = await create_context(node), "coap://[fe80::ff:fe00:1]"
            tuning = Brief() if ending == "expired" else None
            tasks = [
                asyncio.create_task(ask(client, put(uri=uri, transport_tuning=tuning)))
                for _ in range(2)
            ]
            await asyncio.sleep(0.02)
            assert node.statistics().backlog == 1
            for task in tasks if ending == "cancelled" else ():
                task.cancel()
            time.sleep(1.5)
            ends = await asyncio.gather(*tasks, return_exceptions=True)
            assert (await get(client, f"{uri}/store")).payload == b"hello"
            assert ending == "cancelled" or all("not sent" in str(each) for each in ends)
            await client.shutdown()
            await server.shutdown()


def test_requests_can_be_cancelled_while_the_loop_is_not_running():
    """`asyncio.run` does that to the tasks that are left at its end."""

    async def start():
        node = await stack.enter_async_context(open_lobac(LoopbackBus(), mac=1, **QUIET))
        client = await create_context(node)
        stack.push_async_callback(client.shutdown)
        responses = [client.request(put(uri="coap://[fe80::99]")).response for _ in range(2)]
        await asyncio.sleep(0.01)
        return node, responses

    async def finish(node):
        await stack.aclose()
        return node.statistics().drops

    stack = AsyncExitStack()
    with asyncio.Runner() as runner:
        node, responses = runner.run(start())
        assert [response.cancel() for response in responses] == [True, True]
        assert runner.run(finish(node))["send_withdrawn"] == 1
