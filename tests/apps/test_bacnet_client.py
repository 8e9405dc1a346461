"""`bacnet devices`, `objects`, `read` and `write`, against bacpypes3's devices in virtual time."""

import asyncio
import json
import struct

import pytest
from bacpypes3.app import Application
from bacpypes3.errors import UnrecognizedService
from bacpypes3.local.analog import AnalogValueObject, AnalogValueObjectCmd
from bacpypes3.local.binary import BinaryValueObject
from bacpypes3.local.device import DeviceObject

from aiolobac import AddressConflictError, NotSent, SettingsError, open_lobac
from aiolobac.bacnet import bind
from aiolobac.bacnet.client.requests import NoAnswer, Refused, RequestError
from aiolobac.mstp.frames import Frame, encode_frame
from aiolobac.testing import LoopbackBus
from aiolobac_apps.bacnet import client
from aiolobac_apps.shell.exits import CommandError

RING = {"max_master": 3, "router_discovery": False, "linger": 0}
US = {"mac": 0, "max_master": 3}
HOSTILE = "\x1b]0;owned\x07\x1b[2J[red]Kessel\r\nü\u202e"
REQUEST, REPLY = 5, 6
pytestmark = pytest.mark.lobac(baud=9600)


class Plain(Application):
    """Has no ReadPropertyMultiple."""

    async def do_ReadPropertyMultipleRequest(self, apdu):  # noqa: N802
        raise UnrecognizedService


def controller(number, kind=Application, points=0, name=None, **properties):
    device = DeviceObject(
        objectIdentifier=("device", number),
        objectName=name or f"unit {number}",
        **{"vendorName": "Acme", "modelName": "VAV-1"} | properties,
    )
    common = {"statusFlags": [0, 0, 0, 0], "units": "degreesCelsius"}
    setpoint = AnalogValueObjectCmd(
        objectIdentifier=("analogValue", 1),
        objectName="setpoint",
        presentValue=20.0,
        relinquishDefault=20.0,
        **common,
    )
    fan = BinaryValueObject(
        objectIdentifier=("binaryValue", 1), objectName="fan", presentValue="inactive"
    )
    sensors = [
        AnalogValueObject(
            objectIdentifier=("analogValue", n), objectName=f"t{n}", presentValue=n / 10, **common
        )
        for n in range(2, 2 + points)
    ]
    return kind.from_object_list([device, setpoint, fan, *sensors])


@pytest.fixture
def station(lobac_node, stack):
    async def add(mac, app, network=None, **settings):
        node = await lobac_node(mac, **RING | settings)
        bind(app, node, network=network)
        stack.callback(app.close)
        return node

    return add


@pytest.fixture
def run(lobac_bus, capsys):
    async def run(command, *arguments, as_json=True, us=US, **options):
        await command(lobac_bus, us, *arguments, as_json=as_json, **options)
        out = capsys.readouterr().out
        return [json.loads(line) for line in out.splitlines()] if as_json else out

    return run


@pytest.fixture
def read(run):
    async def read(device, target, name="present-value"):
        (result,) = await run(client.read, device, target, name)
        return result["value"]

    return read


def to_write(target, *words, priority=None, kind=None, relinquish=False):
    return client.WriteArguments.parse(target, list(words), priority, kind, relinquish=relinquish)


@pytest.fixture
def slave(lobac_bus, stack):
    """A slave, spelled out from Clauses 20 and 21. It serves ReadProperty from a table of tags."""

    def add(mac, table):
        def answer(_, frame):
            if (frame.frame_type, frame.destination) != (REQUEST, mac):
                return
            invoke_id, service, body = frame.data[4], frame.data[5], frame.data[6:]
            if service == 15:
                table["written"] = body
                apdu = bytes([0x20, invoke_id, 15])
            elif service != 12:
                return  # as some do, in place of a Reject
            elif (tags := table.get(int.from_bytes(body[6:]))) is None:
                apdu = bytes([0x50, invoke_id, 12]) + bytes.fromhex("9102 9120")
            else:
                apdu = bytes([0x30, invoke_id, 12]) + body + b"\x3e" + tags + b"\x3f"
            octets = encode_frame(Frame(REPLY, frame.source, mac, b"\x01\x00" + apdu))
            asyncio.get_running_loop().call_later(0.006, lobac_bus.inject, octets)

        stack.enter_context(lobac_bus.tap(answer))
        return table

    return add


