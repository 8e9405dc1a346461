"""What the socket tells, and what it does with bad clients. Unix sockets suit virtual time."""

import asyncio
import errno
import json
import socket
from ipaddress import IPv6Address

import pytest

from aiolobac import open_lobac
from aiolobac.node.control import server
from aiolobac.node.control.client import identify
from aiolobac.node.control.protocol import ControlError
from tests.node.control.conftest import answer, request
from tests.support import processes

NOBODY = IPv6Address("fe80::ff:fe00:3")


async def test_status_names_the_ring_and_the_hosts(running, router, host):
    status = await running.status()
    assert (status["mac"], status["healthy"], status["role"]) == (1, True, "router")
    assert status["addresses"] == [str(address) for address in router.addresses]
    assert status["ring"]["stations"] == [2]
    assert status["ring"]["rotation"] > 0
    registered = {"address": str(host.addresses[1]), "mac": 2, "link_address": "02"}
    assert registered | {"state": "registered"} in status["neighbors"]
    assert "joined" in [event["kind"] for event in status["events"]]


async def test_a_node_without_a_free_descriptor_pauses_and_then_serves(router, path, monkeypatch):
    def refuse(_):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(socket.socket, "accept", refuse)
        asking = asyncio.create_task(identify(path))
        await asyncio.sleep(1.5 * server.ACCEPT_PAUSE)
    assert (await asking).mac == 1
    assert router.statistics().drops["control_accept_failed"] == 2


async def test_the_key_stays_in_the_node(lobac_node, path, connect):
    key = b"a key nobody may ever learn here"
    node = await lobac_node(1, secret=key, router="fd00:b::/64", control=path)
    await node.wait_joined()
    clients = [connect(request(name)) for name in ("identify", "status", "watch", "settings")]
    await asyncio.sleep(1)
    said = b"".join(client.recv(1 << 20) for client in clients).decode()
    assert "fd00:b::" in said
    assert not [word for word in (key.decode(), key.hex(), "secret") if word in said]


async def test_ping_gives_replies_and_errors(running, host):
    (reply,), _ = await running.probe(host.addresses[1], 2000, 5)
    assert (reply.source, reply.size, reply.hop_limit) == (host.addresses[1], 2000, 64)
    assert await running.probe(NOBODY, 0, 1) == ([], 1)
    with pytest.raises(OSError, match="no route") as caught:
        await running.probe(IPv6Address("2001:db8::1"), 0, 1)
    assert caught.value.errno == errno.ENETUNREACH


@pytest.mark.parametrize(
    "octets",
    [
        b"\n",
        b"GET / HTTP/1.1\r\n\r\n",
        bytes(range(256)),
        b"\x80\x04\x95pickle.\n",
        b"[" * 1000 + b"\n",
        b"x" * 100_000,
        b"[1]\n",
        b'{"request": "status"}\n',
        b'{"version": true, "request": "status"}\n',
        b'{"version": 2, "request": "status"}\n',
        request("renumber"),
        request(["status"]),
        request("ping"),
        request("ping", destination="nowhere", size=1, timeout=1),
        request("ping", destination="ff02::1", size=10**400),
        request("ping", destination="ff02::1", size=1, timeout="1"),
        request("ping", destination="ff02::1", size=-1, timeout=1),
        request("ping", destination="ff02::1", size=1, timeout=float("nan")),
        request("ping", destination="ff02::1", size=1, timeout=10**400),
    ],
    ids=lambda octets: ascii(octets[-40:]),
)
async def test_garbage_is_refused_and_counted(router, path, connect, octets):
    assert "refused" in await answer(connect(octets))
    assert router.statistics().drops == {"control_bad_request": 1}
    assert (await identify(path)).mac == 1


async def test_a_client_that_never_asks_is_dropped(router, connect):
    silent, halting = connect(), connect(b'{"version"')
    await asyncio.sleep(server.CLIENT_TIMEOUT + 1)
    assert silent.recv(1) == halting.recv(1) == b""
    assert router.statistics().drops == {"control_client_timeout": 2}


@processes.needs_proc
async def test_a_thousand_clients_take_no_room_and_keep_nobody_out(running, router, host, connect):
    before, tasks, held = processes.descriptors(), len(asyncio.all_tasks()), []
    for _ in range(1000):
        held.append(connect())
        await asyncio.sleep(0.0001)
        if len(held) > 200:  # within the usual limit on descriptors
            with held.pop(0) as oldest:
                assert oldest.recv(1) == b""
    assert processes.descriptors() <= before + len(held) + server.MAX_CALLERS
    assert len(asyncio.all_tasks()) <= tasks + server.MAX_CALLERS
    status = await running.status()
    assert status["drops"] == {"control_too_many_clients": 1001 - server.MAX_CALLERS}
    assert await router.ping(host.link_local)


async def test_pings_are_bounded_and_end_with_their_clients(running, connect):
    slow = request("ping", destination=str(NOBODY), size=0, timeout=1000)
    clients = []
    for _ in range(server.MAX_PINGS):
        clients.append(connect(slow))
        await asyncio.sleep(0.001)
    with pytest.raises(ControlError, match="64 pings are under way"):
        await running.probe(NOBODY, 0, 1)
    assert (await running.status())["healthy"]
    clients[0].close()
    await asyncio.sleep(0.001)
    assert await running.probe(NOBODY, 0, 5) == ([], 5)


async def test_a_ping_whose_client_has_left_is_never_sent(lobac_bus, running, host, frames):
    lobac_bus.mute(1)
    await asyncio.sleep(5)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(running.probe(host.link_local, 777, 1000), 1)
    await asyncio.sleep(0.1)
    lobac_bus.restore()
    assert (await running.probe(host.link_local, 0, 120)).replies
    assert not [frame for _, frame in frames if len(frame.data) > 777]


async def test_closing_ends_the_clients_and_removes_the_socket(lobac_bus, path, connect):
    tasks = asyncio.all_tasks()
    async with open_lobac(lobac_bus, mac=1, control=path):
        clients = [connect(), connect(request("watch"))]
        await asyncio.sleep(0.1)
    assert asyncio.all_tasks() == tasks
    assert not path.exists()
    for client in clients:
        while client.recv(65536):
            pass


async def test_a_node_that_does_not_answer_is_named(lobac_bus, path):
    with socket.socket(socket.AF_UNIX) as stopped:
        stopped.bind(str(path))
        stopped.listen()
        with pytest.raises(ControlError, match="did not answer in 5 s"):
            await identify(path)


@pytest.mark.parametrize(
    ("said", "complaint"),
    [
        (b"220 ready\r\n", "must be a line of JSON"),
        (json.dumps({"version": 2}).encode() + b"\n", "use one release"),
        (json.dumps({"version": 1}).encode() + b"\n", "not the control socket of a node"),
    ],
)
async def test_another_programs_socket_is_an_error(path, said, complaint):
    async def greet(reader, writer):
        await reader.readline()
        writer.write(said)
        writer.close()

    async with await asyncio.start_unix_server(greet, path):
        with pytest.raises(ControlError, match=complaint):
            await identify(path)
