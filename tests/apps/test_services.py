"""`aiolobac coap`: its work in virtual time, then as programs."""

import asyncio
import json
import sys
from random import Random

import pytest

from aiolobac import open_lobac
from aiolobac.coap import create_context, open_coap
from aiolobac.testing import make_keys
from aiolobac_apps.coap import client as coap
from aiolobac_apps.coap.thermostat import run_thermostat
from aiolobac_apps.main import main
from aiolobac_apps.shell.exits import CommandError
from tests.coap.support import LARGE, Store, site_of
from tests.support.namespace import AIOLOBAC, running, wait_for_line
from tests.support.refbus import Referee
from tests.support.stations import until

pytestmark = pytest.mark.lobac(skip_idle=True)
CLIENT = {"mac": 0, "max_master": 2}


@pytest.fixture
async def room(lobac_node, stack):
    node = await lobac_node(1, max_master=2)
    return await stack.enter_async_context(run_thermostat(node, Random(0)))


@pytest.fixture
def ask(lobac_bus, capsysbinary):
    async def ask(*request, timeout=None, keys=None):
        await coap.ask(lobac_bus, CLIENT, coap.make_request(*request), timeout, keys)
        return capsysbinary.readouterr().out

    return ask


@pytest.mark.parametrize(
    ("payload", "content_format"),
    [
        (b"23.5", None),
        (b"23.5", "text/plain"),
        (b'[{"n":"setpoint","u":"Cel","v":23.5}]', "application/senml+json"),
        (b'[{"bu":"Cel","bv":20,"v":3.5}]', "110"),
    ],
)
async def test_the_setpoint_is_written_and_read(room, ask, payload, content_format):
    await ask("PUT", "1/setpoint", payload, content_format)
    read = await ask("GET", "coap://[fe80::ff:fe00:1]:5683/setpoint")
    assert json.loads(read) == [{"n": "setpoint", "u": "Cel", "v": 23.5}]


@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        *((("PUT", "1/setpoint", value), "4.00 .* 5 to 35") for value in (b"4.9", b"36", b"NaN")),
        (("PUT", "1/setpoint", b"9" * 400), "4.00 .* 5 to 35"),
        *(
            (("PUT", "1/setpoint", junk), "4.00 Bad Request: send")
            for junk in (b"", b"\xff", b"[" * 1000, b'[{"v":true}]', b'[{"u":"K","v":20}]')
        ),
        (("PUT", "1/setpoint", b"20", "60"), "4.15"),
        (("POST", "1/temperature", b"20"), "4.05"),
        (("DELETE", "1/setpoint"), "4.05"),
        (("GET", "1/humidity"), "4.04 Not Found$"),
    ],
    ids=lambda value: str(value)[:40],
)
async def test_a_refusal_is_one_line_and_changes_nothing(room, ask, request_, complaint):
    with pytest.raises(CommandError, match=complaint):
        await ask(*request_)
    assert room.setpoint == 21


async def test_a_server_that_is_not_there(room, ask):
    with pytest.raises(ConnectionRefusedError, match=r"\[fe80::ff:fe00:1\]:9"):
        await ask("GET", "1:9/temperature")
    with pytest.raises(CommandError, match="no response from fe80::ff:fe00:2 in 3 s"):
        await ask("GET", "2/temperature", timeout=3)


async def test_a_pipe_gets_the_payload_as_it_is_and_a_terminal_gets_it_escaped(
    lobac_node, stack, ask, monkeypatch
):
    site = site_of(binary=Store(LARGE), text=Store(b"one\n\x1b[2J\xff\n"))
    context = await create_context(await lobac_node(1, max_master=2), site)
    stack.push_async_callback(context.shutdown)
    assert await ask("GET", "1/binary") == LARGE
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert await ask("GET", "1/text") == b"one\n\\x1b[2J\\xff\n"


@pytest.mark.lobac(baud=9600, skip_idle=True)
async def test_the_room_warms_to_its_setpoint_and_stays_there(room, lobac_bus, capsys):
    await coap.observe(lobac_bus, CLIENT, coap.make_request("GET", "1/temperature"), 45, None)
    values = [json.loads(line)[0]["v"] for line in capsys.readouterr().out.splitlines()]
    assert len(values) == 45
    assert values[0] < 20.5
    assert all(abs(value - 21) < 0.6 for value in values[-15:])
    with pytest.raises(CommandError, match="cannot be observed"):
        await coap.observe(lobac_bus, CLIENT, coap.make_request("GET", "1/.well-known/core"), 2, 9)


