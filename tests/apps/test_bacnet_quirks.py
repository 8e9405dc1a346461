"""`bacnet objects` and `read` keep all that a faulty device gives, and name what it does not."""

import asyncio
import json

import pytest

from aiolobac.bacnet.client.requests import RequestError
from aiolobac_apps.bacnet import client
from aiolobac_apps.shell.exits import CommandError
from tests.support.bacnet_device import (
    DEVICE,
    NAME,
    OBJECT_LIST,
    UNITS,
    VALUE,
    Abort,
    Device,
    Error,
    Silence,
    points,
    real,
    tag,
    text,
    unsigned,
)

US = {"mac": 0, "max_master": 1}
BOTH = pytest.mark.parametrize("multiple", [True, False])
pytestmark = pytest.mark.lobac(baud=9600)


@pytest.fixture
def run(lobac_bus, capsys):
    """Gives the lines of JSON, and the messages. Those are empty only if the command succeeded."""

    async def run(device, command, *arguments):
        failure = ""
        with device.plug_into(lobac_bus, 9):
            try:
                await command(lobac_bus, US, "9", *arguments, as_json=True)
            except (CommandError, RequestError) as error:
                failure = str(error)
        out, err = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], failure and err + failure

    return run


def values(listed):
    return [each["value"] for each in listed[1:]]


@BOTH
@pytest.mark.parametrize("refusal", [Abort(9), Error(0, 3), Silence()])
@pytest.mark.parametrize("first", [2, 5])
async def test_a_device_that_is_busy_for_a_while_is_asked_again(run, multiple, refusal, first):
    class Busy(Device):
        def serve(self, service, body):
            if first <= self.requests < first + 5:
                raise refusal
            return super().serve(service, body)

    listed, failure = await run(Busy(points(12), multiple=multiple), client.list_objects)
    assert (values(listed), failure) == (list(range(1, 13)), "")
    assert {each["units"] for each in listed[1:]} == {"degrees-celsius"}


@BOTH
@pytest.mark.parametrize(
    ("refusal", "reason"),
    [
        (Error(2, 27), "read-access-denied"),
        (Abort(9), "out-of-resources"),
        (Silence(), "no answer"),
    ],
)
async def test_one_bad_property_costs_only_itself(run, multiple, refusal, reason):
    device = Device(points(12), multiple=multiple)
    device.objects[2, 7][VALUE] = refusal
    del device.objects[2, 8][UNITS]  # which is not a loss
    listed, failure = await run(device, client.list_objects)
    assert values(listed) == [*range(1, 7), None, *range(8, 13)]
    assert [each["missing"] for each in listed if "missing" in each] == [{"present-value": reason}]
    assert f"MAC 9 cannot read analog-value,7 present-value: {reason}\n" in failure


async def test_a_property_that_is_always_silent_is_not_waited_for_at_length(run):
    device, loop = Device(points(10)), asyncio.get_running_loop()
    for number in range(1, 11):
        device.objects[2, number][UNITS] = Silence()
    began = loop.time()
    listed, failure = await run(device, client.list_objects)
    assert values(listed) == list(range(1, 11))
    assert "analog-value,10 units: no answer" in failure
    assert loop.time() - began < 75


async def test_a_device_that_dies_is_given_up_and_the_rest_is_named(run):
    class Dying(Device):
        def serve(self, service, body):
            if self.requests > 6:
                raise Silence
            return super().serve(service, body)

    device = Dying(points(40))
    listed, failure = await run(device, client.list_objects)
    assert len(listed) == 41
    assert (listed[1]["value"], listed[-1]["missing"]["object-name"]) == (1, "no answer")
    assert " more: no answer" in failure
    assert device.requests <= 6 + 8


@pytest.mark.parametrize(
    ("count", "element"), [(100, Error(2, 42)), (9, Error(2, 42)), (9, Silence()), (9, real(1))]
)
async def test_one_bad_element_of_the_object_list_costs_only_itself(run, count, element):
    device = Device(points(count))
    device.objects[DEVICE][OBJECT_LIST][7] = element
    listed, failure = await run(device, client.list_objects)
    assert values(listed) == [n for n in range(1, count + 1) if n != 7]
    assert "object-list[8]" in failure


