"""The adapter keeps its promises on a node that another program owns."""

import asyncio

import pytest
from aiocoap import GET, PUT, Message

from aiolobac import NotSent
from tests.coap.support import LARGE, QUIET, SERVER, get
from tests.support.attaching import KINDS, open_as
from tests.support.stations import until

pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)


@pytest.fixture
async def nodes(lobac_bus, stack):
    settings = {"max_master": 2, "usage_timeout": 0.1, **QUIET}
    opening = [open_as(KINDS[-1], lobac_bus, mac=mac, **settings) for mac in (1, 2)]
    nodes = [await stack.enter_async_context(each) for each in opening]
    for node in nodes:
        await node.wait_joined()
    return nodes


def put(client, payload):
    return client.request(Message(code=PUT, uri=f"{SERVER}/store", payload=payload)).response


async def test_blocks_and_notifications(client):
    request = client.request(Message(code=GET, uri=f"{SERVER}/store", observe=0))
    await request.response
    await put(client, LARGE)
    assert (await anext(aiter(request.observation))).payload == LARGE


async def test_what_was_given_up_never_leaves(client, store, nodes, lobac_bus):
    lobac_bus.mute(1)
    await until(lambda: nodes[0].problems, step=0.1)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(put(client, b"cancelled"), 5)
    with pytest.raises(NotSent):
        await put(client, b"expired")
    lobac_bus.restore()
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"


async def test_an_old_request_is_dropped_and_counted(client, store, nodes, lobac_bus):
    lobac_bus.stall(2, 12)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(put(client, b"late"), 5)
    await asyncio.sleep(15)
    assert store.content == b"hello"
    assert nodes[1].statistics().drops["coap_request_too_old"]