def text(words, encoding="utf-8", character_set=0):
    data = bytes([character_set]) + words.encode(encoding)
    return bytes([0x75, len(data)]) + data


async def test_devices_are_listed_in_order(station, run):
    await station(2, controller(86114))
    await station(1, controller(7, Plain, vendorName="Bolt"))
    assert await run(client.list_devices, as_json=False) == (
        "MAC  Device  Vendor  Model  Name\n"
        "1    7       Bolt    VAV-1  unit 7\n"
        "2    86114   Acme    VAV-1  unit 86114\n"
    )


async def test_a_hostile_name_stays_text(station, run):
    await station(1, controller(7, name=HOSTILE, vendorName=HOSTILE))
    (device,) = await run(client.list_devices)
    assert (device["name"], device["vendor"]) == (HOSTILE, HOSTILE)
    for command in (
        [client.list_devices],
        [client.list_objects, "1"],
        [client.read, "1", "dev", "name"],
    ):
        lines = (await run(*command, as_json=False)).split("\n")
        assert all(map(str.isprintable, lines))
        assert sum(r"[red]Kessel\r\nü" in line for line in lines) == 1


async def test_a_master_that_misses_the_who_is_is_asked(station, run):
    await station(1, controller(7))

    class Deaf(Application):
        async def do_WhoIsRequest(self, apdu):  # noqa: N802
            self.do_WhoIsRequest = super().do_WhoIsRequest

    await station(2, controller(8, Deaf))
    assert [device["number"] for device in await run(client.list_devices)] == [7, 8]


async def test_two_devices_at_one_address_are_both_listed(station, run):
    class Gateway(Application):
        async def do_WhoIsRequest(self, apdu):  # noqa: N802
            for number in 8, 7:
                self.device_object.objectIdentifier = "device", number
                self.i_am()

    await station(1, controller(7, Gateway))
    assert [(d["mac"], d["number"]) for d in await run(client.list_devices)] == [(1, 7), (1, 8)]


async def test_a_device_that_ignores_the_wildcard_number_is_asked_who_it_is(
    station, run, monkeypatch
):
    class Strict(Application):
        async def do_ReadPropertyRequest(self, apdu):  # noqa: N802
            if apdu.objectIdentifier[1] != 4194303:
                await super().do_ReadPropertyRequest(apdu)

    monkeypatch.setattr("aiolobac.bacnet.transactions._resolve_wildcards", lambda *_: None)
    await station(1, controller(7, Strict))
    assert (await run(client.list_objects, "1"))[0]["name"] == "unit 7"


async def test_an_empty_trunk_is_a_failure(run):
    with pytest.raises(CommandError, match="no device answered; --slaves"):
        await run(client.list_devices)


async def test_slaves_are_found_with_one_request_to_each_address(
    station, slave, run, frames, lobac_bus
):
    await station(1, controller(7))
    identity = {75: bytes.fromhex("c4 020003e8"), 120: b"\x21\x05", 62: b"\x21\x32"}
    slave(200, identity | {77: text("Zähler", "latin-1", 5), 70: text("M", "utf-16-be", 4)})
    slave(254, {})
    found = await run(client.list_devices, slaves=True)
    assert [(d["mac"], d["number"]) for d in found] == [(1, 7), (200, 1000), (254, None)]
    assert [found[1][key] for key in ("name", "model", "vendor", "vendor_id")] == [
        "Zähler", "M", None, 5,
    ]  # fmt: skip
    asked = [f.destination for _, f in frames if f.frame_type == REQUEST]
    assert sorted(mac for mac in asked if mac not in (1, 200)) == sorted({*range(2, 255)} - {200})
    assert lobac_bus.collisions == 0


