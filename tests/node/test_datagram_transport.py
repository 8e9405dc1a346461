import asyncio
import errno
import socket
import sys
from contextlib import asynccontextmanager

import pytest

from aiolobac import open_lobac
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.support.segment import open_segment

ONE, TWO = "fe80::ff:fe00:1", "fe80::ff:fe00:2"


class Recorder(asyncio.DatagramProtocol):
    def __init__(self):
        self.calls = []

    def connection_made(self, transport):
        self.calls.append("made")

    def datagram_received(self, data, addr):
        self.calls.append(data)

    def error_received(self, exc):
        self.calls.append(errno.errorcode[exc.errno].removeprefix("WSA"))  # as Windows names them

    def pause_writing(self):
        self.calls.append("pause")

    def resume_writing(self):
        self.calls.append("resume")

    def connection_lost(self, exc):
        self.calls.append(("lost", exc))


class Echo(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, addr):
        self.transport.sendto(data, addr)


async def converse(client_side, server_side, host):
    server, _ = await server_side.create_datagram_endpoint(Echo, local_addr=(host, 0))
    address = server.get_extra_info("sockname")
    client, protocol = await client_side.create_datagram_endpoint(Recorder, remote_addr=address[:2])
    assert isinstance(client, asyncio.DatagramTransport | asyncio.Transport)
    assert client.get_extra_info("peername") == address
    assert client.get_extra_info("nonsense", 5) == 5
    with pytest.raises(ValueError, match="Invalid address"):
        client.sendto(b"x", (host, 1))
    with pytest.raises(TypeError):
        client.sendto("text")

    async def until(count):
        while len(protocol.calls) < count:
            await asyncio.sleep(0.01)

    client.sendto(memoryview(b"hello"))
    await until(2)
    client.sendto(bytes(70000))
    server.close()
    await asyncio.sleep(0.01)
    client.sendto(b"anyone?")
    await until(4)
    client.close()
    client.close()
    assert client.is_closing()
    await until(5)
    return protocol.calls


CONVERSATION = ["made", b"hello", "EMSGSIZE", "ECONNREFUSED", ("lost", None)]


@pytest.fixture(params=["asyncio", "aiolobac"])
async def sides(request):
    """Two makers of endpoints, and the second's host. The kernel's loopback is the reference."""
    if request.param == "asyncio":
        if sys.platform == "win32":
            pytest.skip("Windows reports other errors than the reference")
        yield asyncio.get_running_loop(), asyncio.get_running_loop(), "127.0.0.1"
        return
    async with open_segment() as segment:
        yield await segment.node(1), await segment.node(2), TWO


@asynccontextmanager
async def endpoint(side, **options):
    transport, protocol = await side.create_datagram_endpoint(Recorder, **options)
    try:
        yield transport, protocol
    finally:
        transport.abort()
        await asyncio.sleep(0)


async def test_like_asyncio_a_conversation(sides):
    assert await converse(*sides) == CONVERSATION


async def test_like_asyncio_a_server_is_not_told_of_a_client_that_has_left(sides):
    client_side, server_side, host = sides
    async with endpoint(client_side, remote_addr=(host, 9)) as (client, _):
        gone = client.get_extra_info("sockname")
    async with endpoint(server_side, local_addr=(host, 0)) as (server, protocol):
        server.sendto(b"are you there?", gone)
        await asyncio.sleep(0.1)
        server.sendto(bytes(70000), gone)  # its own mistakes it does hear of
        assert protocol.calls == ["made", "EMSGSIZE"]


@pytest.mark.parametrize("port", [None, "", "0", b"0", 0])
async def test_like_asyncio_any_port_has_many_spellings(sides, port):
    async with endpoint(sides[1], local_addr=(sides[2], port), sock=None) as (transport, _):
        assert transport.get_extra_info("sockname")[1] > 1024
        assert transport.get_extra_info("peername") is None


@pytest.mark.parametrize("port", ["5683", b"5683", 5683])
async def test_like_asyncio_a_port_may_be_text(sides, port):
    async with endpoint(sides[0], remote_addr=(sides[2], port)) as (transport, _):
        assert transport.get_extra_info("peername")[:2] == (sides[2], 5683)


async def test_like_asyncio_mistakes_in_making_one(sides):
    _, side, host = sides
    with pytest.raises(socket.gaierror):
        await side.create_datagram_endpoint(Recorder, (host, "no-such-service"))
    with pytest.raises(TypeError):
        await side.create_datagram_endpoint(Recorder, [host, 0])
    async with endpoint(side, local_addr=(host, 0)) as (transport, _):
        with pytest.raises(OSError, match=r"in use|10048"):
            await side.create_datagram_endpoint(Recorder, transport.get_extra_info("sockname")[:2])


async def test_like_asyncio_an_end_is_told_once_and_later(sides):
    async with endpoint(sides[0], remote_addr=(sides[2], 9)) as (transport, protocol):
        transport.abort()
        assert (transport.is_closing(), protocol.calls) == (True, ["made"])
        transport.close()
    assert protocol.calls == ["made", ("lost", None)]


