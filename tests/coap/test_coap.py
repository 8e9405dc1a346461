import asyncio
import errno
import socket
import subprocess
import sys
from random import Random

import aiocoap
import pytest
from aiocoap import GET, PUT, Message, error

from aiolobac import ClosedError, open_lobac
from aiolobac.coap import create_context, discover, multicast
from tests.coap.support import GROUP, LARGE, QUIET, SERVER, Store, get, protect, site_of
from tests.support.stations import now, until


async def test_a_request_is_one_frame_each_way_and_needs_no_kernel_socket(
    nodes, context, store, frames, monkeypatch
):
    monkeypatch.setattr(socket, "socket", None)
    await context(nodes[1], site_of(store=store))
    client = await context(nodes[0])
    response = await get(client, f"{SERVER}/store")
    await asyncio.sleep(10)
    assert type(client) is aiocoap.Context
    assert (response.payload, response.mtype) == (b"hello", aiocoap.ACK)
    assert store.requests[0].get_request_uri() == f"{SERVER}/store"
    assert [frame.source for _, frame in frames] == [1, 2]


@pytest.mark.parametrize("host", ["FE80:0::FF:FE00:2", "fe80::ff:fe00:2%25lobac"])
async def test_any_spelling_of_an_address_works(client, host):
    assert (await get(client, f"coap://[{host}]:5683/store")).payload == b"hello"


async def test_a_server_is_a_client_too(nodes, context):
    one = await context(nodes[0], site_of(store=Store(b"one")), port=61616)
    two = await context(nodes[1], site_of(store=Store(b"two")))
    assert (await get(one, f"{SERVER}/store")).payload == b"two"
    assert (await get(two, "coap://[fe80::ff:fe00:1]:61616/store")).payload == b"one"
    assert (await get(two, f"{SERVER}/store")).payload == b"two"
    with pytest.raises(OSError, match="5683"):
        await context(nodes[1], site_of())


@pytest.mark.parametrize(("exponent", "blocks"), [(6, 3), (4, 12)])
async def test_block_wise_transfer(client, store, frames, exponent, blocks):
    request = Message(code=PUT, uri=f"{SERVER}/store", payload=LARGE)
    request.remote.maximum_block_size_exp = exponent
    await client.request(request).response_raising
    assert (store.content, len(frames)) == (LARGE, 2 * blocks)
    assert (await get(client, f"{SERVER}/store")).payload == LARGE


async def test_notifications_above_the_mtu(client, nodes, store):
    request = client.request(Message(code=GET, uri=f"{SERVER}/store", observe=0))
    await request.response
    notifications = aiter(request.observation)
    for content in LARGE, b"small", LARGE * 3:
        store.set(content)
        assert (await anext(notifications)).payload == content
    assert nodes[0].statistics().packets_reassembled == 2


async def test_an_observer_of_a_fast_resource_does_not_fall_behind(client, nodes, store):
    request = client.request(Message(code=GET, uri=f"{SERVER}/store", observe=0))
    await request.response
    for number in range(1000):
        store.set(b"%500d" % number)
        await asyncio.sleep(0.001)
    async with asyncio.timeout(1):  # all of them would take 50 s
        async for notification in request.observation:
            if int(notification.payload) == 999:
                break
    assert nodes[1].statistics().drops["coap_stale_notification"] > 900


async def test_oscore_hides_the_path_and_the_payload(nodes, context, frames, tmp_path):
    store = Store(b"confidential" * 200)
    site, security = protect(site_of(store=store), tmp_path)
    await context(nodes[1], site)
    client = await context(nodes[0])
    client.client_credentials[f"{SERVER}/*"] = security
    assert (await get(client, f"{SERVER}/store")).payload == store.content
    assert store.requests[0].remote.security_context.sender_id == b"s"
    request = client.request(Message(code=GET, uri=f"{SERVER}/store", observe=0))
    await request.response
    store.set(b"confidential too")
    assert (await anext(aiter(request.observation))).payload == store.content
    assert not any(b"confidential" in frame.data or b"store" in frame.data for _, frame in frames)


@pytest.mark.parametrize(
    ("uri", "number"),
    [(f"{SERVER}:9/", errno.ECONNREFUSED), ("coap://[2001:db8::1]/", errno.ENETUNREACH)],
)
async def test_the_networks_error_fails_a_request_at_once(client, uri, number):
    async with asyncio.timeout(0.1):
        other = asyncio.create_task(get(client, f"{SERVER}/store"))
        with pytest.raises(error.NetworkError) as raised:
            await get(client, uri)
        assert (await other).payload == b"hello"
    assert raised.value.__cause__.errno == number


async def test_a_routers_error_does_too_and_replies_come_from_the_address_asked(
    lobac_node, context
):
    await lobac_node(1, max_master=3, router="fd00:b::/64")
    server = await lobac_node(2, max_master=3, addresses=["fd00:b::22"])
    node = await lobac_node(3, max_master=3)
    await context(server, site_of(store=Store()))
    client = await context(node)
    await until(lambda: len(server.addresses) == 3 and len(node.addresses) == 2)
    for address in server.addresses:
        assert (await get(client, f"coap://[{address}]/store")).payload == b"hello"
    with pytest.raises(error.NetworkError) as raised:
        await asyncio.wait_for(get(client, "coap://[fd00:b::99]/"), 0.5)
    assert raised.value.__cause__.errno == errno.EHOSTUNREACH


