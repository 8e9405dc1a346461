"""An application that has another link: bacpypes3's virtual network stands for it."""

import asyncio

import pytest
from bacpypes3.comm import Server
from bacpypes3.pdu import LocalBroadcast, LocalStation, RemoteStation
from bacpypes3.vlan import Network, Node

from aiolobac.bacnet import bind
from tests.bacnet.support import device


def on_lan(lan, number, network=None):
    app = device(number)
    app.nsap.bind(Node(LocalStation(number), lan), net=network, address=LocalStation(number))
    return app


@pytest.mark.parametrize(
    ("has", "options", "advice"),
    [
        (None, {}, "network= for this one and other_network="),
        (None, {"network": 5}, "pass other_network="),
        (1, {}, "pass network="),
        (None, {"network": 5, "other_network": 5}, "already has a link with network=5"),
        (1, {"network": 5, "other_network": 2}, "fits none"),
        (None, {"network": 5, "other_network": 0}, "1 to 65534"),
    ],
)
async def test_a_missing_network_number_is_a_clear_error(nodes, has, options, advice):
    app = on_lan(Network(), 1, has)
    with pytest.raises(ValueError, match=advice):
        bind(app, nodes[0], **options)
    assert list(app.nsap.adapters) == [has]
    nodes[0].frames(5, 6).close()


@pytest.mark.parametrize(("first", "second"), [(None, 1), (5, None)])
async def test_so_is_one_on_a_link_that_comes_later(nodes, attach, first, second):
    app = attach(nodes[0], network=first)
    with pytest.raises(ValueError, match="each needs a network number"):
        app.nsap.bind(Server(), net=second, address=LocalStation(1))


async def test_with_numbers_both_sides_are_found_and_read(nodes, attach):
    lan = Network(broadcast_address=LocalBroadcast())
    neighbor = on_lan(lan, 7)
    app = attach(nodes[0], on_lan(lan, 1), network=5, other_network=1)
    attach(nodes[1])
    (i_am,) = await app.who_is(2, 2)
    assert i_am.pduSource == RemoteStation(5, 2)
    assert await app.read_property("5:2", "device,2", "object-name") == "unit 2"
    assert await app.read_property("7", "device,7", "object-name") == "unit 7"
    assert await neighbor.read_property("1", "device,1", "object-name") == "unit 1"


async def test_a_fault_of_the_other_link_reaches_the_caller(nodes, attach):
    app = device(1)
    app.nsap.bind(Server(), net=1, address=LocalStation(1))
    attach(nodes[0], app, network=5)
    with pytest.raises(NotImplementedError):
        await asyncio.wait_for(app.read_property("7", "device,7", "object-name"), 1)