@pytest.mark.parametrize(
    ("whole", "length"),
    [
        (lambda tags: tags[:50], None),
        (lambda tags: b"", None),
        (lambda tags: tags[5:], None),
        (lambda tags: tags[:50] + tags[45:50] * 11, None),
        (lambda tags: tags[:50], Error(2, 50)),
        (lambda tags: tags, unsigned(5)),
        (lambda tags: Abort(4), unsigned(5)),
        (lambda tags: Abort(4), Error(2, 42)),
        (lambda tags: Silence(), None),
    ],
)
async def test_a_short_object_list_is_not_believed(run, whole, length):
    class Gateway(Device):
        def value(self, target, name, index):
            value = super().value(target, name, index)
            if name == OBJECT_LIST:
                value = whole(value) if index is None else (index == 0 and length) or value
            if isinstance(value, Exception):
                raise value
            return value

    listed, failure = await run(Gateway(points(20)), client.list_objects)
    assert (values(listed), failure) == (list(range(1, 21)), "")


async def test_a_hole_is_not_the_end_of_an_object_list_without_a_length(run):
    class NoLength(Device):
        def value(self, target, name, index):
            if name == OBJECT_LIST and not index:
                raise Abort(4) if index is None else Error(2, 42)
            return super().value(target, name, index)

    device = NoLength(points(20))
    device.objects[DEVICE][OBJECT_LIST][7] = Error(2, 42)
    listed, failure = await run(device, client.list_objects)
    assert values(listed) == [n for n in range(1, 21) if n != 7]
    assert "object-list[8]: invalid-array-index" in failure


async def test_read_keeps_the_good_elements_of_an_array(run):
    device = Device({(19, 1): {110: [text("off"), Error(2, 27), text("high")]}})
    (result,), failure = await run(device, client.read, "MSV1", "state-text")
    assert result["value"] == ["off", None, "high"]
    assert failure.endswith("state-text[2]: read-access-denied")


async def test_a_whole_array_is_not_taken_for_one_element(run):
    class IgnoresIndex(Device):
        def serve(self, service, body):
            return super().serve(service, body[:7])

    device = IgnoresIndex({(19, 1): {110: [text("off"), text("on")]}})
    results, failure = await run(device, client.read, "MSV1", "state-text[2]")
    assert not results
    assert failure.endswith("state-text[2]: its answer lacks the array index")


@pytest.mark.parametrize("device_is_last", [False, True])
async def test_an_object_list_is_read_though_its_answers_lack_the_index(run, device_is_last):
    class OmitsIndex(Device):
        def serve(self, service, body):
            answer = super().serve(service, body)
            return answer and body[:7] + answer[len(body) :]

    device = OmitsIndex(points(100), multiple=False)
    if device_is_last:  # a device with no other object, that ignores the index, would say the same
        device.objects[DEVICE][OBJECT_LIST].reverse()
    listed, failure = await run(device, client.list_objects)
    assert {each["value"] for each in listed} >= {*range(1, 101)}
    assert ("[101]: its answer lacks the array index" in failure) == bool(failure) == device_is_last


async def test_a_device_that_answers_about_something_else_is_not_called_silent(run):
    class Confused(Device):
        def serve(self, service, body):
            return super().serve(service, body[:6] + bytes([UNITS]))

    results, failure = await run(Confused(points(1)), client.read, "AV1")
    assert not results
    assert failure.endswith("MAC 9 answers, but only about something else")


@pytest.mark.parametrize(
    ("name", "sent", "shown"),
    [
        (VALUE, real(1) + real(2), [1, 2]),
        (NAME, text("a") + text("b"), ["a", "b"]),
        (110, text("a") + real(2) + text("c"), ["a", 2, "c"]),
    ],
)
async def test_no_part_of_a_value_of_the_wrong_form_is_hidden(run, name, sent, shown):
    target = (19 if name == 110 else 2), 1
    device = Device({target: {name: sent}})
    (result,), _ = await run(device, client.read, "{}:{}".format(*target), str(name))
    assert result["value"] == shown


async def test_character_sets_and_large_property_numbers(run):
    japanese = text("給気温度", "cp932", b"\x01\x03\xa4")
    jis = bytes.fromhex("02 32394559")
    device = Device(
        {(2, 1): {NAME: japanese, 4194341: real(100), 600: tag(7, jis), 486: [tag(0, jis, True)]}}
    )
    assert (await run(device, client.list_objects))[0][1]["name"] == "給気温度"
    for name, value in [("4194341", 100), ("600", "温度")]:
        assert (await run(device, client.read, "AV1", name))[0][0]["value"] == value
    (tags,), _ = await run(device, client.read, "AV1", "tags")  # its text has a context tag
    assert tags["value"][0]["name"] == "温度"