async def test_without_oscores_modules_nothing_is_sent_in_clear(
    nodes, context, frames, monkeypatch
):
    monkeypatch.setattr(aiocoap.defaults, "oscore_missing_modules", lambda: ["lakers-python"])
    client = await context(nodes[0], site_of(store=Store()))
    client.client_credentials["coap://*/secret"] = object()
    for attempt in (
        get(client, f"{SERVER}/secret"),
        multicast(client, Message(code=GET, uri=f"{GROUP}/secret")),
    ):
        with pytest.raises(error.Error, match="OSCORE, which needs lakers-python"):
            await attempt
    assert (await get(client, "coap://[fe80::ff:fe00:1]/store")).payload == b"hello"
    assert not frames


async def test_names_and_other_schemes_are_refused(client):
    with pytest.raises(error.ResolutionError, match="boiler is not an IPv6 address"):
        await get(client, "coap://boiler/")
    with pytest.raises(error.NoRequestInterface):
        await get(client, "coap+tcp://[fe80::ff:fe00:2]/")


@pytest.mark.lobac(baud=9600)
async def test_a_slow_link_causes_no_retransmission(ring, context, frames):
    first, *servers = await ring(4, **QUIET)
    for node in servers:
        await context(node, site_of(store=Store()))
    client = await context(first)

    async def put_and_get(node):
        uri = f"coap://[{node.link_local}]/store"
        await client.request(Message(code=PUT, uri=uri, payload=LARGE)).response_raising
        assert (await get(client, uri)).payload == LARGE

    await asyncio.gather(*map(put_and_get, servers))
    await asyncio.sleep(5)
    assert len(frames) == 3 * (6 + 6)


async def test_a_lost_request_is_repeated_and_a_silent_server_given_up(client, lobac_bus, frames):
    lobac_bus.drop_rate = 1
    asyncio.get_running_loop().call_later(1, setattr, lobac_bus, "drop_rate", 0)
    assert (await get(client, f"{SERVER}/store")).payload == b"hello"
    frames.clear()

    class Hasty(aiocoap.TransportTuning):
        ACK_TIMEOUT, ACK_RANDOM_FACTOR, MAX_RETRANSMIT = 0.1, 1, 2

    start = now()
    with pytest.raises(error.ConRetransmitsExceeded):
        await get(client, "coap://[fe80::ff:fe00:9]/", transport_tuning=Hasty())
    assert len(frames) == 3
    assert 0 <= now() - start - (0.1 + 0.2 + 0.4) < 0.1  # each copy also waits for the token


async def test_bad_datagrams_are_counted_and_the_server_goes_on(client, nodes):
    rng = Random(0)
    async with nodes[0].udp() as sock:
        for data in b"", b"\x80\x01\x00\x00", b"\x40\x01\x00\x00\xb1\xff", b"\x40\x01\x00\x00\xb5a":
            await sock.sendto(data, (nodes[1].link_local, 5683))
        await asyncio.sleep(0.1)
        assert nodes[1].statistics().drops["coap_malformed"] == 4
        for _ in range(300):
            head = bytes([rng.choice([0x40, 0x50, 0x60, 0x70]), rng.choice([0, 1, 3, 0x45, 0xFF])])
            await sock.sendto(head + rng.randbytes(rng.randrange(8)), (nodes[1].link_local, 5683))
        assert (await get(client, f"{SERVER}/store")).payload == b"hello"
    assert not nodes[1].statistics().drops["coap_failed"]


async def test_the_nodes_end_fails_every_request_with_its_cause(lobac_bus):
    async with open_lobac(lobac_bus, mac=0, max_master=1) as node:
        client = await create_context(node)
        waiting = [asyncio.create_task(each) for each in (get(client, SERVER), discover(client))]
        await asyncio.sleep(1)
    async with asyncio.timeout(0.1):
        for request in *waiting, get(client, SERVER), discover(client):
            with pytest.raises(error.NetworkError) as raised:
                await request
            assert isinstance(raised.value.__cause__, ClosedError)
    await client.shutdown()


async def test_shutdown_frees_the_port_and_leaves_no_task(nodes, context):
    client = await context(nodes[0])
    before = asyncio.all_tasks()
    server = await create_context(nodes[1], site_of(store=Store()))
    await discover(client, timeout=0.02)  # the answer is now waiting for its moment
    searching = asyncio.create_task(discover(server))
    await asyncio.sleep(0)
    await server.shutdown()
    with pytest.raises(error.NetworkError):
        await searching
    assert asyncio.all_tasks() <= before
    assert nodes[1].statistics().drops["closed_unsent"] == 1
    nodes[1].udp(5683).close()


@pytest.mark.parametrize(("extra", "library"), [("coap", "aiocoap"), ("bacnet", "bacpypes3")])
def test_an_adapter_without_its_extra_says_what_to_install(extra, library):
    script = f"import sys; sys.modules['{library}'] = None; import aiolobac.{extra}"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert f"pip install 'aiolobac[{extra}]'" in result.stderr.splitlines()[-1]
