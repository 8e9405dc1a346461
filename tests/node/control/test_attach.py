"""What only an attached node has. Other tests in `tests/node` run against both kinds."""

import asyncio
import errno
import json
import os
import signal
import socket
import subprocess
import sys
from base64 import b64encode
from contextlib import AsyncExitStack, suppress

import pytest
from aiocoap import GET, Message, resource
from prometheus_client import CollectorRegistry

from aiolobac import (
    LinkError,
    LinkEventKind,
    Node,
    Outcome,
    PortError,
    SettingsError,
    attach,
    open_lobac,
)
from aiolobac.coap import create_context, open_coap
from aiolobac.metrics import NodeCollector
from aiolobac.node.access import NodeAccess
from aiolobac.node.control import server, session
from aiolobac.node.control.client import identify
from aiolobac.node.control.session_socket import SessionSocket
from tests.node.control.conftest import answer, request
from tests.support import needs
from tests.support.stations import now
from tests.support.traffic import FULL, in_background

pytestmark = pytest.mark.lobac(skip_idle=True)
TWO = "fe80::ff:fe00:2"
ANY, HOST = "00" * 16, "fe80000000000000000000fffe000002"


@pytest.fixture
async def attached(host, path):
    async with attach(path) as node:
        yield node


@pytest.fixture
def raw(host, connect):
    """A client of our own making, which has attached and bound port 9 as endpoint 0."""

    async def open_one():
        sock = connect(request("attach"))
        assert "session" in await first_line(sock)
        sock.send(request("bind", call=0, endpoint=0, host=ANY, port=9, remote=None))
        await asyncio.sleep(0.01)
        return sock

    return open_one


async def first_line(sock):
    return json.loads((await asyncio.get_running_loop().sock_recv(sock, 65536)).split(b"\n")[0])


def datagram(number, data=b"x", **changes):
    fields = {"endpoint": 0, "flow": [], "sent_at": 1e9, "sheddable": False, "host": HOST}
    fields |= dict.fromkeys(["expires", "offline_timeout", "replaces", "source"])
    fields |= {"port": 7, "data": b64encode(data).decode()} | changes
    return request("datagram", number=number, **fields)


async def test_it_looks_like_the_node_that_it_is_attached_to(router, host, attached):
    await attached.ping(await host.wait_address())
    for name, member in vars(Node).items():
        if isinstance(member, property) and name not in ("settings", "round_trip", "_stack"):
            assert getattr(attached, name) == getattr(router, name), name
    assert attached.statistics() == router.statistics()
    assert attached.settings.max_master == 3
    assert repr(attached) == repr(router)
    with pytest.raises(SettingsError, match="only the program that holds the port"):
        attached.renumber("fd00:c::/64")
    router.renumber("fd00:c::/64")
    await asyncio.sleep(5)
    assert attached.addresses == router.addresses


async def test_it_hears_of_events_and_problems(lobac_bus, router, attached):
    events = attached.events()
    NodeAccess(router).health.add_part("tun").fail("it is down")
    lobac_bus.mute(1)
    while (await anext(events)).kind is not LinkEventKind.TOKEN_LOST:
        pass
    assert {problem.part for problem in attached.problems} == {"ring", "tun"}
    assert not NodeAccess(attached).joined
    lobac_bus.restore()
    await attached.wait_joined()


async def test_coap_works_in_both_directions(host, attached):
    class Hello(resource.Resource):
        async def render_get(self, request):
            return Message(payload=b"hello" * 500)

    async with open_coap(attached, {"a": Hello()}) as ours, open_coap(host, {"b": Hello()}) as its:
        assert (await its.get(f"coap://[{attached.link_local}]/a")).payload == b"hello" * 500
        assert (await ours.get(f"coap://[{TWO}]/b")).payload == b"hello" * 500
        context = await create_context(attached)
        assert (await context.request(Message(code=GET, uri=f"coap://[{TWO}]/b")).response).payload
        await context.shutdown()


async def test_ports_and_frame_types_are_shared_with_the_owner(router, attached):
    router.udp(7), router.frames(200), attached.udp(8), attached.frames(201)
    for node, port, frame_type in (attached, 7, 200), (router, 8, 201):
        with pytest.raises(OSError, match="in use"):
            node.udp(port)
        with pytest.raises(OSError, match="already has"):
            node.frames(frame_type)


async def test_a_frame_that_the_node_refuses_says_why(attached):
    message = await attached.frames(5, 6, 32, 33, client_only=True).send(6, 2, b"not a request")
    assert (await message.wait(), message.error.errno) == (Outcome.UNREACHABLE, errno.EPERM)


async def test_it_cannot_read_the_key_or_use_another_address(lobac_node, path, connect):
    await lobac_node(1, secret="ab" * 16, control=path)
    async with attach(path) as node:
        assert (node.settings.secret, node.settings.secret_file) == (None, None)
        with pytest.raises(OSError, match="not a usable address"):
            await node.udp().sendto(b"", (TWO, 7), source="fe80::ff:fe00:9")
    assert "abab" not in str(await first_line(connect(request("attach"))))


