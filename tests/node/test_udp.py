import asyncio
import errno

import pytest

from aiolobac import ClosedError, Datagram
from aiolobac.ipv6.wire.udp import UdpMessage

ONE, TWO = "fe80::ff:fe00:1", "fe80::ff:fe00:2"


async def pending(sock):
    """The data of all that has arrived."""
    found = []
    while True:
        try:
            found.append((await asyncio.wait_for(sock.recvfrom(), 1))[0])
        except TimeoutError:
            return found


@pytest.mark.parametrize("address", [(TWO, 7), (TWO + "%lobac0", 7), (TWO.upper(), 7, 0, 3)])
async def test_a_datagram_and_its_answer(pair, address):
    async with pair[0].udp(port=1000) as client, pair[1].udp(port=7) as server:
        await client.sendto(bytearray(b"hi"), address)
        async for datagram in server:
            assert datagram == Datagram(b"hi", (ONE, 1000, 0, 0), (TWO, 7, 0, 0), 64)
            await server.sendto(b"ho", datagram.source, source=datagram.destination[0])
            break
        assert await client.recvfrom() == (b"ho", (TWO, 7, 0, 0))


@pytest.mark.parametrize(
    ("data", "address", "error", "text"),
    [
        ("text", (TWO, 7), TypeError, r"bytes-like, not str; encode\(\)"),
        (5, (TWO, 7), TypeError, "bytes-like"),
        (b"", TWO, TypeError, "an address is"),
        (b"", (TWO, "7"), TypeError, "integer"),
        (b"", (TWO, 65536), ValueError, "0 to 65535"),
        (b"", ("192.0.2.1", 7), ValueError, "not an IPv6 address"),
        (b"", (TWO, 0), OSError, "cannot send"),
        (b"", ("::", 7), OSError, "cannot send"),
        (b"", ("ff01::1", 7), OSError, "cannot send"),
        (b"", ("2001:db8::1", 7), OSError, "no router"),
        pytest.param(bytes(65528), (TWO, 7), OSError, "65527 octets at most", id="oversized"),
    ],
)
async def test_a_mistake_raises_at_once(segment, pair, data, address, error, text):
    with pytest.raises(error, match=text):
        await pair[0].udp().sendto(data, address)
    assert pair[0].statistics().packets_sent == 0


async def test_a_port_has_one_owner_until_it_is_closed(pair):
    node = pair[0]
    with pytest.raises(OSError, match="not a usable address"):
        node.udp(7, host=TWO)
    async with node.udp(7):
        for host in "::", ONE:
            with pytest.raises(OSError, match="port 7 is in use") as caught:
                node.udp(7, host=host)
            assert caught.value.errno == errno.EADDRINUSE
    assert node.udp(7, host=ONE).getsockname() == (ONE, 7, 0, 0)
    node.udp(7, host="::1")


async def test_ephemeral_ports_avoid_the_compressible_ones_and_run_out(owners):
    ports = set()
    for _ in range(16384 - 16):
        ports.add(owners[0].udp().port)
    assert ports == set(range(49152, 65536)) - set(range(0xF0B0, 0xF0C0))
    with pytest.raises(OSError, match="every ephemeral"):
        owners[0].udp()


async def test_multicast_is_broadcast_and_filtered_by_group(segment, pair):
    sender, member, other = pair[0].udp(7), pair[1].udp(7), pair[1].udp(8)
    member.join("ff02::fd")
    for group in "ff02::1", "ff02::fd", "ff02::fe":
        for port in 7, 8:
            await sender.sendto(group.encode(), (group, port))
    assert await pending(member) == [b"ff02::1", b"ff02::fd"]
    assert await pending(other) == [b"ff02::1"]
    assert await pending(sender) == []
    assert {sent.receiver for sent in segment.log} == {255}
    member.leave("ff02::fd")
    await sender.sendto(b"", ("ff02::fd", 7))
    assert await pending(member) == []
    with pytest.raises(ValueError, match="not a multicast group"):
        member.join(ONE)


async def test_a_group_lasts_while_any_socket_is_in_it(pair):
    first, second = pair[1].udp(7), pair[1].udp(8, host="ff02::fd")
    first.join("ff02::fd")
    first.close()
    assert len(await pair[0].ping_all("ff02::fd")) == 1
    second.close()
    assert await pair[0].ping_all("ff02::fd") == []


