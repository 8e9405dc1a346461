"""`observe` and `watch` never end or freeze without saying so."""

import asyncio
import gc
from unittest.mock import Mock

import aiocoap
import pytest
from aiocoap import Message, resource

from aiolobac import open_lobac
from aiolobac.coap import NoAnswer, ResponseError, create_context, guard, open_coap
from aiolobac.coap.observation import Timing
from aiolobac.testing import make_keys
from tests.coap.rooms import (
    SETTINGS,
    Value,
    address,
    assert_quiet,
    next_update,
    room,
    scripted_server,
)
from tests.coap.support import site_of
from tests.support.stations import now

pytest.importorskip("lakers")  # the newest Python may have no wheel of it
from aiolobac.coap.keys import KeyFolder

pytestmark = pytest.mark.lobac(baud=38400, skip_idle=True)

URI = "coap://room/value"
OFFLINE_WITHIN, BACK_WITHIN = 26, 15
"""The bounds that docs/devices.md gives for one resource, where the ring tells nothing."""


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path, "boss", "room", "hall")


@pytest.fixture(params=["keys", "no keys"])
def options(request, keys):
    return lambda name: {"keys": keys[name]} if request.param == "keys" else {"name": name}


@pytest.fixture
async def node(lobac_node):
    return await lobac_node(1, **SETTINGS)


@pytest.fixture
async def boss(node, stack, options):
    return await stack.enter_async_context(open_coap(node, **options("boss")))


@pytest.fixture
async def plain(node, stack):
    return await stack.enter_async_context(open_coap(node))


@pytest.fixture
def value():
    return Value()


@pytest.mark.parametrize("bystander", [False, True])
async def test_a_power_cut_and_a_restart(
    boss, lobac_program, lobac_node, options, value, bystander
):
    if bystander:
        await lobac_node(2, **SETTINGS)
    device = await lobac_program(room, 4, value, **options("room"))
    updates = boss.observe(URI)
    first = await anext(updates)
    assert (first.name, first.path, first.uri, first.payload) == ("room", "/value", URI, b"20")
    await assert_quiet(updates, 100)
    assert value.observers == 1
    await device.power_off()
    lost = await next_update(updates, 5)
    assert (lost.online, lost.payload, type(lost.error)) == (False, None, NoAnswer)
    await assert_quiet(updates, 40)
    for content in b"21", b"22":  # the second restart is too quick for the ring to notice
        value.content = content
        await device.restart()
        async with asyncio.timeout(3):
            while not (update := await anext(updates)).online:
                pass
        assert update.payload == content
        value.set(b"23")
        assert (await next_update(updates, 1)).payload == b"23"
        await asyncio.sleep(2)


async def test_a_server_that_stops_says_so(boss, lobac_node, options, value):
    updates = boss.observe(URI)
    async with open_coap(await lobac_node(4, **SETTINGS), {"value": value}, **options("room")):
        assert (await anext(updates)).online
    assert "the server has stopped" in str((await next_update(updates, 1)).error)


async def test_a_slow_reader_gets_the_newest_value(boss, lobac_program, options, value):
    await lobac_program(room, 4, value, **options("room"))
    updates = boss.observe(URI)
    await anext(updates)
    for content in b"1", b"2", bytes(range(256)) * 12:
        value.set(content)
        await asyncio.sleep(2)
    assert (await anext(updates)).payload == value.content
    await assert_quiet(updates, 300)


async def test_a_change_that_was_never_notified_is_found(plain, lobac_node, stack, value):
    context = await create_context(await lobac_node(4, **SETTINGS), site_of(value=value))
    stack.push_async_callback(context.shutdown)
    updates = plain.observe(f"coap://{address(4)}/value")
    assert (await anext(updates)).name == "fe80::ff:fe00:4"
    await assert_quiet(updates, 200)
    assert value.observers == 1
    value.content = b"21"
    assert (await next_update(updates, 16)).payload == b"21"


async def test_a_notification_makes_up_for_a_check_that_is_not_answered(plain, lobac_node, stack):
    class Overloaded(Value):
        async def render(self, request):
            if request.opt.observe is None:
                await asyncio.sleep(5)
                self.set(b"21")
                await asyncio.sleep(20)
            return await super().render(request)

    site = site_of(value=Overloaded())
    await stack.enter_async_context(open_coap(await lobac_node(4, **SETTINGS), site, name="room"))
    updates = plain.observe(URI)
    assert [(await next_update(updates, 30)).payload for _ in range(2)] == [b"20", b"21"]
    await assert_quiet(updates, 14)