async def test_the_node_checks_the_source_itself(raw, frames):
    sock = await raw()
    sock.recv(65536), frames.clear()
    sock.send(datagram(1, source="fd00" + "00" * 13 + "09"))
    assert (await first_line(sock))["error"][1] == errno.EADDRNOTAVAIL


async def test_programs_take_turns_however_many_sockets_each_has(router, host, attached):
    inlet, own = host.udp(7), router.udp()
    for _ in range(10):
        attached.udp().sendto_nowait(b"a" * 500, (TWO, 7))
        own.sendto_nowait(b"o" * 500, (TWO, 7))
    first = [(await inlet.receive()).data[:1] for _ in range(10)]
    assert first.count(b"o") in (5, 6)


async def test_leaving_waits_for_messages_and_cancelling_withdraws_them(router, host, path):
    inlet = host.udp(7)
    async with attach(path) as node:
        first = node.udp(9).sendto_nowait(FULL, (TWO, 7))
    assert first.outcome is Outcome.LEFT
    with suppress(TimeoutError):
        async with asyncio.timeout(0.05), attach(path) as node:
            sock = node.udp(9)
            messages = [sock.sendto_nowait(FULL, (TWO, 7), if_full="queue") for _ in range(40)]
            await asyncio.sleep(1)
    await asyncio.sleep(5)
    assert {each.outcome for each in messages} <= {Outcome.LEFT, Outcome.UNKNOWN, Outcome.CLOSED}
    assert len(inlet._port.inbox) <= 2
    assert router.statistics().drops["send_withdrawn"] >= 31
    router.udp(9)


async def test_when_the_node_ends_every_waiter_is_told(lobac_bus, path):
    async with AsyncExitStack() as stack:
        async with open_lobac(lobac_bus, mac=1, control=path, linger=0):
            node = await stack.enter_async_context(attach(path))
            sock, frames = node.udp(), node.frames(200)
            message = await sock.sendto(b"", (TWO, 7))
            waiters = sock.receive(), frames.receive(), node.ping(TWO), anext(node.events())
            waiters = asyncio.gather(*waiters, node.serve_forever(), return_exceptions=True)
            await asyncio.sleep(0.01)
        assert [type(each) for each in await waiters] == [LinkError] * 5
        assert await message.wait() is Outcome.UNKNOWN
        with pytest.raises(LinkError, match="has ended: the node is closed"):
            node.udp()
        assert [problem.part for problem in node.problems] == ["node"]


async def test_deadlines_hold_while_the_owner_is_blocked(host, attached, monkeypatch, frames):
    sock, owners_end = attached.udp(), attached._backend._socket.peer
    with monkeypatch.context() as patch:
        patch.setattr(owners_end, "send", lambda **_: None)
        owners_end.loop.remove_reader(owners_end._sock)
        start, options = now(), ({"expires": 5}, {"offline_timeout": 5}, {})
        *given_up, patient = (sock.sendto_nowait(b"", (TWO, 7), **each) for each in options)
        assert [await each.wait() for each in given_up] == [Outcome.UNKNOWN] * 2
        assert now() - start == pytest.approx(5, abs=0.6)
        assert "does not answer" in str(attached.problems[0])
    before = host.statistics().drops["udp_no_socket"]
    owners_end.loop.add_reader(owners_end._sock, owners_end.run)
    assert await patient.wait() is Outcome.LEFT
    await asyncio.sleep(1)
    assert host.statistics().drops["udp_no_socket"] == before + 1
    assert attached.problems == []


async def test_the_log_and_the_metrics_tell_of_an_owner_that_blocks_or_ends(
    router, attached, monkeypatch, caplog
):
    registry, owners_end = CollectorRegistry(), attached._backend._socket.peer
    registry.register(NodeCollector(attached))

    def metrics():
        problem = registry.get_sample_value("aiolobac_problem", {"part": "node"})
        return problem, registry.get_sample_value("aiolobac_ring_stations")

    with monkeypatch.context() as patch:
        patch.setattr(owners_end, "send", lambda **_: None)
        await asyncio.sleep(3)
        assert "node: the program that holds the port does not answer" in caplog.messages[-1]
        patch.setattr(attached._backend, "call", None)  # it would block
        assert metrics() == (1, None)
    await asyncio.sleep(1)
    assert "answers again" in caplog.messages[-1]
    assert metrics() == (0, 1)
    NodeAccess(router).end_node(LinkError("broken"))
    await asyncio.sleep(1)
    assert metrics() == (1, None)


async def test_why_it_cannot_attach(lobac_node, path, directory, monkeypatch):
    with pytest.raises(PortError, match="no running node holds /dev/nothing"):
        await attach("/dev/nothing", control=directory).__aenter__()
    owner = await lobac_node(1, control=path, share=False)
    with pytest.raises(PortError, match="share=False"):
        await attach(path).__aenter__()
    assert owner.statistics().drops["control_not_shared"] == 1
    running = await identify(path)
    assert (await running.status())["mac"] == 1
    assert (await running.probe("::1", 8, 1)).replies
    monkeypatch.delattr(socket, "AF_UNIX")
    with pytest.raises(PortError, match="no Unix sockets"):
        await attach("COM3").__aenter__()


