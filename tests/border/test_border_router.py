"""`aiolobac router --tun`, judged by Linux and libcoap, in a namespace of each test's own."""

import asyncio
import json
import re
import sys
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

import pytest
from aiocoap import GET, PUT, Message, error

from aiolobac import open_lobac
from aiolobac.coap import create_context
from tests.coap.test_coap import Store, site_of
from tests.support import processes
from tests.support.namespace import AIOLOBAC, open_namespace, wait_for_line
from tests.support.refbus import Referee, breaches

pytestmark = pytest.mark.realtime

TEXT = "".join(f"{number:05}" for number in range(600))
SYSCTLS = "sh", "-c", "cd /proc/sys/net/ipv6/conf; grep -rs . all default; true"
# Up to 3,000 times what the trunk carries. Unpaced, it would race the router for the processor.
FLOOD = """
import select, socket, sys, time
sockets = [socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(4)] * 60
data, end, sent = bytes(1400), time.monotonic() + 15, 0
print("flooding", flush=True)
while time.monotonic() < end and not select.select([0], [], [], 0.01)[0]:
    for sock in sockets:
        sock.sendto(data, (sys.argv[1], 9))
    sent += len(sockets)
print(sent)
"""


async def persist(attempt):
    """A busy machine can break the referee's ring, and what was on it is then lost."""
    for _ in range(5):
        with suppress(TimeoutError):
            return await asyncio.wait_for(attempt(), 3)
    pytest.fail("no attempt got through")


def router_command(port, name="b", tun=None):
    options = "--mac", 0, "--max-master", 2, "--prefix", f"fd00:{name}::/64"
    return *AIOLOBAC, "router", port, *options, "--tun", tun or f"lobac-{name}"


@asynccontextmanager
async def open_trunk(namespace, directory, name="b"):
    """A router in the namespace as station 0, and a node of this process as station 1."""
    (directory / name).mkdir(exist_ok=True)
    with Referee(directory / name, ports=3) as referee:
        router = await namespace.start(*router_command(referee.ports[0], name))
        async with open_lobac(referee.ports[1], mac=1, max_master=2, linger=0) as node:
            await wait_for_line(router, f"This host is fd00:{name}::1 on lobac-{name}")
            address = await asyncio.wait_for(node.wait_address(), 30)
            yield SimpleNamespace(referee=referee, router=router, node=node, address=address)


async def test_linux_pings_a_node_and_the_router_leaves_nothing_behind(tmp_path):
    async with open_namespace() as linux:
        before = await linux.run(*SYSCTLS)
        async with open_trunk(linux, tmp_path) as trunk:

            async def ping(*arguments, status=0):
                return await linux.run("ping", "-n", "-c", 1, "-w", 10, *arguments, status=status)

            for size in 56, 1452, 4000:
                reply = rf"{size + 8} bytes from {trunk.address}: icmp_seq=\d+ ttl=63"
                assert re.search(reply, await ping("-i", 2, "-s", size, trunk.address))
            await persist(lambda: trunk.node.ping("fd00:b::1", size=2000))
            assert "Time exceeded" in await ping("-t", 1, trunk.address, status=1)
            assert "Address unreachable" in await ping("fd00:b::dead", status=1)

            await linux.run("ip", "link", "set", "lobac-b", "mtu", 2000)
            too_big = await ping("-M", "do", "-s", 1600, trunk.address, status=1)
            assert "Packet too big: mtu=1500" in too_big

            assert "fe80" not in await linux.run("ip", "address", "show", "lobac-b")
            for address in "fe80::9/64", "fd00:b::77/128":
                await linux.run("ip", "address", "add", address, "dev", "lobac-b", "nodad")
            await asyncio.gather(
                ping("-w", 1, f"{trunk.node.link_local}%lobac-b", status=1),
                ping("-w", 1, "-I", "fd00:b::77", trunk.address, status=1),
            )

            assert await linux.run(*SYSCTLS) == before
            assert not await linux.run("ss", "-H", "--all", "--udp", "--raw")  # nothing for a LAN
            trunk.router.terminate()
            summary = (await trunk.router.communicate())[0].decode()
        assert trunk.router.returncode == 0
        assert "forward_scope" in summary
        assert "forward_spoofed_source" in summary
        assert "lobac-b" not in await linux.run("ip", "link")
        assert "fd00" not in await linux.run("ip", "-6", "route", "show", "table", "all")


