import asyncio

import aiocoap
import pytest
from aiocoap import GET, PUT, Message, resource

from aiolobac.coap import discover, groups, multicast
from tests.coap.support import GROUP, QUIET, SERVER, Store, protect, site_of


async def test_discovery_collects_every_answer_and_they_are_spread(ring, context, frames):
    first, *servers = await ring(9, **QUIET)
    for node in servers:
        await context(node, site_of(store=Store()))
    links = await discover(await context(first), timeout=1.2)
    assert sorted(link.href for link in links if "store" in link.href) == [
        f"coap://[{node.link_local}]/store" for node in servers
    ]
    times = [time for time, frame in frames if frame.source != 1]
    assert len(times) == 8
    assert times[-1] - times[0] > 0.4  # without leisure, one turn of the token: 0.1 s


@pytest.mark.lobac(baud=9600)
async def test_the_default_wait_outlasts_a_slow_links_leisure(ring, context):
    first, *servers = await ring(9, **QUIET)
    for node in servers:
        await context(node, site_of(store=Store()))
    assert len(await discover(await context(first), "rt=store")) == 8


async def test_an_answer_in_blocks_is_completed(nodes, context):
    await context(nodes[1], site_of(**{f"point{number}": Store() for number in range(100)}))
    assert len(await discover(await context(nodes[0]), "rt=store", timeout=1.5)) == 100


async def test_a_group_hears_no_errors(client, nodes, frames):
    assert await discover(client, "rt=nothing", timeout=1.2) == []
    for code, path in (GET, "missing"), (aiocoap.DELETE, "store"):
        assert await multicast(client, Message(code=code, uri=f"{GROUP}/{path}"), timeout=1.2) == []
    async with nodes[0].udp() as sock:
        await sock.sendto(b"\x40\x00\x00\x01", ("ff02::fd", 5683))  # a ping asks for a Reset
        await asyncio.sleep(1.2)
    assert {frame.source for _, frame in frames} == {1}
    assert nodes[1].statistics().drops["coap_multicast_confirmable"] == 1


async def test_a_server_that_answers_nonsense_hides_no_other(ring, context, caplog):
    first, good, bad = await ring(3, **QUIET)
    nonsense = resource.Site()
    nonsense.add_resource([".well-known", "core"], Store(b"\xff<"))
    await context(good, site_of(store=Store()))
    await context(bad, nonsense)
    assert len(await discover(await context(first), "rt=store", timeout=1.2)) == 1
    assert "fe00:3] answered with something other" in caplog.text


async def test_multicast_refuses_a_callers_mistakes(client):
    with pytest.raises(ValueError, match="must be to a group"):
        await multicast(client, Message(code=GET, uri=f"{SERVER}/store"))
    with pytest.raises(TypeError, match="create_context"):
        await multicast(aiocoap.Context(), Message(code=GET, uri=GROUP))


@pytest.mark.parametrize(
    ("pattern", "typed"),
    [
        ("coap://*", GROUP),
        ("*", "coap://[ff05::fd]"),
        (f"{GROUP}/*", GROUP),
        (f"{GROUP}/store", "coap://[FF02:0::FD]:5683"),
        (f"{GROUP}/*", "coap://[ff02::fd%25lobac]"),
        (f"{GROUP}:5683/*", f"{GROUP}:5683"),
    ],
)
async def test_what_credentials_would_protect_is_refused(client, frames, tmp_path, pattern, typed):
    _, client.client_credentials[pattern] = protect(None, tmp_path)
    with pytest.raises(ValueError, match="client_credentials"):
        await multicast(client, Message(code=PUT, uri=f"{typed}/store", payload=b"secret"))
    await asyncio.sleep(1)
    assert not frames


async def test_so_are_discovery_and_a_message_that_was_protected_before(client, frames, tmp_path):
    _, client.client_credentials["coap://*"] = protect(None, tmp_path)
    with pytest.raises(ValueError, match="client_credentials"):
        await discover(client, "rt=store")
    request = Message(code=PUT, uri=f"{GROUP}/store", payload=b"secret")
    await client.find_remote_and_interface(request)
    client.client_credentials.clear()
    with pytest.raises(ValueError, match="would leave in clear"):
        await multicast(client, request)
    await asyncio.sleep(1)
    assert not frames


async def test_the_blocks_of_an_answer_are_fetched_with_that_servers_credentials(
    nodes, context, frames, tmp_path
):
    content = b"public" * 200 + b"confidential" * 100
    site, security = protect(site_of(store=Store(content)), tmp_path)
    await context(nodes[1], site)
    client = await context(nodes[0])
    client.client_credentials[f"{SERVER}/*"] = security
    (response,) = await multicast(client, Message(code=GET, uri=f"{GROUP}/store"), timeout=1.5)
    assert (response.payload, response.remote.security_context) == (content, security)
    assert [frame.destination for _, frame in frames if b"store" in frame.data] == [255]
    assert not any(b"confidential" in frame.data for _, frame in frames)


async def test_discovery_can_ask_another_group(nodes, context, stack):
    async def answer_like_riot(sock):
        request = await sock.receive()
        head = bytes([request.data[0], 0x45]) + request.data[2 : 4 + request.data[0] % 16]
        await sock.sendto(head + b"\xff</riot/board>", request.source)

    client = await context(nodes[0])
    stack.callback(asyncio.create_task(answer_like_riot(nodes[1].udp(5683))).cancel)
    assert await discover(client, timeout=0.5) == []
    (link,) = await discover(client, timeout=0.5, group="ff02::1")
    assert link.href == f"{SERVER}/riot/board"
    with pytest.raises(ValueError, match="must be to a group"):
        await discover(client, group="fe80::1")


async def test_each_answer_can_be_had_as_it_comes(client):
    first = asyncio.get_running_loop().create_future()
    request = Message(code=GET, uri=f"{GROUP}/store")
    asking = asyncio.create_task(
        multicast(client, request, timeout=2, on_response=first.set_result)
    )
    assert (await asyncio.wait_for(first, 1.2)).payload == b"hello"
    assert await asking == [first.result()]


async def test_answers_beyond_the_bound_are_counted(ring, context, monkeypatch):
    monkeypatch.setattr(groups, "_MAX_ANSWERS", 2)
    first, *servers = await ring(4, **QUIET)
    for node in servers:
        await context(node, site_of(store=Store()))
    assert len(await discover(await context(first), "rt=store")) == 2
    assert first.statistics().drops == {"coap_too_many_answers": 1}
