"""`open_coap`: who may do what, and sessions that outlast restarts."""

import asyncio
import shutil

import aiocoap
import pytest
from aiocoap import GET, POST, PUT, Message, error, resource

from aiolobac import ClosedError, LinkError, SettingsError
from aiolobac.coap import (
    NoAnswer,
    NotTrusted,
    ResponseError,
    UnknownDevice,
    create_context,
    discover,
    guard,
    multicast,
    open_coap,
)
from aiolobac.testing import make_keys
from tests.coap.rooms import SETTINGS, Value, address, next_update, room, scripted_server
from tests.support import needs
from tests.support.attaching import open_as

pytest.importorskip("lakers")  # the newest Python may have no wheel of it
from aiolobac.coap.handshake import Initiator
from aiolobac.coap.keys import KeyFolder

pytestmark = pytest.mark.lobac(baud=38400, skip_idle=True)

URI, BY_ADDRESS = "coap://room/value", f"coap://{address(4)}/value"
EDHOC = f"coap://{address(4)}/.well-known/edhoc"
LARGE = bytes(range(256)) * 12


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path, "boss", "room", "other", "logger", read_only=["logger"])


@pytest.fixture
def value():
    return Value()


@pytest.fixture
def client(lobac_node, stack):
    nodes = {}

    async def start(*resources, mac=1, **options):
        if mac not in nodes:
            nodes[mac] = await lobac_node(mac, **SETTINGS)
        coap = await stack.enter_async_context(open_coap(nodes[mac], *resources, **options))
        coap.node = nodes[mac]
        return coap

    return start


@pytest.fixture
async def device(lobac_program, keys, value):
    return await lobac_program(room, 4, value, keys=keys["room"])


@pytest.fixture
async def boss(client, keys):
    return await client(keys=keys["boss"])


async def code_of(coap, code, uri, blockwise=True, **options):
    request = coap.context.request(Message(code=code, uri=uri, **options), blockwise)
    return (await request.response).code


async def test_without_keys(client, value):
    await client({"/a/b": value}, mac=4, name="room")
    coap = await client()
    await coap.put("coap://room/a/b", b"21")
    await coap.post(f"coap://{address(4)}/a/b", b"22")
    assert (await coap.get("coap://ROOM/a/b")).payload == b"22"
    await coap.delete("coap://room/a/b")
    assert value.calls == [("PUT", None), ("POST", None), ("GET", None), ("DELETE", None)]
    with pytest.raises(ResponseError, match=r"coap://room/c: 4\.04 Not Found") as raised:
        await coap.get("coap://room/c")
    assert raised.value.code == aiocoap.NOT_FOUND
    (link,) = await discover(coap.context)
    assert (link.href, link.ep) == (f"coap://{address(4)}/a/b", ["room"])


async def test_a_block_out_of_order_is_refused_without_an_error_in_the_log(client, value, caplog):
    await client({"/value": value}, mac=4)
    coap = await client()
    for number, code in (0, aiocoap.CONTINUE), (2, aiocoap.REQUEST_ENTITY_INCOMPLETE):
        block = {"block1": (number, True, 0), "payload": bytes(16)}
        assert await code_of(coap, PUT, BY_ADDRESS, blockwise=False, **block) == code
    assert not caplog.records


async def test_nothing_is_readable_on_the_wire(device, boss, value, frames):
    await boss.put(URI, b"a secret")
    assert (await boss.get(BY_ADDRESS)).payload == b"a secret"
    for uri in URI, BY_ADDRESS:
        assert await code_of(boss, PUT, uri, payload=b"another secret") == aiocoap.CHANGED
    assert {name for _, name in value.calls} == {"boss"}
    assert not any(b"secret" in frame.data for _, frame in frames)
    assert sum(b"edhoc" in frame.data for _, frame in frames) == 1


async def test_blocks_in_both_directions(device, boss, value):
    await boss.put(URI, LARGE)
    assert (await boss.get(URI)).payload == value.content == LARGE


@pytest.mark.parametrize("method", ["PUT", "POST"])
async def test_an_upload_outlasts_an_outage_and_a_restart(device, boss, value, lobac_bus, method):
    data, steps = LARGE * 10, []
    upload = asyncio.create_task(
        boss.upload(URI, data, method=method, progress=lambda sent, total: steps.append(sent))
    )
    await asyncio.sleep(4)
    lobac_bus.cut(4)
    await asyncio.sleep(20)
    lobac_bus.restore()
    before = len(steps)
    while len(steps) == before:
        await asyncio.sleep(0.1)
    assert steps == sorted(steps)
    await device.restart()
    await upload
    assert (value.content, value.calls, steps[-1]) == (data, [(method, "boss")], len(data))