async def test_devices_behind_a_router(station, stack, run, read):
    beyond, router, far = LoopbackBus(9600), controller(7), controller(2001)
    await station(1, router, network=10)
    for mac, app, network in (1, router, 20), (2, far, None):
        node = await stack.enter_async_context(open_lobac(beyond, mac=mac, **RING))
        bind(app, node, network=network)
    stack.callback(far.close)
    found = await run(client.list_devices)
    assert [(d["mac"], d["address"], d["name"]) for d in found] == [
        (1, None, "unit 7"),
        (1, "20:2", "unit 2001"),
    ]
    assert [device["number"] for device in await run(client.list_devices, local=True)] == [7]
    await run(client.write, "2001", to_write("AV1", "23"))
    assert (await read("20:2", "AV1"), await read("1", "AV1")) == (23, 20)
    with pytest.raises(RequestError, match="address 30:2"):
        await read("30:2", "AV1")


@pytest.mark.parametrize(
    ("kind", "segmentation", "points", "most_requests"),
    [
        (Application, "segmentedBoth", 100, 30),
        (Application, "noSegmentation", 100, 40),
        (Plain, "noSegmentation", 2, 20),
    ],
)
async def test_objects_of_any_device(
    station, run, frames, kind, segmentation, points, most_requests
):
    await station(1, controller(7, kind, points, segmentationSupported=segmentation))
    found = await run(client.list_objects, "1")
    assert len(found) == 4 + points
    assert found[0] == {"object": "device,7", "name": "unit 7", "value": None, "units": None}
    assert found[2] == {
        "object": "binary-value,1",
        "name": "fan",
        "value": "inactive",
        "units": None,
    }
    assert list(found[4].values()) == ["analog-value,3", "t3", 0.3, "degrees-celsius"]
    assert sum(frame.frame_type == REQUEST for _, frame in frames) <= most_requests


async def test_a_long_array_is_read_without_segmentation(station, read):
    limits = {"segmentationSupported": "noSegmentation", "description": "x" * 600}
    await station(1, controller(7, points=100, **limits))
    assert (await read("1", "device", "object-list"))[-2:] == [
        "analog-value,101",
        "network-port,255",
    ]
    with pytest.raises(Refused, match="cannot read device,7 description: segmentation-not-supp"):
        await read("1", "device", "description")


async def test_a_write_takes_a_priority_and_is_relinquished(station, run, read):
    await station(1, controller(700))
    said = await run(client.write, "700", to_write("av:1", "-21,3", priority=8), as_json=False)
    assert said == "Wrote -21.3 to analog-value,1 present-value at priority 8\n"
    await run(client.write, "1", to_write("AV1", "Present_Value", "18"))
    assert await read("device:700", "analogValue:1") == -21.3
    assert await read("1", "AV1", "priority-array") == [*[None] * 7, -21.3, *[None] * 7, 18]
    (result,) = await run(client.write, "1", to_write("AV1", priority=8, relinquish=True))
    assert (result["value"], result["priority"]) == (None, 8)
    assert (await read("1", "AV1"), await read("1", "AV1", "priority-array[8]")) == (18, None)
    await run(client.write, "1", to_write("BV1", "ON"))
    assert await read("1", "binary-value,1") == "active"


async def test_a_number_that_two_devices_have_is_not_written_to(
    lobac_bus, station, run, frames, capsys
):
    for mac in 1, 2:
        await station(mac, controller(700))
    await client.list_devices(lobac_bus, US, as_json=True)
    out, err = capsys.readouterr()
    assert len(out.splitlines()) == 2
    assert "warning: MAC 1 and MAC 2 each claim to be device 700" in err
    frames.clear()
    with pytest.raises(RequestError, match="MAC 1 and MAC 2 each claim to be device 700"):
        await run(client.write, "700", to_write("AV1", "30"))
    assert REQUEST not in [frame.frame_type for _, frame in frames]