async def test_discovery_and_a_request_to_a_group(room, lobac_bus, ask, capsysbinary):
    await coap.list_resources(lobac_bus, CLIENT, "rt=temp*", 1.5, True)
    assert json.loads(capsysbinary.readouterr().out) == {
        "href": "coap://[fe80::ff:fe00:1]/temperature",
        "rt": "temperature",
        "if": "core.s",
        "ct": "110",
        "obs": True,
    }
    answers = await ask("GET", "[ff02::fd]/setpoint", timeout=1.5)
    assert answers == b'coap://[fe80::ff:fe00:1]  [{"n":"setpoint","u":"Cel","v":21.0}]\n'
    with pytest.raises(CommandError, match="no server answered"):
        await coap.list_resources(lobac_bus, CLIENT, "rt=valve", 1.5, False)


async def test_discovery_of_another_group(room, lobac_bus, capsys):
    destinations = []
    with lobac_bus.tap_datagrams(lambda _, datagram: destinations.append(datagram.destination)):
        await coap.list_resources(lobac_bus, CLIENT, "rt=setpoint", 1.5, False, group="FF02::1")
    assert destinations[0][0] == "ff02::1"
    assert capsys.readouterr().out.startswith("coap://[fe80::ff:fe00:1]/setpoint")


@pytest.fixture
def keys(tmp_path):
    pytest.importorskip("lakers")
    return make_keys(tmp_path, "boss", "room-4", "viewer", read_only=["viewer"])


async def test_a_device_with_keys_is_asked_by_name(lobac_node, stack, ask, keys):
    node = await lobac_node(1, max_master=2)
    room = await stack.enter_async_context(run_thermostat(node, Random(0), keys=keys["room-4"]))
    await ask("PUT", "Room-4/setpoint", b"23", keys=keys["boss"])
    assert b"23.0" in await ask("GET", "1/setpoint", keys=keys["viewer"])
    for target, folder, complaint in (
        ("room-4/setpoint", None, "4.01"),
        ("room-4/setpoint", keys["viewer"], "4.03"),
        ("room-5/setpoint", keys["boss"], "room-5 is an unknown device"),
    ):
        with pytest.raises(CommandError, match=complaint):
            await ask("PUT", target, b"30", keys=folder)
    assert room.setpoint == 23


async def test_a_file_is_uploaded_with_keys_and_shows_its_progress(
    lobac_node, stack, lobac_bus, keys, capsys
):
    node, store = await lobac_node(1, max_master=2), Store()
    await stack.enter_async_context(open_coap(node, {"/image": store}, keys=keys["room-4"]))
    request = coap.make_request("PUT", "room-4/image", data := LARGE * 35)
    await coap.ask(lobac_bus, CLIENT, request, None, keys["boss"])
    assert store.content == data
    steps = [f"KiB sent: {done}/102" for done in (26, 51, 77, 102)]
    assert capsys.readouterr().err.splitlines()[-5:] == [*steps, "2.04 Changed"]


@pytest.mark.parametrize("target", ["room-4/setpoint", "rt=setpoint"])
async def test_observing_reports_a_power_cut_and_goes_on(lobac_bus, lobac_program, capsys, target):
    async def thermostat(bus):
        async with (
            open_lobac(bus, mac=1, max_master=2) as node,
            run_thermostat(node, Random(0), name="room-4"),
        ):
            await node.serve_forever()

    def printed():
        lines.extend(map(json.loads, capsys.readouterr().out.splitlines()))
        return [(each["name"], each["online"], each["payload"] is None) for each in lines]

    device, lines = await lobac_program(thermostat), []
    if coap.is_filter(target):
        command = coap.watch(lobac_bus, CLIENT, target, 2, 90, as_json=True)
    else:
        request = coap.make_request("GET", target)
        command = coap.observe(lobac_bus, CLIENT, request, 2, 90, as_json=True)
    running = asyncio.create_task(command)
    await until(printed, step=0.1)
    await device.power_off()
    await until(lambda: len(printed()) == 2, step=0.1)
    await device.restart()
    await running
    assert printed() == [("room-4", True, False), ("room-4", False, True), ("room-4", True, False)]


async def test_observing_fails_if_no_first_value_comes(room, lobac_bus, capsys):
    for target, failure, complaint in (
        ("1/humidity", CommandError, "4.04 Not Found$"),
        ("1:9/temperature", ConnectionRefusedError, ":9"),
        ("2/temperature", CommandError, "no response from fe80::ff:fe00:2"),
    ):
        with pytest.raises(failure, match=complaint):
            await coap.observe(lobac_bus, CLIENT, coap.make_request("GET", target), None, None)
    assert "[fe80::ff:fe00:2]/temperature is offline: no answer" in capsys.readouterr().err


