"""The `bacnet` commands share a node, and its MAC address, with an application and each other."""

import asyncio
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from bacpypes3.app import Application

from aiolobac import attach
from aiolobac.bacnet.client.notation import parse_device, parse_reference
from aiolobac.bacnet.client.trunk import open_client
from aiolobac.node.control.client import identify
from aiolobac_apps.bacnet import client
from aiolobac_apps.scan.scanning import Outputs, scan_port
from tests.apps.test_bacnet_client import REQUEST, controller, station
from tests.bacnet.lan import read_for, start_router
from tests.bacnet.test_router_lan import open_site
from tests.support.namespace import AIOLOBAC, wait_for_line

__all__ = ["station"]
pytestmark = pytest.mark.lobac(baud=38400, skip_idle=True)


class Slow(Application):
    """Its answers overtake each other."""

    async def do_ReadPropertyRequest(self, apdu):  # noqa: N802
        await asyncio.sleep(apdu.objectIdentifier[1] % 4 * 0.3)
        await super().do_ReadPropertyRequest(apdu)


@pytest.fixture
def beside(station, stack):
    """Starts an application at station 0. Gives its node, and a function that attaches to it."""

    async def start(app):
        control = Path(stack.enter_context(TemporaryDirectory()), "control.sock")
        return await station(0, app, control=control), lambda: attach(control)

    return start


async def read_as_command(attaching, number, name="present-value"):
    """Every command and the application begin with the same invoke ID."""
    async with attaching() as node:
        with open_client(node) as session:
            device = await session.device(parse_device("1"))
            device.requester.next_invoke_id = 7
            return (await device.read(parse_reference(f"AV{number}", name))).value


async def test_each_answer_reaches_the_program_that_asked(station, beside, frames):
    server = controller(7, Slow, points=12)
    for number in 2, 3, 4:
        server.get_object_name(f"t{number}").description = str(number) * 1200  # in segments
    await station(1, server)
    _, attaching = await beside(app := controller(100))
    app.next_invoke_id = 7
    results = await asyncio.gather(
        *(app.read_property("1", f"analog-value,{n}", "present-value") for n in range(2, 8)),
        *(read_as_command(attaching, n) for n in range(8, 14)),
        app.read_property("1", "analog-value,2", "description"),
        *(read_as_command(attaching, n, "description") for n in (3, 4)),
    )
    assert results[:12] == pytest.approx([n / 10 for n in range(2, 14)])
    assert results[12:] == [digit * 1200 for digit in "234"]
    ids = [f.data[4] for _, f in frames if (f.frame_type, f.source) == (REQUEST, 0)]
    assert len(set(ids)) == len(ids) == 15


async def test_the_answer_to_a_command_that_has_gone_reaches_nobody(station, beside, frames):
    await station(1, controller(7, Slow, points=12))
    node, attaching = await beside(app := controller(100))
    reading = asyncio.create_task(read_as_command(attaching, 3))
    while not any(frame.frame_type == REQUEST for _, frame in frames):
        await asyncio.sleep(0.01)
    reading.cancel()
    await asyncio.sleep(0.1)
    app.next_invoke_id = 7
    results = await asyncio.gather(
        app.read_property("1", "analog-value,7", "present-value"), read_as_command(attaching, 11)
    )
    assert results == pytest.approx([0.7, 1.1])
    assert node.statistics().drops["bacnet_stray_answer"] == 1


@pytest.mark.lobac(baud=38400, skip_idle=False)  # a search counts the turns that pass
async def test_scan_asks_for_names_through_the_running_node(station, stack, frames, capsys):
    control = Path(stack.enter_context(TemporaryDirectory()), "control.sock")
    await station(1, controller(7))
    await (await station(0, controller(100), control=control)).wait_joined()
    port = (await identify(control)).port
    await scan_port(port, {"control": control}, Outputs(as_json=True), 2, identify=True)
    out, err = capsys.readouterr()
    assert {each["mac"]: each["name"] for each in json.loads(out)["stations"]}[1] == "unit 7"
    assert "This transmits" in err
    assert {frame.source for _, frame in frames} == {0, 1}


async def test_only_the_application_answers_while_commands_watch(station, beside, stack, frames):
    other = controller(7, points=2)
    sensors = [other.get_object_name(name) for name in ("t2", "t3")]
    for sensor in sensors:
        sensor.covIncrement = 0.5
    await station(1, other)
    _, attaching = await beside(controller(100))
    lines = {2: [], 3: []}
    async with asyncio.TaskGroup() as tasks:
        for number, seen in lines.items():
            options = {"as_json": True, "show": seen.append, "duration": 8}
            node = await stack.enter_async_context(attaching())
            tasks.create_task(client.watch(node, {}, "device:7", f"AV{number}", **options))
        await asyncio.sleep(3)
        frames.clear()
        assert [each.iAmDeviceIdentifier[1] for each in await other.who_is()] == [100]
        assert await other.read_property("0", "device,4194303", "object-name") == "unit 100"
        assert sum(frame.source == 0 and bool(frame.data) for _, frame in frames) == 2
        sensors[0].presentValue, sensors[1].presentValue = 20.0, 30.0
        await asyncio.sleep(0.5)
        values = [[json.loads(line)["value"] for line in seen] for seen in lines.values()]
        assert values == [[0.2, 20], [0.3, 30]]


@pytest.mark.realtime
async def test_commands_work_beside_the_router_without_an_address(tmp_path):
    async with open_site(tmp_path) as site:
        await start_router(site.box, *site.port)
        port = site.port[0]
        watch = await site.box.start(
            *AIOLOBAC, "bacnet", "watch", port, 1, "dev", "name", "-i", 0.02
        )
        await wait_for_line(watch, "Going through")
        await wait_for_line(watch, "device,1 object-name  unit 1")
        routed = asyncio.create_task(read_for(site.pc, 1.5, outstanding=4))
        console = await site.box.start(*AIOLOBAC, "console", port)
        console.stdin.write(b"bacnet read 1 dev name\nread 0 dev name\nring\n")
        await wait_for_line(console, "> unit 1")
        watch.kill()
        await wait_for_line(console, "error: MAC 0 is our own address")
        await wait_for_line(console, "as station 0")
        assert all(answered for _, answered in await routed)
