"""Tests of thermostat.py with aiolobac's pytest plugin: no hardware, and no waiting."""

import asyncio
import json

import pytest
import pytest_asyncio
import thermostat

from aiolobac.coap import ResponseError, open_coap
from aiolobac.testing import make_keys

pytestmark = pytest.mark.asyncio


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path, "room-2", "boss")


@pytest_asyncio.fixture
async def device(lobac_program, keys):
    return await lobac_program(thermostat.main, keys["room-2"], mac=2, max_master=2)


@pytest_asyncio.fixture
async def node(lobac_node):
    return await lobac_node(1, max_master=2)


@pytest_asyncio.fixture
async def boss(device, node, keys):
    async with open_coap(node, keys=keys["boss"]) as coap:
        yield coap


async def put_setpoint(client, value):
    await client.put("coap://room-2/setpoint", json.dumps([{"v": value}]).encode())


@pytest.mark.parametrize("value", [4, 36, "warm", None])
async def test_a_bad_setpoint_is_refused(boss, value):
    with pytest.raises(ResponseError, match="from 5 to 35"):
        await put_setpoint(boss, value)


async def test_a_client_without_a_key_is_refused(device, node):
    async with open_coap(node) as stranger:
        with pytest.raises(ResponseError, match="Unauthorized"):
            await put_setpoint(stranger, 30)


async def test_a_power_cut_is_noticed(device, boss):
    updates = boss.watch("rt=temperature")
    assert (await anext(updates)).name == "room-2"
    await device.power_off()
    async with asyncio.timeout(10):
        assert not (await anext(updates)).online


@pytest.mark.lobac(baud=9600, bit_error_rate=1e-4)
async def test_the_room_follows_the_setpoint_on_a_poor_line(boss):
    await put_setpoint(boss, 17)
    async with asyncio.timeout(120):
        async for update in boss.observe("coap://room-2/temperature"):
            if update.online and json.loads(update.payload)[0]["v"] == 17:
                break