@pytest.mark.parametrize(
    ("device", "target", "error", "words"),
    [
        ("1", "AV9", Refused, "MAC 1 cannot read analog-value,9 present-value: .*unknown-object"),
        ("2", "AV1", NoAnswer, r"MAC 2 does not answer \(device:2 would mean"),
        ("999", "AV1", NoAnswer, "device 999 answers no Who-Is"),
        ("0", "AV1", SettingsError, "our own address"),
    ],
)
async def test_a_failure_is_named(station, read, device, target, error, words):
    await station(1, controller(7))
    with pytest.raises(error, match=words):
        await read(device, target)


async def test_what_a_slave_sends_is_shown_whatever_it_is(slave, read):
    table = slave(200, {})
    for tags, value in [
        (b"\x44" + struct.pack(">f", float("nan")), "nan"),
        (text("not a number"), "not a number"),
        (b"\x21\x01\x21\x02", [1, 2]),
        (b"\x19\x07", {"context": 1, "octets": "07"}),
        (b"\x42\x00\x00", {"application": 4, "octets": "0000"}),
        (b"", []),
    ]:
        table[85] = tags
        assert await read("200", "AI1") == value
    table[85] = b"\x45\xfe\xff\xff"  # longer than its frame
    with pytest.raises(Refused, match="invalid-tag"):
        await read("200", "AI1")


async def test_a_proprietary_property_keeps_its_type(slave, run):
    table = slave(200, {1000: b"\x21\x05"})
    await run(client.write, "200", to_write("600,1", "1000", "7"))
    assert table["written"] == bytes.fromhex("0c 96000001 1a 03e8 3e 2107 3f")
    with pytest.raises(SettingsError, match="cannot tell what type"):
        await run(client.write, "200", to_write("600,1", "1001", "7"))
    await run(client.write, "200", to_write("600,1", "1001", "7", kind="real", priority=9))
    assert table["written"] == bytes.fromhex("0c 96000001 1a 03e9 3e 4440e00000 3f 4909")


async def test_a_write_that_is_given_up_is_never_made(lobac_bus, station, run, frames):
    await station(1, controller(7))
    await station(2, controller(8))
    writing = asyncio.create_task(run(client.write, "700", to_write("AV1", "30")))
    await station(3, controller(700))
    while not any(frame.source == 3 for _, frame in frames):  # its I-Am
        await asyncio.sleep(0.01)
    lobac_bus.stall(0, 2)
    await asyncio.sleep(1)
    writing.cancel()
    await asyncio.wait([writing])
    await asyncio.sleep(10)
    assert REQUEST not in [frame.frame_type for _, frame in frames]


async def test_an_outage_is_not_taken_for_empty_addresses(lobac_bus, station, run, frames):
    for mac in 1, 2:
        await station(mac, controller(mac))
    listing = asyncio.create_task(run(client.list_devices, slaves=True))
    while not any(frame.destination == 9 for _, frame in frames):
        await asyncio.sleep(0.1)
    lobac_bus.mute(0)
    with pytest.raises(NotSent, match="could not ask MAC"):
        await listing


async def test_a_link_that_fails_ends_the_command(lobac_bus, station, read, frames):
    await station(1, controller(7))
    reading = asyncio.create_task(read("9", "AV1"))
    while not frames:
        await asyncio.sleep(0.1)
    for _ in range(8):
        lobac_bus.inject(encode_frame(Frame(0, 1, 0, b"")))
        await asyncio.sleep(0.05)
    with pytest.raises(AddressConflictError):
        await reading


async def test_a_full_slow_trunk_beside_an_upload(lobac_node, station, run, stack):
    full, macs = {"max_master": 32}, (1, 16, 32)
    nodes = [await lobac_node(mac, **RING | full) for mac in range(1, 33) if mac not in macs]
    for mac in macs:
        await station(mac, controller(1000 + mac), **full)

    async def upload(node):
        async with node.udp() as sock:
            while True:
                await sock.sendto(bytes(1400), ("fe80::ff:fe00:63", 9))

    for node in nodes[:2]:
        stack.callback(asyncio.create_task(upload(node)).cancel)
    (result,) = await run(client.read, "1016", "device", "object-name", us=US | full)
    assert result["value"] == "unit 1016"