@pytest.mark.parametrize("host", [ONE, "::1"])
async def test_our_own_address_is_delivered_locally(segment, pair, host):
    sock = pair[0].udp(7)
    await sock.sendto(bytes(5000), (host, 7))
    assert await sock.recvfrom() == (bytes(5000), (host, 7, 0, 0))
    await sock.sendto(b"", (host, 8))
    with pytest.raises(ConnectionRefusedError):
        await sock.recvfrom()
    assert await pair[0].ping(host) == 0
    assert not segment.log


async def test_a_closed_port_refuses_but_does_not_end_a_servers_loop(pair):
    sock = pair[0].udp(7)
    for _ in range(2):
        await sock.sendto(b"", (TWO, 9))
    with pytest.raises(ConnectionRefusedError):
        await sock.recvfrom()
    await asyncio.sleep(1)
    await pair[1].udp().sendto(b"next", (ONE, 7))
    assert (await anext(sock)).data == b"next"


async def test_errors_can_go_to_a_callback_with_their_address(pair):
    errors = []
    sock = pair[0].udp(on_error=lambda error, remote: errors.append((error.errno, remote)))
    await sock.sendto(b"", (TWO, 9))
    await sock.sendto(b"", ("fe80::dead", 10))
    await asyncio.sleep(10)
    assert errors == [
        (errno.ECONNREFUSED, (TWO, 9, 0, 0)),
        (errno.EHOSTUNREACH, ("fe80::dead", 10, 0, 0)),
    ]
    assert await pending(sock) == []


async def test_a_socket_sends_from_the_address_that_it_is_told_to(segment):
    node = await segment.host(1, addresses="fd00::1, fd00::11")
    server = (await segment.host(2, addresses="fd00::2")).udp(7)
    await node.udp().sendto(b"", ("fd00::2", 7), source="fd00::11")
    await node.udp(host="fd00::11").sendto(b"", ("fd00::2", 7))
    await node.udp().sendto(b"", ("fd00::2", 7), source="ff02::fd")
    assert [(await server.recvfrom())[1][0] for _ in range(3)] == ["fd00::11"] * 2 + ["fd00::1"]


async def test_senders_wait_for_room_and_take_turns(segment):
    node = await segment.node(1, send_queue=4, router_discovery=False)
    server = (await segment.node(2)).udp(7)

    async def send_many(name):
        sock = node.udp()
        for _ in range(100):
            await sock.sendto(name, (TWO, 7))
            assert node.statistics().backlog <= 2 * 4

    await asyncio.gather(send_many(b"a"), send_many(b"b"))
    order = b"".join(await pending(server))
    assert sorted(order) == sorted(b"ab" * 100)
    assert order[:40].count(b"b") > 15


async def test_sendto_nowait_refuses_rather_than_waits(pair):
    sock = pair[0].udp()
    for _ in range(32):
        sock.sendto_nowait(b"", (TWO, 7))
    with pytest.raises(BlockingIOError):
        sock.sendto_nowait(b"", (TWO, 7))


async def test_a_cancelled_send_sends_nothing(segment, pair):
    sock = pair[0].udp()
    for _ in range(32):
        sock.sendto_nowait(b"", (TWO, 7))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(sock.sendto(b"cancelled", (TWO, 7)), 0.001)
    await asyncio.sleep(1)
    assert len(segment.sent(UdpMessage)) == 32


@pytest.mark.parametrize(("size", "kept"), [(10, 8), (6000, 3)])
async def test_an_unread_socket_keeps_the_oldest_and_counts_the_rest(segment, pair, size, kept):
    node = await segment.node(3, receive_queue=8)
    sock, sender = node.udp(7), pair[0].udp()
    for number in range(20):
        await sender.sendto(bytes([number]) * size, (node.link_local, 7))
    await asyncio.sleep(1)
    assert [data[0] for data in await pending(sock)] == list(range(kept))
    assert node.statistics().drops == {"udp_queue_full": 20 - kept}


async def test_closing_a_socket_ends_its_waiters(pair):
    sock = pair[0].udp()
    for _ in range(32):
        sock.sendto_nowait(b"", (TWO, 7))

    async def serve():
        return [datagram async for datagram in sock]

    waiters = asyncio.gather(
        sock.recvfrom(), sock.sendto(b"", (TWO, 7)), serve(), return_exceptions=True
    )
    await asyncio.sleep(0)
    sock.close()
    sock.close()
    assert [type(result) for result in await waiters] == [ClosedError, ClosedError, list]
    with pytest.raises(ClosedError):
        await sock.sendto(b"", (TWO, 7))
