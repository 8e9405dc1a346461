"""One command does the whole job: `bacnet read` of many values, `objects --csv` and `watch`."""

import asyncio
import csv
import json

import pytest
from bacpypes3.app import Application
from bacpypes3.local.binary import BinaryValueObject
from bacpypes3.local.multistate import MultiStateValueObject

from aiolobac import SettingsError
from aiolobac.bacnet.client.notation import parse_references
from aiolobac.bacnet.client.requests import RequestError
from aiolobac_apps.bacnet import client
from aiolobac_apps.shell.exits import CommandError
from tests.apps.test_bacnet_client import REQUEST, US, Plain, controller, run, station
from tests.support.bacnet_device import NAME, VALUE, Device, Error, points, real, text

__all__ = ["run", "station"]
pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("AV1 2,100", "analog-value,1 present-value; analog-value,100 present-value"),
        (
            "AV1 AI2 name dev 0x1c",
            "analog-value,1 object-name; analog-input,2 object-name; device,4194303 description",
        ),
        (
            "AV1 85 priority-array[8] pv",
            "analog-value,1 present-value; analog-value,1 priority-array[8]",
        ),
    ],
)
def test_a_property_applies_to_the_objects_before_it(words, expected):
    assert "; ".join(map(str, parse_references(words.split()))) == expected


def test_a_misspelt_object_is_not_taken_for_a_property():
    with pytest.raises(SettingsError, match="did you mean analog-value"):
        parse_references(["AV1", "anolog-value,2"])


async def test_several_values_are_read_in_one_request(station, run, frames):
    await station(1, controller(700, points=2))
    assert await run(client.read, "700", "AV1", "AV3", "BV1", "pv", "name", as_json=False) == (
        "Object          Property       Value\n"
        "analog-value,1  present-value  20.0\n"
        "analog-value,1  object-name    setpoint\n"
        "analog-value,3  present-value  0.3\n"
        "analog-value,3  object-name    t3\n"
        "binary-value,1  present-value  inactive\n"
        "binary-value,1  object-name    fan\n"
    )
    assert sum(frame.frame_type == REQUEST for _, frame in frames) == 1


@pytest.mark.parametrize("name", ["pv", "all"])
async def test_an_unknown_object_costs_only_itself(station, run, capsys, name):
    await station(1, controller(7))
    with pytest.raises(CommandError, match=r"^1 of \d+ properties could not be read"):
        await run(client.read, "1", "AV9", "AV1", name)
    first, *rest = map(json.loads, capsys.readouterr().out.splitlines())
    assert (first["value"], first["error"]) == (None, "unknown-object")
    assert {each["property"]: each["value"] for each in rest}["present-value"] == 20


async def test_all_is_the_same_with_and_without_read_property_multiple(station, run):
    await station(1, controller(7))
    await station(2, controller(8, Plain))
    first, second = [
        {each["property"]: each["value"] for each in await run(client.read, mac, "AV1", "all")}
        for mac in "12"
    ]
    first.pop("property-list", None), second.pop("property-list", None)
    assert first == second
    assert (first["units"], len(first["priority-array"])) == ("degrees-celsius", 16)


async def test_all_of_an_old_device_without_a_property_list(lobac_bus, run):
    with Device(points(1) | {(600, 1): {NAME: text("own")}}, multiple=False).plug_into(
        lobac_bus, 9
    ):
        found = await run(client.read, "9", "AV1", "600,1", "all")
    assert [each["value"] for each in found] == ["point 1", 1, "degrees-celsius", "own"]


def read_csv(path):
    assert path.read_bytes().startswith(b'\xef\xbb\xbf"mac"')
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


async def test_the_point_list_of_a_whole_trunk(lobac_bus, station, tmp_path):
    app, path = controller(7), tmp_path / "points.csv"
    mode = {"presentValue": 2, "numberOfStates": 2, "stateText": ["Off", "Kühlen"]}
    pump = {"presentValue": "active", "inactiveText": "Stop", "activeText": "Run"}
    words = 'Two "lines",\nwith a comma'
    app.add_object(
        MultiStateValueObject(
            objectIdentifier="multi-state-value,1", objectName="mode", description=words, **mode
        )
    )
    app.add_object(BinaryValueObject(objectIdentifier="binary-value,2", objectName="pump", **pump))
    await station(1, app)
    await station(2, controller(8, Plain))
    path.write_text("an older and longer file\n" * 200)
    await client.export_objects(lobac_bus, US, None, path)
    rows = read_csv(path)
    assert [(row["mac"], row["device"]) for row in rows] == [("1", "7")] * 6 + [("2", "8")] * 4
    assert [*rows[3].values()] == [
        "1", "", "7", "unit 7", "multi-state-value,1", "mode", words, "2", "",
        "1=Off | 2=Kühlen", "",
    ]  # fmt: skip
    assert rows[4]["states"] == "inactive=Stop | active=Run"