def test_a_wrong_key_folder_is_named_before_the_port_is_opened(keys, capsys):
    assert main(["coap", "get", "PORT", "room-4/x", "--mac", "1", "--keys", "nowhere"]) == 1
    assert "nowhere" in capsys.readouterr().err


async def test_the_client_waits_for_an_address_to_ask_beyond_link_local(lobac_node, stack, ask):
    await lobac_node(2, max_master=2, router="fd00:b::/64")
    node = await lobac_node(1, max_master=2, iid="mac")
    await stack.enter_async_context(run_thermostat(node, Random(0)))
    await node.wait_address()
    assert b"21.0" in await ask("GET", "[fd00:b::ff:fe00:1]/setpoint")


@pytest.mark.parametrize(
    "target",
    ["COAP://[FE80::FF:FE00:4]/Set", "coap://4/Set", " 4/Set\u00a0", '"0x04/Set"', "Coap://04/Set"],
)
def test_a_target_as_people_type_it(target):
    assert coap.make_request("GET", target).get_request_uri() == "coap://[fe80::ff:fe00:4]/Set"


@pytest.mark.parametrize("text", ["50", "0x32", "Application/JSON", " application/json "])
def test_a_content_format_as_people_type_it(text):
    assert coap.make_request("PUT", "4/x", b"1", text).opt.content_format == 50


@pytest.mark.parametrize("payload", ["-5", "-5.5", "-.5", "-1e3"])
def test_a_negative_payload_is_no_option_and_a_client_is_no_router(payload, monkeypatch):
    asked = []

    async def ask(port, settings, request, timeout, keys):
        asked.append((request.payload.decode(), timeout, "router" in settings))

    monkeypatch.setattr(coap, "ask", ask)
    monkeypatch.setenv("AIOLOBAC_ROUTER", "fd00:b::/64")
    assert main(["coap", "put", "PORT", "4/x", payload, "--mac", "1", "-W", "500ms"]) == 0
    assert asked == [(payload, 0.5, False)]


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("coap get PORT my_boiler/temperature", "neither coap://"),
        ("coap get PORT 256/temperature", "neither coap://"),
        ("coap get PORT boiler:5683/temperature", "neither coap://"),
        ("coap get PORT [ff02::fd]/x --keys k", "cannot be protected"),
        ("coap observe PORT rt=a&if=b", "not one filter"),
        ("coap discover PORT --group 4", "not a multicast group"),
        ("coap serve PORT --name Room_4", "cannot be a name"),
        ("coap get PORT coaps://[fe80::1]/x", "neither coap://"),
        ("coap get PORT 4:99999/x", "neither coap://"),
        ("coap put PORT 4/x 1 -t text/unheard-of", "not a known media type"),
        ("coap put PORT 4/x 1 --file x", "not both"),
        ("coap observe PORT [ff02::fd]/x", "a group cannot be observed"),
        ("coap discover PORT temperature", "not a filter"),
    ],
)
def test_a_mistake_is_one_line_before_the_port_is_opened(command, complaint, capsys):
    assert main([*command.split(), "--mac", "1"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line


@pytest.mark.parametrize(
    ("command", "missing", "extra", "status"),
    [
        ("coap serve PORT --mac 1", "aiocoap", "coap", 1),
        ("demo", "aiocoap", "coap", 0),
    ],
)
def test_a_missing_extra_is_named(command, missing, extra, status, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, missing, None)
    for name in [name for name in sys.modules if name.startswith("aiolobac.coap")]:
        monkeypatch.delitem(sys.modules, name)
    assert main(command.split()) == status
    assert f"pip install 'aiolobac[{extra}]'" in "".join(capsys.readouterr())


@pytest.mark.realtime
async def test_the_commands_meet_on_the_referees_bus(tmp_path):
    with Referee(tmp_path) as referee:

        def command(name, mac, *arguments):
            options = "--mac", str(mac), "--max-master", "1"
            return running(*AIOLOBAC, "coap", name, referee.ports[mac], *arguments, *options)

        async with command("serve", 1) as server:
            async with command("put", 0, "1/setpoint", "24") as put:
                await wait_for_line(put, "2.04 Changed")
                assert await put.wait() == 0
            async with command("observe", 0, "1/setpoint", "-c", "1") as observe:
                await wait_for_line(observe, '"v":24.0')
                assert await observe.wait() == 0
            own = "coap", "get", referee.ports[1], "1/setpoint"  # the server holds that port
            async with running(*AIOLOBAC, *own) as get:
                await wait_for_line(get, "Going through the running node")
                assert await get.wait() == 0
            server.terminate()
            assert await server.wait() == 0
