"""The handle that sending returns, for datagrams and frames, on both kinds of node."""

import asyncio
from functools import partial

import pytest

from aiolobac import DataIndication, NotSent, Outcome
from tests.support.attaching import KINDS, open_as
from tests.support.stations import now

pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)
SETTINGS = {"max_master": 2, "router_discovery": False, "send_queue": 2, "linger": 0}


@pytest.fixture(params=KINDS)
async def node(request, lobac_bus):
    async with open_as(request.param, lobac_bus, mac=1, **SETTINGS) as node:
        yield node


@pytest.fixture
async def peer(lobac_node):
    return await lobac_node(2, **SETTINGS)


class Path:
    """One way from `node` to `peer`."""

    def __init__(self, outlet, inlet, send, send_nowait):
        self.outlet, self.inlet, self.send, self.send_nowait = outlet, inlet, send, send_nowait

    async def arrived(self):
        await self.outlet.drain()
        await asyncio.sleep(0.1)
        await self.send(b"end")
        return [data async for data in self._until_end()]

    async def _until_end(self):
        while (data := (await self.inlet.receive()).data) != b"end":
            yield data


@pytest.fixture(params=["udp", "frames"])
async def path(request, node, peer):
    if request.param == "frames":
        outlet = node.frames(200)
        sends = (partial(each, 200, 2) for each in (outlet.send, outlet.send_nowait))
        return Path(outlet, peer.frames(200), *sends)
    outlet, to = node.udp(), (peer.link_local, 7)
    sends = (partial(each, address=to) for each in (outlet.sendto, outlet.sendto_nowait))
    return Path(outlet, peer.udp(7), *sends)


async def test_each_message_tells_what_became_of_it(path):
    queue = partial(path.send_nowait, if_full="queue")
    old, withdrawn = await path.send(b"old", replace="k"), await path.send(b"withdrawn")
    shed, late = path.send_nowait(b"shed", if_full="drop"), queue(b"late", expires=0.1)
    offline, last = queue(b"offline", offline_timeout=0.1), queue(b"last")
    new, told = await path.send(b"new", replace="k"), []
    new.add_done_callback(told.append)
    withdrawn.withdraw()
    assert (new.outcome, new.left_at, new.queued_at) == (None, None, now())
    messages = old, withdrawn, shed, late, offline, new, last
    outcomes = "replaced withdrawn shed expired expired left left"
    assert [await each.wait() for each in messages] == outcomes.split()
    assert [each.may_have_left for each in messages] == [False] * 5 + [True] * 2
    new.withdraw()
    assert (told, new.outcome) == ([new], Outcome.LEFT)
    assert await path.arrived() == [b"new", b"last"]


async def test_wait_ends_with_the_last_octet_and_may_be_cancelled(path):
    message = await path.send(bytes(range(1, 250)) * 2)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(message.wait(), 0.01)
    arrival = await path.inlet.receive()
    assert await message.wait() is Outcome.LEFT
    assert now() == pytest.approx(message.left_at, abs=0.005)
    assert arrival.received_at <= now()


async def test_flows_take_turns_and_a_higher_priority_goes_first(path):
    for data in b"a.", b"a.", b"b.", b"b.":
        path.send_nowait(data, flow=(data,))
    for priority in 1, 2:
        path.send_nowait(b"%d." % priority, priority=priority)
    assert b"".join(await path.arrived()) == b"2.1.a.b.a.b."


async def test_what_is_queued_still_leaves_after_its_endpoint_is_closed(path):
    messages = [path.send_nowait(b"%d." % n, if_full="queue") for n in range(5)]
    path.outlet.close()
    assert [await each.wait() for each in messages] == [Outcome.LEFT] * 5


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"priority": -1}, ValueError),
        ({"flow": "text"}, TypeError),
        ({"flow": ([],)}, TypeError),
        ({"offline_timeout": -1}, ValueError),
        ({"if_full": "wait"}, ValueError),
        ({"patience": 1}, TypeError),
    ],
)
async def test_wrong_options_are_refused(owners, options, error):
    with pytest.raises(error, match=next(iter(options))):
        owners[0].udp().sendto_nowait(b"", ("fe80::ff:fe00:2", 7), **options)


async def test_a_reply_needs_no_token_and_can_be_postponed(node, peer, frames):
    server, client = node.frames(5), peer.frames(6)
    for postpone in False, True:
        await client.send(5, 1, b"question")
        request = await server.receive()
        assert isinstance(request, DataIndication)
        if postpone:
            server.postpone(request)
        assert await (await server.reply(request, 6, b"answer")).wait() is Outcome.LEFT
        assert (await client.receive()).data == b"answer"
    assert node.statistics().ring.replies_postponed == 1


async def test_a_ping_that_never_left_has_a_type_of_its_own(node):
    with pytest.raises(NotSent, match="was not sent"):
        await node.ping("fe80::ff:fe00:2", timeout=0.1)


async def test_the_newest_value_arrives_last_while_an_address_is_resolved(segment, any_node):
    node, peer = await any_node(1, addresses="fd00::1"), await segment.host(2, addresses="fd00::2")
    await node.wait_address()
    sock, inlet = node.udp(), peer.udp(7)

    def publish(key, value):
        return asyncio.create_task(sock.sendto(bytes([key, value]), ("fd00::2", 7), replace=key))

    sends = [publish(key, 1) for key in range(50)] + [publish(7, 2)]
    await inlet.receive()
    await asyncio.gather(*sends, publish(7, 3))
    await sock.drain()
    await sock.sendto(b"\xff", ("fd00::2", 7))
    values = []
    while (data := (await inlet.receive()).data) != b"\xff":
        values += data[1:] if data[0] == 7 else []
    assert values[-1] == 3
