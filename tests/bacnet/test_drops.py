"""What the router and an application cannot take or send is counted under the manual's name."""

import asyncio

import pytest
from bacpypes3.apdu import ErrorRejectAbortNack
from bacpypes3.pdu import Address

from aiolobac.bacnet import bind_ipv6, ip_link, network_access
from tests.bacnet.support import (
    ALICE,
    BOB,
    REPLY,
    SERVER,
    UNICAST,
    VALVE,
    device,
    drops,
    name_in,
    read,
    requests,
)
from tests.support.stations import until

pytestmark = pytest.mark.lobac(skip_idle=True)


async def test_a_flood_from_one_host_leaves_room_for_another(nodes, attach, route):
    wire = await route(nodes[0])
    attach(nodes[1])
    for number in range(ip_link.MAX_UNREAD + 10):
        wire.say(ALICE, read(2, number % 256))
    assert name_in(await wire.ask(BOB, read(2))) == "unit 2"
    assert drops(nodes[0])["bacnet_lan_flood"] == 10


async def test_one_host_cannot_fill_the_table_of_senders_with_its_ports(nodes, route):
    wire = await route(nodes[0])
    for port in range(ip_link.MAX_PORTS + 3):
        wire.say((ALICE[0], 1000 + port), read(2))
    assert drops(nodes[0]) == {"bacnet_lan_flood": 3}


async def test_a_message_that_the_host_will_not_send(nodes, route):
    wire = await route(nodes[0])
    wire.lan.problems["192.0.2.1"] = "the address has gone"
    await nodes[1].frames().send(REPLY, 1, bytes.fromhex("0120 0001 06 c0000202bac0 ff 1008"))
    await until(lambda: drops(nodes[0]))
    assert (drops(nodes[0]), wire.sent) == ({"bacnet_lan_unsent": 1}, [])


async def test_a_request_that_the_send_queue_has_no_room_for(nodes, attach, monkeypatch):
    client, _ = map(attach, nodes)
    with monkeypatch.context() as patch:
        patch.setattr("aiolobac.base.backlog.Backlog.has_room", lambda *_: False)
        patch.setattr("aiolobac.link.sending.MAX_BUFFER", 0)
        with pytest.raises(ErrorRejectAbortNack, match="out-of-resources"):
            await client.read_property(SERVER, *VALVE)
    assert drops(nodes[0])["bacnet_no_room"] == 1
    assert await client.read_property(SERVER, *VALVE) == 0


async def test_a_message_for_a_router_that_is_busy(nodes, route, frames):
    wire, other_router = await route(nodes[0]), nodes[1].frames()
    for i_am_router_then_busy in "0180 01 0007", "0180 04 0007":
        await other_router.send(REPLY, 255, bytes.fromhex(i_am_router_then_busy))
    await asyncio.sleep(1)
    assert await wire.ask(ALICE, read(2, net=7), UNICAST) == "018003020007"  # Reject, reason 2
    assert (drops(nodes[0]), requests(frames)) == ({"bacnet_router_busy": 1}, [])
    await asyncio.sleep(30)
    wire.say(ALICE, read(2, net=7))
    await until(lambda: requests(frames))


async def test_messages_beyond_what_an_application_may_work_on(nodes, attach, monkeypatch):
    monkeypatch.setattr(network_access, "MAX_TASKS", 2)
    server, heard, sender = attach(nodes[1]), [], nodes[0].frames()

    async def slowly(pdu):
        heard.append(pdu)
        await asyncio.sleep(10)

    monkeypatch.setattr(server.nsap, "response", slowly)
    for _ in range(5):
        await sender.send(REPLY, 2, bytes.fromhex("0100 1008"))
    await asyncio.sleep(1)
    assert (len(heard), drops(nodes[1])) == (2, {"bacnet_busy": 3})


async def test_a_message_for_an_ipv6_station_that_never_tells_its_address(nodes, stack):
    bind_ipv6(app := device(1), nodes[0])
    stack.callback(app.close)
    app.i_am(address=Address("0x000002"))
    await asyncio.sleep(60)
    assert drops(nodes[0]) == {"bacnet_unresolved": 1}