async def test_too_many_programs_do_not_keep_a_health_check_out(running, path, connect):
    async with AsyncExitStack() as stack:
        for _ in range(server.MAX_ATTACHED):
            node = await stack.enter_async_context(attach(path))
        assert "attached" in (await answer(connect(request("attach"))))["refused"]
        assert (await running.status())["mac"] == 1
        with pytest.raises(OSError, match="256 sockets at most"):
            [node.udp() for _ in range(257)]


@pytest.mark.parametrize(
    "garbage",
    [
        b"\xff\x00\n",
        b"[]\n",
        b"x" * 140_000,
        request("reboot"),
        request("bind", call=1, endpoint=0, host=ANY, port=1, remote=None),
        request("member", endpoint=0, group=HOST, member=True),
        request("postpone", endpoint=0, request_id=1),
        datagram(1, endpoint=5),
        datagram(1, port=0),
        datagram(1, host="00"),
        datagram(1, flow=[[]]),
        datagram(1, expires=float("nan")),
        datagram(1) * 2,
    ],
    ids=lambda garbage: repr(garbage[-30:]),
)
async def test_garbage_ends_only_its_own_connection(router, attached, raw, garbage, caplog):
    sock = await raw()
    await asyncio.get_running_loop().sock_sendall(sock, garbage)
    await asyncio.sleep(0.1)
    assert b'"ended"' in sock.recv(1 << 20)
    assert router.statistics().drops["control_bad_request"] == 1
    router.udp(9)
    await attached.ping(TWO)
    assert "unexpected" not in caplog.text


async def test_a_flood_has_its_share_and_no_more(router, attached, raw):
    sock, loop = await raw(), asyncio.get_running_loop()
    await loop.sock_sendall(sock, b"".join(datagram(n, FULL, flow=[n]) for n in range(500)))
    await asyncio.sleep(0.01)
    assert router.statistics().backlog <= 80
    assert await router.ping(TWO) < 0.5
    assert await attached.ping(TWO) < 0.5
    sock.close()
    await asyncio.sleep(0.01)
    assert router.statistics().backlog == 0


async def test_a_client_that_never_reads_loses_its_input_and_then_its_place(router, raw):
    sock, sender, loop = await raw(), router.udp(), asyncio.get_running_loop()
    for _ in range(40):
        await sender.sendto(bytes(60_000), ("::1", 9))
    (ours,) = (each for each in SessionSocket.in_this_process.values() if not each.closed)
    assert ours.unsent < 1.1 * session.MAX_UNREAD
    assert router.statistics().drops["attached_queue_full"] > 20
    with suppress(ConnectionError):
        async with in_background(loop.sock_sendall(sock, request("statistics", call=1) * 2000)):
            await asyncio.sleep(0.1)
    router.udp(9)


CLIENT = """
import asyncio, os, sys
import aiolobac.node.attach
from aiolobac import PortError, attach

async def main():
    async with attach(sys.argv[1]) as node:
        for _ in range(5):
            await node.udp().sendto(b"never", ("fe80::ff:fe00:2", 7))
        node.udp(9)
        print("attached", flush=True)
        await node.serve_forever()

if sys.argv[2:]:
    os.setgroups([int(sys.argv[2])]), os.setgid(65534), os.setuid(65534)
try:
    asyncio.run(main())
except PortError as error:
    print(error)
"""


async def first_words(stack, *arguments):
    command = [sys.executable, "-c", CLIENT, *map(str, arguments)]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(process.kill)
    return process, await asyncio.to_thread(process.stdout.readline)


@pytest.mark.realtime
async def test_a_member_of_the_group_may_attach_and_a_killed_one_leaves_nothing(path, directory):
    needs.root()
    directory.chmod(0o755)
    silent = await asyncio.start_server(lambda _, writer: writers.append(writer), "127.0.0.1", 0)
    url, writers = f"tcp://127.0.0.1:{silent.sockets[0].getsockname()[1]}", []
    settings = {"control": path, "share": "4242", "isolation": "inline", "linger": 0}
    async with AsyncExitStack() as stack:
        stack.callback(lambda: [each.close() for each in (silent, *writers)])
        node = await stack.enter_async_context(open_lobac(url, mac=127, **settings))
        assert "no permission" in (await first_words(stack, path, 4243))[1]
        os.chmod(path, 0o666)  # noqa: PTH101 (the node must check for itself too)
        assert "refuses" in (await first_words(stack, path, 4243))[1]
        os.chmod(path, 0o660)  # noqa: PTH101
        process, words = await first_words(stack, path, 4242)
        assert words == "attached\n"
        process.send_signal(signal.SIGKILL)
        await asyncio.to_thread(process.wait)
        await asyncio.sleep(0.1)
        node.udp(9)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [({"control": True}, "needs control=PATH"), ({}, "no group named")],
)
async def test_a_wrong_group_is_refused(lobac_node, path, settings, complaint):
    with pytest.raises(SettingsError, match=complaint):
        await lobac_node(1, share="no-such-group", **{"control": path} | settings)