async def test_libcoap_is_client_and_server(tmp_path):
    async with open_namespace() as linux, open_trunk(linux, tmp_path) as trunk:
        await linux.start("coap-server-notls")
        store, base = Store(), f"coap://[{trunk.address}]"
        context = await create_context(trunk.node, site_of(store=store))

        assert "</store>" in await linux.run("coap-client-notls", f"{base}/.well-known/core")
        await linux.run("coap-client-notls", "-m", "put", "-b", 512, "-e", TEXT, f"{base}/store")
        assert store.content.decode() == TEXT
        assert (await linux.run("coap-client-notls", f"{base}/store")).strip() == TEXT

        store.set(b"first")
        observer = await linux.start("coap-client-notls", "-w", "-s", 60, f"{base}/store")
        await wait_for_line(observer, "first")
        for content in "second", "third" * 200:
            store.set(content.encode())
            await wait_for_line(observer, content)

        uri = "coap://[fd00:b::1]/example_data"
        await context.request(Message(code=PUT, uri=uri, payload=TEXT.encode())).response_raising
        assert (await context.request(Message(code=GET, uri=uri)).response).payload.decode() == TEXT
        clock = context.request(Message(code=GET, uri="coap://[fd00:b::1]/time", observe=0))
        assert (await clock.response).code.is_successful()
        assert (await anext(aiter(clock.observation))).opt.observe is not None
        with pytest.raises(error.NetworkError) as raised:
            await context.request(Message(code=GET, uri="coap://[fd00:b::1]:9/")).response
        assert isinstance(raised.value.__cause__, ConnectionRefusedError)
        await context.shutdown()


async def test_two_trunks_are_joined_by_ordinary_routing(tmp_path):
    async with open_namespace() as linux, AsyncExitStack() as stack:
        await linux.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
        one, other = await asyncio.gather(
            *(stack.enter_async_context(open_trunk(linux, tmp_path, name)) for name in "ab")
        )
        client, server = one.node.udp(), other.node.udp(7)

        async def exchange():
            await client.sendto(bytes(2000), (other.address, 7))
            request = await server.receive()
            await server.sendto(b"thanks", request.source)
            return request, await client.receive()

        request, reply = await persist(exchange)
        assert (request.data, request.source[0]) == (bytes(2000), str(one.address))
        assert (reply.data, reply.hop_limit) == (b"thanks", 64 - 3)


async def test_a_flood_from_the_uplink_crowds_out_nothing_else(tmp_path):
    async with open_namespace() as linux, open_trunk(linux, tmp_path) as trunk:
        sink, memory = trunk.node.udp(9), processes.resident_megabytes(trunk.router.pid)
        flood = await linux.start(sys.executable, "-c", FLOOD, trunk.address)
        await wait_for_line(flood, "flooding")
        await sink.receive()
        pings = await linux.run("ping", "-n", "-c", 8, "-i", 0.4, "-W", 5, trunk.address)
        grown = processes.resident_megabytes(trunk.router.pid) - memory
        was_flooding = flood.returncode is None
        sent = int((await flood.communicate(b"stop"))[0])
        (device,) = json.loads(await linux.run("ip", "-json", "-s", "link", "show", "lobac-b"))
        report, delivered = trunk.referee.report(), trunk.node.statistics().datagrams_received
    times = [float(ms) for ms in re.findall(r"time=([\d.]+) ms", pings)]
    print(f"{sent} sent, {delivered} delivered; pings {times} ms; memory {grown:+.2f} MB")
    assert was_flooding
    assert sent > 100 * delivered > 0
    assert device["stats64"]["tx"]["dropped"] == 0
    assert len(times) == 8, pings
    assert max(times) < 1000  # this is time on the wire, not the machine's
    assert grown < 5
    assert not breaches(report, 0, 1)


async def test_the_router_says_why_it_cannot_have_its_device(tmp_path):
    port = tmp_path / "never-opened"
    async with open_namespace() as linux:
        await linux.run("ip", "tuntap", "add", "taken", "mode", "tun")
        await linux.run("ip", "route", "add", "fd00:c::/64", "dev", "lo")
        unprivileged = "setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin"
        complaints = await asyncio.gather(
            linux.run(*unprivileged, *router_command(port), status=1),
            linux.run(*router_command(port, tun="taken"), status=1),
            linux.run(*router_command(port, "c"), status=1),
        )
        assert complaints == [
            "aiolobac: cannot create lobac-b: this needs the capability CAP_NET_ADMIN\n",
            "aiolobac: cannot create taken: a device of that name exists\n",
            "aiolobac: this host already has a route to fd00:c::/64\n",
        ]
        assert "lobac" not in await linux.run("ip", "link")