async def test_a_point_list_holds_no_formula_and_names_its_gaps(lobac_bus, tmp_path):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "\uff1dA1"]
    device, path = Device(points(8)), tmp_path / "points.csv"
    for number, name in enumerate(names, start=1):
        device.objects[2, number] |= {NAME: text(name), VALUE: real(-1.5)}
    device.objects[2, 8] |= {NAME: text("a\x1b[2J"), VALUE: Error(2, 27)}
    with device.plug_into(lobac_bus, 9), pytest.raises(CommandError, match="not complete"):
        await client.export_objects(lobac_bus, US, "9", path)
    _, *rows, last = read_csv(path)
    assert [(row["name"], row["value"]) for row in rows] == [(f"'{name}", "-1.5") for name in names]
    assert (last["name"], last["missing"]) == (r"a\x1b[2J", "present-value: read-access-denied")


async def test_a_point_list_that_fails_leaves_the_old_file(lobac_bus, tmp_path):
    (path := tmp_path / "points.csv").write_text("old")
    with pytest.raises(RequestError, match="does not answer"):
        await client.export_objects(lobac_bus, US, "9", path)
    assert path.read_text() == "old"


@pytest.fixture
def watch(lobac_bus, stack):
    """Starts `bacnet watch`. Its `next_line` gives the value or the error."""

    class Watch:
        def __init__(self, *words, **options):
            self.lines = asyncio.Queue()
            options |= {"as_json": True, "show": self.lines.put_nowait}
            self.task = asyncio.create_task(client.watch(lobac_bus, US, *words, **options))
            stack.push_async_callback(self.stop)

        async def next_line(self, within):
            line = json.loads(await asyncio.wait_for(self.lines.get(), within))
            return line.get("error", line["value"])

        async def stop(self):
            self.task.cancel()
            await asyncio.wait([self.task])

    return Watch


def with_cov(kind=Application):
    app = controller(7, kind, points=1)
    sensor = app.get_object_name("t2")
    sensor.covIncrement, sensor.presentValue = 0.5, 1.0
    return app, sensor


async def test_watch_uses_cov_renews_it_and_cancels_it(station, watch, frames):
    app, sensor = with_cov()
    await station(1, app)
    watching = watch("1", "AV2")
    assert await watching.next_line(10) == 1
    for value in range(2, 6):
        await asyncio.sleep(93)
        sensor.presentValue = float(value)
        assert await watching.next_line(0.3) == value
    assert sum(frame.frame_type == REQUEST for _, frame in frames) < 55  # polling takes 186
    await watching.stop()
    assert not app._cov_detections


@pytest.mark.parametrize("answer", ["refuses", "ignores", "accepts"])
async def test_watch_polls_a_device_that_sends_no_notifications(lobac_bus, watch, answer):
    class WithoutCov(Device):
        def answer(self, invoke_id, service, body):
            if service == 5 and answer != "refuses":
                return bytes([0x20, invoke_id, 5]) if answer == "accepts" else None
            return super().answer(invoke_id, service, body)

    device = WithoutCov(points(2))
    with device.plug_into(lobac_bus, 9):
        watching = watch("9", "AV1", "AV2", count=4)
        assert [await watching.next_line(10) for _ in range(2)] == [1, 2]
        for value in 7, 8:
            await asyncio.sleep(7)
            device.objects[2, 2][VALUE] = real(value)
            assert await watching.next_line(2.5) == value
        await watching.task


async def test_watch_goes_on_when_a_device_forgets_its_subscription(station, watch):
    app, sensor = with_cov()
    await station(1, app)
    watching = watch("1", "AV2")
    await watching.next_line(10)
    await asyncio.sleep(3)
    (subscription,) = app._cov_detections[sensor.objectIdentifier].cov_subscriptions
    app.cancel_subscription(subscription)
    sensor.presentValue = 5.0
    assert await watching.next_line(12) == 5
    await asyncio.sleep(60)
    sensor.presentValue = 6.0
    assert await watching.next_line(0.3) == 6


@pytest.mark.parametrize(("muted", "reason"), [(1, "no answer"), (0, "we are not in the ring")])
async def test_watch_says_when_a_value_is_lost_and_when_it_is_back(
    lobac_bus, station, watch, muted, reason
):
    await station(1, with_cov()[0])
    await station(2, controller(8))
    await station(3, controller(9))
    watching = watch("1", "AV2")
    assert await watching.next_line(10) == 1
    await asyncio.sleep(3)
    lobac_bus.mute(muted)
    assert await watching.next_line(40) == reason
    lobac_bus.restore(muted)
    while await watching.next_line(30) != 1:
        pass


async def test_watch_fails_if_nothing_can_be_read_at_the_start_or_a_value_at_the_end(station, run):
    await station(1, controller(7))
    with pytest.raises(RequestError, match="unknown-object"):
        await run(client.watch, "1", "AV9")
    with pytest.raises(CommandError, match="not every value"):
        await run(client.watch, "1", "AV9", "AV1", duration=5)