async def test_every_way_in_needs_a_key(client, keys, value):
    site, inner, status = resource.Site(), resource.Site(), Value(b"fine")
    inner.add_resource(["deep"], value)
    for path, each in (["value"], value), (["status"], status), (["status"], inner), ([], status):
        site.add_resource(path, each)
    site.add_resource([".well-known", "rd"], value)
    server = await client(site, mac=4, keys=keys["room"], public=["/status", "/"])
    plain, base = await client(), f"coap://{address(4)}"
    for code, path, options in [
        *((code, "/value", {}) for code in (GET, PUT, POST, aiocoap.DELETE, aiocoap.FETCH)),
        (GET, "/value", {"observe": 0}),
        (GET, "/value", {"block2": (1, False, 0)}),
        (PUT, "/value", {"block1": (0, True, 0), "payload": bytes(16)}),
        (GET, "/status/deep", {}),
        (GET, "/status/", {}),
        (GET, "/missing", {}),
        (GET, "/", {"uri_path_abbrev": 1}),
        (GET, "/status", {"proxy_scheme": "coap"}),
        (POST, "/.well-known/core", {}),
        (GET, "/.well-known/core", {"block1": (0, True, 0), "payload": bytes(16)}),
        (POST, "/status", {"oscore": b"\x09\x01ab", "payload": bytes(20)}),
    ]:
        assert await code_of(plain, code, base + path, False, **options) == aiocoap.UNAUTHORIZED
    assert await multicast(plain.context, Message(code=PUT, uri="coap://[ff02::fd]/value")) == []
    assert value.calls == []
    assert server.node.statistics().drops["coap_no_key"] == 16
    assert (await plain.get(f"{base}/status")).payload == b"fine"
    far = guard.MAX_PUBLIC_BODY // 16, True, 0
    too_large = await code_of(plain, PUT, f"{base}/status", False, block1=far, payload=bytes(16))
    assert too_large == aiocoap.REQUEST_ENTITY_TOO_LARGE


async def test_a_read_only_key(device, client, keys, value):
    logger = await client(keys=keys["logger"])
    assert (await logger.get(URI)).payload == b"20"
    assert (await anext(logger.observe(URI))).payload == b"20"
    for write in logger.put(URI, LARGE), logger.post(URI), logger.delete(URI):
        with pytest.raises(ResponseError, match=r"4\.03 Forbidden: logger may only read"):
            await write
    assert set(value.calls) == {("GET", "logger")}


async def test_the_errors_name_the_cause(device, boss, keys, value):
    with pytest.raises(UnknownDevice, match="boss trusts no key with that name"):
        await boss.get("coap://cellar/value")
    with pytest.raises(NoAnswer, match="no answer from other"):
        await boss.get("coap://other/value")
    with pytest.raises(NoAnswer, match=r"no answer from \[fe80::ff:fe00:5\]"):
        await boss.get(f"coap://{address(5)}/value")
    KeyFolder(keys["room"]).revoke("boss")
    await asyncio.sleep(3)
    for uri in URI, BY_ADDRESS:
        with pytest.raises(NotTrusted, match="boss is not trusted by room"):
            await boss.post(uri)
    assert value.calls == []


@pytest.mark.parametrize(
    ("folder", "name", "failure"), [("room", "boss", NotTrusted), ("boss", "room", UnknownDevice)]
)
async def test_revoking_and_trusting_reach_open_sessions(
    device, boss, keys, value, folder, name, failure
):
    updates = boss.observe(URI)
    assert (await anext(updates)).online
    KeyFolder(keys[folder]).revoke(name)
    assert isinstance((await next_update(updates, 5)).error, failure)
    with pytest.raises(failure):
        await boss.put(URI, b"0")
    value.set(b"21")
    KeyFolder(keys[folder]).trust(KeyFolder(keys[name]).public_key)
    assert (await next_update(updates, 10)).payload == b"21"


async def test_a_key_becomes_read_only_in_an_open_session(device, boss, keys):
    await boss.put(URI, b"1")
    KeyFolder(keys["room"]).trust(KeyFolder(keys["boss"]).public_key, read_only=True)
    await asyncio.sleep(3)
    with pytest.raises(ResponseError, match="Forbidden"):
        await boss.put(URI, b"2")


