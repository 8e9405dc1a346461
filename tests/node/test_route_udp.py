"""Other people's UDP code, unchanged."""

import asyncio
import socket

import dns.asyncquery
import dns.message
import dns.rrset
import pytest

from aiolobac import route_udp

TWO = "fe80::ff:fe00:2"


class NameServer(asyncio.DatagramProtocol):
    def __init__(self, answer):
        self.answer = answer

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, addr):
        response = dns.message.make_response(dns.message.from_wire(data))
        response.answer.append(dns.rrset.from_text("where.", 60, "IN", "TXT", self.answer))
        self.transport.sendto(response.to_wire(), addr)


class Recorder(asyncio.DatagramProtocol):
    def __init__(self):
        self.heard = asyncio.Queue()

    def datagram_received(self, data, addr):
        self.heard.put_nowait((data, addr[0]))

    def connection_lost(self, exc):
        self.heard.put_nowait(("lost", exc))


async def test_dnspython_reaches_the_trunk_and_the_host(segment, any_node):
    loop = asyncio.get_running_loop()
    node, peer = await any_node(1, addresses="fd00::1"), await segment.host(2, addresses="fd00::2")
    await node.wait_address()
    await peer.create_datagram_endpoint(lambda: NameServer("trunk"), ("::", 53))
    with route_udp(node):
        local, _ = await loop.create_datagram_endpoint(lambda: NameServer("host"), ("127.0.0.1", 0))
        answers = []
        for host, port in (TWO, 53), ("fd00::2", 53), local.get_extra_info("sockname"):
            query = dns.message.make_query("where.", "TXT")
            answers += (await dns.asyncquery.udp(query, host, port=port)).answer[0][0].strings
    local.close()
    assert answers == [b"trunk", b"trunk", b"host"]
    assert "create_datagram_endpoint" not in vars(loop)


async def test_an_endpoint_without_a_peer_routes_each_datagram(pair):
    loop, inlet = asyncio.get_running_loop(), pair[1].udp(7)
    with route_udp(pair[0]):
        transport, protocol = await loop.create_datagram_endpoint(Recorder, family=socket.AF_INET6)
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as local:
        local.bind(("::1", 0))
        transport.sendto(b"to the host", local.getsockname())
        transport.sendto(b"to the trunk", (TWO, 7))
        data, address = local.recvfrom(99)
        local.sendto(data, address)
        await inlet.sendto(*await inlet.recvfrom())
    heard = {await protocol.heard.get(), await protocol.heard.get()}
    assert heard == {(b"to the host", "::1"), (b"to the trunk", TWO)}
    transport.close()
    await asyncio.sleep(1)
    assert (protocol.heard.get_nowait(), protocol.heard.qsize()) == (("lost", None), 0)


async def test_further_networks_can_be_named_and_a_zone_means_the_host(owners):
    loop = asyncio.get_running_loop()
    with route_udp(owners[0], "2001:db8::/32"):
        with pytest.raises(OSError, match="no router"):  # which only a node says
            await loop.create_datagram_endpoint(Recorder, remote_addr=("2001:db8::1", 7))
        routes = loop.create_datagram_endpoint
        elsewhere = (TWO + "%lo", 7), (TWO, 7, 0, 1), ("::1", 7), ("fd00::2", 7), ("name", 7)
        assert not any(map(routes.is_on_trunk, elsewhere))


async def test_the_blocks_of_two_tasks_may_end_in_any_order(pair):
    loop, inlet = asyncio.get_running_loop(), pair[0].udp(7)
    first, second = map(route_udp, pair)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        address = str(pair[0].link_local), 7
        transport, _ = await loop.create_datagram_endpoint(Recorder, remote_addr=address)
        transport.sendto(b"")
        assert (await inlet.receive()).source[0] == TWO
    assert "create_datagram_endpoint" not in vars(loop)