async def test_a_connected_endpoint_hears_only_its_peer(pair):
    transport, protocol = await pair[0].create_datagram_endpoint(
        Recorder, ("::", 5), (TWO, 7), family=socket.AF_INET6
    )
    assert transport.get_extra_info("sockname") == (ONE, 5, 0, 0)
    await pair[1].udp(8).sendto(b"stranger", (ONE, 5))
    await pair[1].udp(7).sendto(b"peer", (ONE, 5))
    await asyncio.sleep(1)
    assert protocol.calls == ["made", b"peer"]


async def test_flow_control_and_a_close_that_flushes(pair):
    server = pair[1].udp(7)
    transport, protocol = await pair[0].create_datagram_endpoint(Recorder)
    transport.set_write_buffer_limits(high=4000)
    assert transport.get_write_buffer_limits() == (1000, 4000)
    data = bytearray(100)
    for data[0] in range(200):
        transport.sendto(data, (TWO, 7))
    assert protocol.calls == ["made", "pause"]
    assert transport.get_write_buffer_size() > 4000
    transport.close()
    transport.sendto(b"too late", (TWO, 7))
    assert [(await server.recvfrom())[0][0] for _ in range(200)] == list(range(200))
    assert protocol.calls == ["made", "pause", "resume", ("lost", None)]
    assert pair[0].statistics().drops == {"closed_unsent": 1}


@pytest.mark.parametrize("size", [0, 1400])
async def test_the_buffer_is_bounded_and_says_so(pair, size):
    transport, protocol = await pair[0].create_datagram_endpoint(Recorder)
    transport.set_write_buffer_limits(high=10**9)
    while "ENOBUFS" not in protocol.calls:
        transport.sendto(bytes(size), (TWO, 7))
        assert transport.get_write_buffer_size() < 2**20 + 1500
    transport.abort()
    assert transport.get_write_buffer_size() == 0
    await asyncio.sleep(1)
    assert protocol.calls == ["made", "pause", "ENOBUFS", ("lost", None)]
    assert pair[0].statistics().drops["udp_send_buffer_full"] == 1


@pytest.mark.parametrize(
    "keywords", [{"reuse_port": True}, {"family": socket.AF_INET}, {"proto": socket.IPPROTO_TCP}]
)
async def test_what_needs_a_kernel_socket_is_refused(pair, keywords):
    with pytest.raises(ValueError, match=r"reuse_port is not supported|only UDP over IPv6"):
        await pair[0].create_datagram_endpoint(Recorder, **keywords)


async def test_reading_can_be_paused(pair):
    transport, protocol = await pair[0].create_datagram_endpoint(Recorder, ("::", 7))
    transport.pause_reading()
    await pair[1].udp().sendto(b"held", (ONE, 7))
    await asyncio.sleep(1)
    assert protocol.calls == ["made"]
    transport.resume_reading()
    await asyncio.sleep(0)
    assert protocol.calls == ["made", b"held"]


async def test_a_protocol_that_raises_harms_nothing_else(pair):
    class Faulty(Recorder):
        def datagram_received(self, data, addr):
            self.calls.append(1 // len(data))

    reported = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: reported.append(context))
    _, protocol = await pair[0].create_datagram_endpoint(Faulty, ("::", 7))
    for data in b"", b"x":
        await pair[1].udp().sendto(data, (ONE, 7))
    await asyncio.sleep(1)
    assert protocol.calls == ["made", 1]
    assert [type(context["exception"]) for context in reported] == [ZeroDivisionError]


async def test_a_failed_creation_frees_the_port(pair):
    with pytest.raises(ZeroDivisionError):
        await pair[0].create_datagram_endpoint(lambda: 1 / 0, ("::", 7))
    with pytest.raises(OSError, match="no router"):
        await pair[0].create_datagram_endpoint(Recorder, ("::", 7), ("2001:db8::1", 7))
    with pytest.raises(ValueError, match="only UDP over IPv6"):
        await pair[0].create_datagram_endpoint(Recorder, ("::", 7), family=socket.AF_INET)
    pair[0].udp(7)


async def test_leaving_the_node_flushes_transports_and_ends_them(segment):
    async with open_lobac(segment, mac=1) as node:
        transport, protocol = await node.create_datagram_endpoint(Recorder)
        for _ in range(100):
            transport.sendto(b"", (TWO, 7))
    assert len(segment.sent(UdpMessage)) == 100
    assert protocol.calls == ["made", ("lost", None)]


async def test_a_dead_link_is_the_cause_of_the_lost_connection(segment, owners):
    _, protocol = await owners[0].create_datagram_endpoint(Recorder)
    segment.stations[1].fail(cause := OSError("unplugged"))
    await asyncio.sleep(0)
    assert protocol.calls == ["made", ("lost", cause)]