async def test_a_damaged_list_is_a_problem_and_gives_no_trust(client, boss, keys, value):
    server = await client({"/value": value}, mac=4, keys=keys["room"])
    await boss.get(URI)
    listed = keys["room"] / "trusted.txt"
    text = listed.read_text()
    listed.write_text(text.replace(" boss", " bos"))
    await asyncio.sleep(3)
    assert [str(each) for each in server.node.problems] == [
        f"keys: {listed}, line 3: the key of bos was changed or cut short; copy the line again"
    ]
    with pytest.raises(NotTrusted):
        await boss.get(URI)
    listed.write_text(text)
    await asyncio.sleep(3)
    assert server.node.problems == []
    await boss.get(URI)


async def test_a_client_with_keys_sends_nothing_in_clear(client, boss, value):
    await client({"/value": value}, mac=4, name="room")
    for uri in URI, BY_ADDRESS:
        for attempt in boss.put(uri, b"0"), code_of(boss, PUT, uri), code_of(boss, PUT, uri, False):
            with pytest.raises(UnknownDevice, match="may have no keys"):
                await attempt
    group = "coap://[ff02::fd]/value"
    for attempt in boss.put(group, b"0"), multicast(boss.context, Message(code=PUT, uri=group)):
        with pytest.raises(ValueError, match="cannot be protected"):
            await attempt
    assert value.calls == []


@pytest.mark.parametrize("method", ["get", "put", "post", "delete"])
async def test_a_restarted_device(device, boss, value, method):
    await boss.get(URI)
    await device.restart()
    await asyncio.sleep(2)
    await getattr(boss, method)(URI, *[b"1"] * method.startswith("p"))
    assert value.calls[1:] == [(method.upper(), "boss")]


async def test_the_context_too_recovers_from_a_restart(device, boss):
    await code_of(boss, GET, BY_ADDRESS)
    await device.restart()
    with pytest.raises(error.Error):
        await code_of(boss, GET, BY_ADDRESS)
    assert await code_of(boss, GET, BY_ADDRESS) == aiocoap.CONTENT


@pytest.mark.parametrize("hears_notices", [True, False])
@pytest.mark.parametrize("method", ["put", "post"])
async def test_a_swapped_board(device, boss, keys, lobac_program, stack, method, hears_notices):
    if not hears_notices:
        await stack.enter_async_context(boss.node.udp(61631))
    await boss.get(URI)
    await device.power_off()
    await lobac_program(room, 5, spare := Value(), keys=keys["room"])
    await asyncio.sleep(2)
    await getattr(boss, method)(URI, b"1", timeout=10)
    assert spare.calls == [(method.upper(), "boss")]


async def test_another_device_at_the_old_address_gets_nothing(device, boss, keys, lobac_program):
    await boss.get(URI)
    await device.power_off()
    await lobac_program(room, 4, wrong := Value(), keys=keys["other"])
    with pytest.raises(NoAnswer):
        await boss.put(URI, b"1")
    assert wrong.calls == []


async def test_without_keys_too_another_device_at_the_old_address_gets_nothing(
    client, value, lobac_program
):
    device, coap = await lobac_program(room, 4, value, name="room"), await client()
    await coap.get(URI)
    await device.power_off()
    other = await client({"/value": (wrong := Value())}, mac=4, name="other")
    with pytest.raises(NoAnswer):
        await coap.put(URI, b"1")
    assert (wrong.calls, other.node.statistics().drops) == ([], {"coap_wrong_device": 1})


async def test_many_copies_of_a_folder_do_not_displace_an_observer(
    client, boss, keys, value, tmp_path, monkeypatch
):
    monkeypatch.setattr(guard, "MAX_SESSIONS_PER_KEY", 3)
    server = await client({"/value": value}, mac=4, keys=keys["room"])
    updates = boss.observe(URI)
    await anext(updates)
    copy = shutil.copytree(keys["boss"], tmp_path / "copy")
    for number in range(6):
        async with open_coap(boss.node, keys=copy) as command:
            await command.put(BY_ADDRESS, b"%d" % number)
        assert (await next_update(updates, 0.5)).payload == b"%d" % number
    assert len(server.context.serversite.sessions) == 3


