"""Tests of thermostat.py with aiolobac's pytest plugin: no hardware, and no waiting."""

import asyncio
import json

import pytest
import pytest_asyncio
import thermostat
from aiocoap import BAD_REQUEST, CHANGED, GET, PUT, Message

from aiolobac.coap import create_context, discover

DEVICE = "coap://[fe80::ff:fe00:2]"

pytestmark = pytest.mark.asyncio


@pytest_asyncio.fixture
async def client(lobac_bus, lobac_node):
    device = asyncio.create_task(thermostat.main(lobac_bus, mac=2, max_master=2))
    context = await create_context(await lobac_node(1, max_master=2))
    yield context
    await context.shutdown()
    device.cancel()
    await asyncio.wait([device])


async def put_setpoint(client, value):
    payload = json.dumps([{"v": value}]).encode()
    request = Message(code=PUT, uri=f"{DEVICE}/setpoint", payload=payload)
    return (await client.request(request).response).code


async def test_it_is_found(client):
    links = await discover(client, "rt=temperature", timeout=2)
    assert [link.href for link in links] == [f"{DEVICE}/temperature"]


@pytest.mark.parametrize("value", [4, 36, "warm", None])
async def test_a_bad_setpoint_is_refused(client, value):
    assert await put_setpoint(client, value) == BAD_REQUEST


@pytest.mark.lobac(baud=9600, bit_error_rate=1e-4)
async def test_the_room_follows_the_setpoint_on_a_poor_line(client):
    assert await put_setpoint(client, 17) == CHANGED
    request = client.request(Message(code=GET, uri=f"{DEVICE}/temperature", observe=0))
    async with asyncio.timeout(120):
        async for notification in request.observation:
            if json.loads(notification.payload)[0]["v"] == 17:
                return
    pytest.fail("the observation ended")