async def test_a_missing_resource_and_one_that_cannot_be_observed(plain, lobac_node, stack):
    class Polled(resource.Resource):
        async def render_get(self, request):
            return Message(payload=contents[0])

    site, contents = resource.Site(), [b"1"]
    await stack.enter_async_context(open_coap(await lobac_node(4, **SETTINGS), site, name="room"))
    updates = plain.observe(URI)
    assert isinstance((await anext(updates)).error, ResponseError)
    site.add_resource(["value"], Polled())
    assert (await next_update(updates, 5)).payload == b"1"
    await assert_quiet(updates, 60)
    contents[0] = b"2"
    assert (await next_update(updates, 16)).payload == b"2"


async def test_notices_cannot_keep_a_dead_value_alive(plain, lobac_node, value):
    device = await lobac_node(4, **SETTINGS)
    answers = [Message(code=aiocoap.CONTENT, observe=1, payload=b"20")]
    async with scripted_server(device, lambda _: answers.pop() if answers else None):
        updates = plain.observe(f"coap://{address(4)}/value")
        assert (await anext(updates)).online
        async with device.udp() as sock:
            for number in range(OFFLINE_WITHIN // 2):
                notice = b"\x51\x02\0\0%c\xbb.well-known\x02rd" % number
                await sock.sendto(notice, ("ff02::fd", 61631))
                await asyncio.sleep(2)
        assert not (await next_update(updates, 0.1)).online


@pytest.mark.parametrize("how", ["aclose", "drop"])
async def test_leaving_ends_the_observation(boss, lobac_program, options, value, how):
    await lobac_program(room, 4, value, **options("room"))
    updates = boss.watch()
    await anext(updates)
    if how == "aclose":
        await updates.aclose()
        assert [each async for each in updates] == []
    else:
        del updates
        gc.collect()
    await asyncio.sleep(1)
    value.set(b"21")
    await asyncio.sleep(2)
    calls = len(value.calls)
    await asyncio.sleep(100)
    assert (value.observers, len(value.calls)) == (0, calls)


async def test_watch_finds_present_future_and_swapped_devices(boss, lobac_program, options):
    other = Value()
    other.rt = "humidity"
    device = await lobac_program(room, 4, Value(b"4"), **options("room"))
    await lobac_program(room, 3, other, **options("boss"))
    await asyncio.sleep(20)
    updates = boss.watch("rt=temp*")
    assert (await next_update(updates, 4)).uri == URI
    await assert_quiet(updates, 60)
    await lobac_program(room, 5, Value(b"5"), **options("hall"))
    assert (await next_update(updates, 4)).name == "hall"
    await device.power_off()
    assert not (await next_update(updates, 5)).online
    await lobac_program(room, 6, Value(b"6"), **options("room"))
    swapped = await next_update(updates, 5)
    assert (swapped.name, swapped.payload) == ("room", b"6")
    await assert_quiet(updates, 400)
    assert other.calls == []


async def test_watch_finds_a_server_that_sends_no_notice_and_ignores_the_query(plain, lobac_node):
    def answer(request):
        links = b'</a>;rt="x temperature",</b>;rt=other,<coap://[fe80::1]/c>;rt=temperature'
        path = request.opt.uri_path
        return Message(code=aiocoap.CONTENT, payload=links if "core" in path else path[0].encode())

    await lobac_node(2, **SETTINGS)
    updates = plain.watch("rt=temperature")
    await assert_quiet(updates, 60)
    async with scripted_server(await lobac_node(4, **SETTINGS), answer):
        assert (await next_update(updates, 10)).payload == b"a"
        await assert_quiet(updates, 60)


async def test_watch_asks_again_after_outages_but_not_after_each(plain, lobac_node, lobac_bus):
    searches, is_heard = [], False

    def answer(request):
        if "core" not in request.opt.uri_path:
            return Message(code=aiocoap.CONTENT, payload=b"20")
        searches.append(request)
        return Message(code=aiocoap.CONTENT, payload=b"</a>;rt=temperature") if is_heard else None

    async def jam():
        for _ in range(300):
            lobac_bus.inject(bytes(40))
            await asyncio.sleep(0.01)

    async with scripted_server(await lobac_node(4, **SETTINGS), answer):
        updates = plain.watch("rt=temperature")
        await assert_quiet(updates, 60)
        is_heard = True
        await jam()
        assert (await next_update(updates, 20)).payload == b"20"
        searches.clear()
        for _ in range(8):
            await jam()
            await asyncio.sleep(20)
        assert len(searches) == 2


async def test_watch_asks_again_soon_after_it_has_given_a_device_up(plain, lobac_node, caplog):
    def answer(request):
        if request.mtype is aiocoap.CON and "is not watched" not in caplog.text:
            return None
        is_list = "core" in request.opt.uri_path
        return Message(code=aiocoap.CONTENT, payload=b"</a>;rt=temperature" if is_list else b"20")

    async with scripted_server(await lobac_node(4, **SETTINGS), answer):
        assert (await next_update(plain.watch("rt=temperature"), 120)).payload == b"20"


async def test_the_pause_before_a_retry_shrinks_as_other_devices_come_online(node):
    timing, start = Timing(node), now()
    timing.observers = {Mock(is_online=False) for _ in range(50)}
    waiting = asyncio.create_task(timing.wait_to_retry())
    await asyncio.sleep(15)
    assert timing.retry_pause() == 60
    for observer in timing.observers:
        observer.is_online = True
    await waiting
    assert now() - start == pytest.approx(20)


async def test_watch_believes_only_protected_links(node, lobac_node, stack, keys):
    setpoint = Value(b"99")
    setpoint.rt = "setpoint"
    device = await lobac_node(4, **SETTINGS)
    resources = {"/value": Value(), "/setpoint": setpoint}
    server = await stack.enter_async_context(open_coap(device, resources, keys=keys["room"]))
    real = server.context.serversite

    class Forger:
        async def render_to_pipe(self, pipe):
            if not pipe.request.remote.is_multicast_locally:
                return await real.render_to_pipe(pipe)
            links = b'</setpoint>;rt="temperature";ep="hall"'
            return pipe.add_response(Message(code=aiocoap.CONTENT, payload=links), is_last=True)

    server.context.serversite = Forger()
    await asyncio.sleep(20)
    boss = await stack.enter_async_context(open_coap(node, keys=keys["boss"]))
    updates = boss.watch("rt=temperature")
    assert (await anext(updates)).uri == URI
    await assert_quiet(updates, 60)


async def test_watch_says_which_devices_it_cannot_use(node, stack, keys, lobac_program, caplog):
    boss_keys, room_keys, hall_keys = map(KeyFolder, keys.values())
    room_keys.revoke("boss")
    boss_keys.revoke("hall")
    await lobac_program(room, 4, Value(), keys=keys["room"])
    await lobac_program(room, 5, Value(), keys=keys["hall"])
    boss = await stack.enter_async_context(open_coap(node, keys=keys["boss"]))
    updates = boss.watch()
    await assert_quiet(updates, 60)
    assert "boss is not trusted by room" in str(*node.problems)
    assert caplog.text.count("hall is not watched: boss trusts no key with that name") == 1
    room_keys.trust(boss_keys.public_key)
    boss_keys.trust(hall_keys.public_key)
    async with asyncio.timeout(10):
        assert {(await anext(updates)).name for _ in range(2)} == {"room", "hall"}
    assert node.problems == []


@pytest.mark.lobac(baud=9600, bit_error_rate=1e-4, seed=1)
async def test_on_a_slow_noisy_trunk_with_an_outage(boss, lobac_bus, lobac_program, options, value):
    await lobac_program(room, 4, value, **options("room"))
    updates = boss.watch()
    assert (await next_update(updates, 30)).online
    lobac_bus.cut(4)
    value.set(b"21")
    assert not (await next_update(updates, 10)).online
    await asyncio.sleep(120)  # the server gives its notification up, and the observer with it
    lobac_bus.restore()
    assert (await next_update(updates, 20)).payload == b"21"


@pytest.mark.parametrize("cut_after", [0.1, 14])
async def test_the_bounds_through_a_router(lobac_bus, lobac_program, keys, value, stack, cut_after):
    """Two trunks, whose routers pass packets to each other as a LAN would."""
    far, near = lobac_bus, type(lobac_bus)(38400, skip_idle=True)
    settings = {"max_master": 6, "linger": 0, "iid": "mac"}
    uplinks, loop = [], asyncio.get_running_loop()
    for bus, prefix, other in (near, "fd00:a::/64", 1), (far, "fd00:b::/64", 0):
        router = await stack.enter_async_context(open_lobac(bus, mac=0, router=prefix, **settings))
        uplinks.append(router.open_uplink(lambda packet, other=other: uplinks[other].send(packet)))
    device = await lobac_program(room, 4, value, settings, keys=keys["room"])
    node = await stack.enter_async_context(open_lobac(near, mac=1, **settings))
    addresses = {"room": "fd00:b::ff:fe00:4"}
    boss = await stack.enter_async_context(open_coap(node, keys=keys["boss"], addresses=addresses))
    updates = boss.watch("rt=temperature")
    assert (await next_update(updates, 30)).payload == b"20"
    await asyncio.sleep(cut_after)
    await device.power_off()
    assert not (await next_update(updates, OFFLINE_WITHIN)).online
    await asyncio.sleep(100 + cut_after)
    await device.restart()
    assert (await next_update(updates, BACK_WITHIN + 5)).online  # and 5 s to get its address
    await asyncio.sleep(cut_after)
    value.content, restarted = b"21", loop.time()
    await device.restart()
    while not (update := await next_update(updates, OFFLINE_WITHIN)).online:
        pass
    assert (update.payload, loop.time() - restarted < OFFLINE_WITHIN) == (b"21", True)


async def test_the_oldest_observation_gives_way_and_its_client_is_told(
    node, stack, keys, lobac_program, value, monkeypatch
):
    monkeypatch.setattr(guard, "MAX_OBSERVATIONS", 2)
    await lobac_program(room, 4, value, keys=keys["room"])
    boss = await stack.enter_async_context(open_coap(node, keys=keys["boss"]))
    requests = [boss.context.request(Message(code=aiocoap.GET, uri=URI, observe=0))]
    await requests[0].response
    ending = asyncio.ensure_future(anext(aiter(requests[0].observation)))
    for _ in range(2):
        requests.append(boss.context.request(Message(code=aiocoap.GET, uri=URI, observe=0)))
        await requests[-1].response
    assert ((await ending).code, value.observers) == (aiocoap.TOO_MANY_REQUESTS, 2)


async def test_a_value_that_no_datagram_can_hold(boss, lobac_program, options, value, lobac_bus):
    await lobac_program(room, 4, value, **options("room"))
    updates = boss.observe(URI)
    await next_update(updates, 10)
    value.set(large := bytes(range(256)) * 260)
    async with asyncio.timeout(60):
        assert await anext(each.payload async for each in updates if each.online) == large


async def test_a_server_that_does_not_know_blocks(plain, lobac_node):
    def answer(request):
        code = aiocoap.BAD_OPTION if request.opt.block2 else aiocoap.CONTENT
        return Message(code=code, payload=b"20")

    async with scripted_server(await lobac_node(4, **SETTINGS), answer):
        assert (await next_update(plain.observe(f"coap://{address(4)}/v"), 10)).payload == b"20"


async def test_another_error_code_is_news(plain, lobac_node):
    codes = [aiocoap.NOT_FOUND, aiocoap.SERVICE_UNAVAILABLE, aiocoap.SERVICE_UNAVAILABLE]
    node = await lobac_node(4, **SETTINGS)
    async with scripted_server(node, lambda _: Message(code=codes.pop())):
        updates = plain.observe(f"coap://{address(4)}/v")
        assert (await next_update(updates, 10)).error.code == aiocoap.SERVICE_UNAVAILABLE
        assert (await next_update(updates, 10)).error.code == aiocoap.NOT_FOUND


@pytest.mark.parametrize("query", ["?rt=valve", 'rt="valve"', "rt = valve", "rt= valve", "=valve"])
async def test_a_filter_that_could_never_match_is_refused(plain, query):
    with pytest.raises(ValueError, match="not one filter"):
        plain.watch(query)


@pytest.mark.parametrize("how", ["put", "upload", "observe"])
async def test_without_keys_another_device_at_the_old_address_is_not_mistaken(
    node, plain, lobac_program, stack, value, how
):
    await stack.enter_async_context(node.udp(61631))  # so we hear no notices
    old = await lobac_program(room, 4, Value(b"old"), name="room")
    await plain.get(URI)
    await old.power_off()
    await lobac_program(room, 4, hall := Value(b"hall"), name="hall")
    await lobac_program(room, 5, value, name="room")
    if how == "observe":
        assert (await next_update(plain.observe(URI), 30)).payload == b"20"
    else:
        await getattr(plain, how)(URI, bytes(2000))
        assert value.content == bytes(2000)
    assert hall.calls == []
    assert (await plain.get(f"coap://{address(4)}/value")).payload == b"hall"