async def test_requests_that_start_together_share_a_handshake(device, boss, frames):
    abandoned = asyncio.create_task(boss.get(URI))
    others = asyncio.gather(*(boss.get(uri) for uri in [URI, BY_ADDRESS] * 20))
    await asyncio.sleep(0.01)
    abandoned.cancel()
    assert {each.payload for each in await others} == {b"20"}
    assert sum(b"edhoc" in frame.data for _, frame in frames) == 1


async def test_unfinished_handshakes_lock_nobody_out(client, boss, keys, value, monkeypatch):
    monkeypatch.setattr(guard, "MAX_HANDSHAKES", 4)
    server = await client({"/value": value}, mac=4, keys=keys["room"])
    await boss.get(URI)
    stranger, first = await client(mac=2), Initiator(KeyFolder(keys["other"])).message_1
    flood = asyncio.gather(*(stranger.post(EDHOC, first) for _ in range(100)))
    await asyncio.sleep(2)
    await (await client(keys=keys["logger"])).get(BY_ADDRESS, timeout=1)
    await boss.get(URI, timeout=1)
    assert not flood.done()
    await flood
    assert server.node.statistics().drops["coap_handshake_displaced"] >= 96


async def test_malformed_handshakes_are_refused_quietly(client, keys, value, capfd, caplog):
    await client({"/value": value}, mac=4, keys=keys["room"])
    plain, good = await client(), Initiator(KeyFolder(keys["boss"])).message_1
    off_curve, long_id = good[:5] + b"\xff" * 32 + b"\0", good[:-1] + b"\x48" + bytes(8)
    for payload in (
        b"",
        b"\xf5",
        good[:20],
        off_curve,
        long_id,
        good + b"\x21",
        b"\x42ab\x40",
        b"\1",
    ):
        assert (await code_of(plain, POST, EDHOC, payload=payload)).class_ == 4
    for option in b"", b"\x10", b"\xff", b"\x07\x01":
        assert (await code_of(plain, POST, BY_ADDRESS, oscore=option, edhoc=True)).class_ == 4
    assert (capfd.readouterr().err, caplog.text) == ("", "")


async def test_a_recorded_request_is_not_carried_out_again(device, boss, value, lobac_bus):
    sent = []
    with lobac_bus.tap_datagrams(lambda _, datagram: sent.append(datagram)):
        await boss.post(URI, b"open")
    async with boss.node.udp() as sock:
        for datagram in sent:
            if datagram.destination[:2] == ("fe80::ff:fe00:4", 5683):
                await sock.sendto(datagram.data, datagram.destination)
                await sock.receive()
    await boss.get(URI)
    assert value.calls == [("POST", "boss"), ("GET", "boss")]


@pytest.mark.parametrize("code", [aiocoap.UNAUTHORIZED, aiocoap.BAD_REQUEST, aiocoap.CHANGED])
async def test_an_unprotected_answer_is_no_answer_and_repeats_no_post(
    client, boss, keys, value, code
):
    server = await client({"/value": value}, mac=4, keys=keys["room"])
    await boss.get(URI)
    real = server.context.serversite

    class Forger:
        """Lets the device carry a request out, and replaces its response."""

        async def render_to_pipe(self, pipe):
            send, before = pipe.add_response, len(value.calls)
            pipe.add_response = lambda response, is_last: send(
                Message(code=code) if len(value.calls) > before else response, is_last
            )
            await real.render_to_pipe(pipe)

    server.context.serversite = Forger()
    with pytest.raises(NoAnswer, match="may have been carried out"):
        await boss.post(URI, b"add one")
    with pytest.raises(NoAnswer):
        await boss.get(URI)
    assert value.calls.count(("POST", "boss")) == 1


async def test_false_answers_to_discovery(
    client, boss, keys, lobac_node, lobac_program, value, tmp_path
):
    """One station only answers discovery, one has its own key for the name, one is another room."""
    claim = b'</value>;ep="room"'
    await lobac_program(
        room, 3, wrong := Value(), keys=make_keys(tmp_path / "x", "room", "boss")["room"]
    )
    other = await client({"/value": wrong}, mac=5, keys=keys["other"])
    other.context.serversite._listing = Value(claim)

    def answer(request):
        return Message(code=aiocoap.CONTENT, payload=claim) if request.code == GET else None

    async with scripted_server(await lobac_node(2, **SETTINGS), answer):
        with pytest.raises(UnknownDevice, match="room is an unknown device"):
            await boss.put(URI, b"1")
        await lobac_program(room, 4, value, keys=keys["room"])
        await boss.put(URI, b"2", timeout=15)
    assert (wrong.calls, value.content) == ([], b"2")


