"""The CoAP and BACnet verbs of `aiolobac console`, in virtual time."""

import asyncio
from random import Random

import pytest

from aiolobac_apps.coap.thermostat import run_thermostat
from aiolobac_apps.console.client_verbs import ClientVerbs
from aiolobac_apps.shell.exits import CommandError
from tests.apps.test_bacnet_client import RING, controller, station
from tests.support.attaching import KINDS, open_as

__all__ = ["station"]
pytestmark = pytest.mark.lobac(baud=38400, skip_idle=True)


@pytest.fixture(params=KINDS)
async def enter(request, lobac_bus, stack, capsys):
    """Runs one line, and gives all that has been printed since the last."""
    node = await stack.enter_async_context(open_as(request.param, lobac_bus, mac=0, **RING))
    verbs = ClientVerbs(node, lambda line, _: print(line), node.wait_joined)
    stack.push_async_callback(verbs.stop)

    async def enter(line, then_wait=0):
        method, parser = verbs.commands()[line.split()[0]]
        await method(**vars(parser.parse_args(line.split()[1:])))
        await asyncio.sleep(then_wait)
        return capsys.readouterr().out

    return enter


async def test_bacnet(station, enter):
    await station(1, server := controller(7))
    server.get_object_name("setpoint").covIncrement = 0.5
    assert "unit 7" in await enter("devices")
    assert "setpoint" in await enter("objects 1")
    assert "present-value  20.0" in await enter("watch 1 AV1", then_wait=1)
    assert "present-value  -5.5" in await enter("write 1 AV1 -5.5 -p 8", then_wait=3)
    assert await enter("read 1 AV1 priority-array[8]") == "-5.5\n"
    assert "error: 'unts' is not a property" in await enter("watch 1 AV1 unts", then_wait=1)
    await enter("stop")
    said = await enter("write 1 AV1 --relinquish -p 8", then_wait=20)
    assert said == "Relinquished analog-value,1 present-value at priority 8\n"


async def test_coap(lobac_node, stack, enter):
    await stack.enter_async_context(run_thermostat(await lobac_node(1, **RING), Random(1)))
    assert "/setpoint" in await enter("discover")
    await enter("put 1/setpoint 23")
    assert '"v":23.0' in await enter("get 1/setpoint")
    assert '"v":23.0' in await enter("observe 1/setpoint", then_wait=2)
    assert '"v":19.0' in await enter("put 1/setpoint 19", then_wait=2)
    with pytest.raises(CommandError, match="Not Allowed"):
        await enter("delete 1/setpoint")