async def test_what_a_resource_raises_is_protected_too(client, boss, keys, frames):
    class Faulty(resource.Resource):
        async def render_get(self, request):
            raise error.BadRequest("a secret reason")

        async def render_put(self, request):
            raise KeyError("a bug")

    await client({"/value": Faulty()}, mac=4, keys=keys["room"])
    with pytest.raises(ResponseError, match="a secret reason"):
        await boss.get(URI)
    with pytest.raises(ResponseError, match=r"5\.00"):
        await boss.put(URI, b"")
    assert not any(b"secret" in frame.data for _, frame in frames)


async def test_a_command_that_timed_out_never_leaves(device, boss, value, lobac_bus):
    await boss.get(URI)
    lobac_bus.mute(1)
    with pytest.raises(NoAnswer, match="in 5 s"):
        await boss.put(URI, b"late", timeout=5)
    lobac_bus.restore()
    await asyncio.sleep(60)
    assert (await boss.get(URI)).payload == b"20"


@pytest.mark.parametrize("combined", [True, False])
async def test_aiocoap_s_own_handshake_with_exported_credentials(
    device, keys, lobac_node, tmp_path, combined
):
    from aiocoap.edhoc import load_cbor_or_edn

    KeyFolder(keys["boss"]).export(tmp_path / "room.diag", "room")
    credentials = load_cbor_or_edn(tmp_path / "room.diag")
    credentials["coap://*"]["edhoc-oscore"]["use_combined_edhoc"] = combined
    context = await create_context(await lobac_node(1, **SETTINGS))
    context.client_credentials.load_from_dict(credentials)
    assert (await context.request(Message(code=GET, uri=BY_ADDRESS)).response).payload == b"20"
    await context.shutdown()


async def test_the_end_of_the_node_or_the_endpoint_is_raised(boss, lobac_bus):
    async with open_coap(boss.node) as coap:
        updates = coap.watch()
    for call in coap.serve_forever(), anext(updates), coap.get(URI):
        with pytest.raises(ClosedError):
            await call
    waiting = asyncio.gather(
        boss.serve_forever(), anext(boss.observe(URI)), boss.get(URI), return_exceptions=True
    )
    await asyncio.sleep(1)
    lobac_bus.power_off(1)
    assert all(isinstance(each, LinkError) for each in await waiting)


@needs.posix
async def test_on_an_attached_node(lobac_bus, stack, keys, value, lobac_program):
    here, there = [
        await stack.enter_async_context(open_as("attached", lobac_bus, mac=mac, **SETTINGS))
        for mac in (1, 4)
    ]
    async with open_coap(here, keys=keys["boss"]) as boss:
        updates = boss.watch()
        await asyncio.sleep(60)
        async with open_coap(there, {"/value": value}, keys=keys["room"]):
            assert (await next_update(updates, 3)).payload == b"20"
            await boss.put(URI, b"21")
            assert (await next_update(updates, 1)).payload == b"21"
            lobac_bus.cut(4)
            assert not (await next_update(updates, 5)).online


async def test_mistakes_of_the_caller(client, boss, keys):
    for resources, options, message in [
        ({"/a": Value}, {}, "needs an instance"),
        ([Value()], {}, "must be a dict"),
        ({("a",): Value()}, {}, "a path is a string"),
        ({}, {"public": "/a"}, "takes a list"),
        ({}, {"name": "Room 4"}, "cannot be a name"),
        ({}, {"name": "x", "keys": keys["room"]}, "differs from the name of the key"),
        (None, {"addresses": {"a": "b"}}, "takes IPv6 addresses"),
    ]:
        with pytest.raises(SettingsError, match=message):
            await client(resources, **options)
    with pytest.raises(TypeError, match="needs the node"):
        await open_coap("/dev/ttyUSB0").__aenter__()
    with pytest.raises(TypeError, match="must be bytes"):
        await boss.put(URI, "21")
    for uri in "room/value", "http://room/value", "coap://room.local/value", "coap://4/value":
        with pytest.raises(ValueError, match=r"URL|coap://|neither"):
            await boss.get(uri)
    with pytest.raises(ValueError, match="not one filter"):
        boss.watch("temperature")
