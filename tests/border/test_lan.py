"""`--lan`, judged by Linux, avahi, radvd, libcoap, rdisc6, tshark and nftables, in namespaces."""

import asyncio
import json
import re
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from ipaddress import IPv6Network
from types import SimpleNamespace

import pytest

from aiolobac import open_lobac
from tests.border.office import browse_coap, open_office
from tests.border.trunk import serve_coap
from tests.support import processes
from tests.support.namespace import AIOLOBAC, open_namespace, wait_for_line
from tests.support.needs import PROJECT
from tests.support.refbus import Referee, breaches

pytestmark = pytest.mark.realtime

FORWARDING = "all.forwarding=1"
PING = "ping", "-6", "-n", "-c", 1, "-W", 2
ROUTES = "ip", "-6", "route"
DISCOVER = "coap-client-notls", "-N", "-B", 3, "-w", "coap://[ff05::fd]/.well-known/core"
SYSCTLS = "sh", "-c", "cd /proc/sys/net/ipv6/conf; grep -rs . all default eth0; true"
FLOOD = """
import os, select, socket, struct, sys
index, trunk, sent = socket.if_nametoindex("eth0"), sys.argv[1], 0
nd = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
udp = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
for sock in nd, udp:
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
while not select.select([0], [], [], 0.005)[0]:
    for _ in range(5):
        prefix = struct.pack("!4B2I4x", 3, 4, 64, 0x80, 9999, 9999) + b"\\xfd" + os.urandom(15)
        nd.sendto(b"\\x86" + bytes(15) + prefix, ("ff02::2", 0, 0, index))
        nd.sendto(b"\\x85" + bytes(7), ("ff02::2", 0, 0, index))
        udp.sendto(os.urandom(100), ("ff05::fd", 9))
        udp.sendto(os.urandom(100), ("ff02::fb", 5353, 0, index))
        udp.sendto(b"?", (trunk + os.urandom(2).hex() + ":1", 9))
        sent += 5
    if sent == 2500:
        print("flooding", flush=True)
print(sent)
"""


@pytest.fixture
async def office(tmp_path):
    async with open_office(tmp_path) as office:
        yield office


@asynccontextmanager
async def open_plant(host, directory):
    """The command as station 1 on the referee's bus, and a CoAP server of ours as station 4."""
    config = directory / "plant.toml"
    config.write_text('mac = 1\nmax_master = 4\n[border]\ntun = "lobac0"\nlan = "eth0"\n')
    with Referee(directory, ports=2) as referee:
        command = *AIOLOBAC, "router", referee.ports[0], "--config", config, "--name", "plant"
        router = await host.start(*command)
        async with AsyncExitStack() as stack:
            opening = open_lobac(referee.ports[1], mac=4, max_master=4, linger=0)
            node = await stack.enter_async_context(opening)
            await serve_coap(stack, node)
            address = await asyncio.wait_for(node.wait_address(), 30)
            prefix = IPv6Network((address, 64), strict=False)
            yield SimpleNamespace(
                referee=referee,
                command=command,
                router=router,
                node=node,
                address=str(address),
                prefix=str(prefix),
            )


async def start_trunk(host, tun, name):
    """The library, in a program of its own."""
    process = await host.start(sys.executable, "-m", "tests.border.trunk", tun, name)
    addresses = (await wait_for_line(process, "ready")).split()[1:]

    async def evaluate(line):
        process.stdin.write(f"{line}\n".encode())
        return (await wait_for_line(process, "done")).removeprefix("done").strip()

    return SimpleNamespace(
        process=process, evaluate=evaluate, addresses=dict(zip((4, 5, 10), addresses, strict=True))
    )


async def stop(process):
    process.terminate()
    output = (await process.communicate())[0].decode()
    assert process.returncode == 0, output
    assert "Traceback" not in output
    return output


async def test_a_lan_with_no_router_finds_a_node_by_name(office, tmp_path):
    host, client = await asyncio.gather(office.machine(), office.client())
    fields = "-Tfields", "-eicmpv6.checksum.status", "-eicmpv6.opt.route_lifetime", "-e_ws.expert"
    advertisements = "icmp6 and ip6[40] == 134"
    tshark = await client.start("tshark", "-lni", "eth0", "-f", advertisements, "-c", 1, *fields)
    before = await host.run(*SYSCTLS)
    async with open_plant(host, tmp_path) as plant:
        advice = (await wait_for_line(plant.router, "forwarding is off")).partition("with: ")[2]
        assert await host.run(*SYSCTLS) == before
        assert advice == (
            "sysctl -w net.ipv6.conf.eth0.accept_ra=2 && sysctl -w net.ipv6.conf.all.forwarding=1\n"
        )
        await host.run("sh", "-c", advice)

        assert f"from {plant.address}" in await client.retry(*PING, "plant-4.local")
        uri = "coap://plant-4.local/.well-known/core"
        await client.retry("coap-client-notls", "-B", 3, uri, until="</station4>")
        assert "default" not in await client.run(*ROUTES)
        told = " ".join((await client.run("rdisc6", "-1", "eth0")).split())
        assert "Router lifetime : 0 " in told
        assert f"Route : {plant.prefix} Route preference : low Route lifetime : 1800" in told
        assert re.search(r"^1\t1800\t$", (await tshark.communicate())[0].decode(), re.MULTILINE)

        await stop(plant.router)
        assert "fd" not in re.findall(r"^\w\w", await host.run(*ROUTES), re.MULTILINE)
        assert "fd" not in re.findall(r"^\w\w", await client.run(*ROUTES), re.MULTILINE)
        await asyncio.sleep(1.2)  # avahi keeps a withdrawn name for a second

        router, started = await host.start(*plant.command), time.monotonic()
        assert plant.address in await client.retry("getent", "ahostsv6", "plant-4.local")
        named = time.monotonic() - started
        await client.retry(*PING, plant.address)
        print(f"named after {named:.1f} s, and reached after {time.monotonic() - started:.1f} s")
        assert named < 10
        await stop(router)


async def beside_radvd_two_trunks_reach_each_other_and_share_groups(office):
    gateway, one, other, client = await asyncio.gather(
        *(office.machine(FORWARDING) for _ in range(3)), office.client("roof-5")
    )
    await office.start_radvd(gateway)
    plant, roof = await asyncio.gather(
        start_trunk(one, "lobac0", "plant"), start_trunk(other, "lobac0", "roof")
    )
    await wait_for_line(roof.process, "is roof-5.local, so our station is roof-5-2.local")
    names = {"plant-10": plant.addresses[10], "roof-5-2": roof.addresses[5]}
    for name, address in names.items():
        assert f"from {address}" in await client.retry(*PING, f"{name}.local")
    assert len(re.findall("^default", await client.run(*ROUTES), re.MULTILINE)) == 1
    assert re.findall(r"inet6 (\w+)", await client.run("ip", "address", "show", "eth0")) == [
        "2001",
        "fe80",
    ]
    assert float(await plant.evaluate(f"stations[4].ping({roof.addresses[5]!r}, timeout=9)")) > 0

    browser, listing = await asyncio.gather(browse_coap(client), client.run(*DISCOVER))
    assert sorted(re.findall(r"</station(\d+)>", listing)) == ["10", "10", "4", "4"]
    found = {(await wait_for_line(browser, "Added")).strip() for _ in range(4)}
    assert found == {
        f"Added {name}-{mac}._coap._udp.local. 5683 {trunk.addresses[mac]}"
        for name, trunk in (("plant", plant), ("roof", roof))
        for mac in (4, 10)
    }
    # The other trunk's servers answer too, and each just once.
    answers = await plant.evaluate("stations[5].ping_all('ff05::fd', timeout=3)")
    assert answers.count("EchoReply") >= 4
    assert [answers.count(roof.addresses[mac]) for mac in (4, 5, 10)] == [1, 0, 1]
    # No mDNS has crossed, though all these machines speak it.
    assert await plant.evaluate("stations[4].statistics().drops") == "{}"

    await plant.evaluate("stacks[4].aclose()")
    await wait_for_line(browser, "Removed plant-4.")


async def the_manuals_firewall_lets_in_only_coap_and_ping_from_one_machine(office):
    host, admin, guest = await asyncio.gather(
        office.machine(FORWARDING), office.client(), office.client()
    )
    # This host is the LAN's default router as well, which our advertisements must not undo.
    await office.start_radvd(host)
    trunk = await start_trunk(host, "lobac0", "plant")
    await asyncio.gather(*(each.retry(*PING, "plant-4.local") for each in (admin, guest)))
    await guest.retry(*ROUTES, until=r"(?m)^fd.* via ")
    assert "default via" in await guest.run(*ROUTES)

    (link,) = json.loads(await admin.run("ip", "-j", "address", "show", "eth0", "scope", "global"))
    trusted = next(each["local"] for each in link["addr_info"] if each)
    (rules,) = re.findall(r"```nft\n(.*?)```", (PROJECT / "docs/router.md").read_text(), re.DOTALL)
    await host.run("nft", rules.replace("2001:db8:1::10", trusted))

    uri = f"coap://[{trunk.addresses[4]}]"
    read = "coap-client-notls", "-B", 2, f"{uri}/.well-known/core"
    allowed, found, *refused = await asyncio.gather(
        admin.run(*read),
        admin.run(*DISCOVER),
        guest.run(*read),
        guest.run(*DISCOVER),
        guest.run(*PING, "plant-4.local", status=1),
        admin.run("coap-client-notls", "-B", 2, f"{uri}:9/"),
        trunk.evaluate(f"stations[5].ping({trusted!r})"),
    )
    assert "</station4>" in allowed
    assert found.count("</station") == 2
    assert not any("</station" in output for output in refused)
    assert refused[-1].startswith("TimeoutError")
    assert await trunk.evaluate("stations[4].statistics().drops['udp_no_socket']") == "0"
    await admin.retry(*PING, "plant-4.local")


async def it_follows_its_interface_and_its_prefix(office):
    host, client = await asyncio.gather(office.machine(FORWARDING), office.client())
    await host.run("ip", "link", "set", "eth0", "down")
    # Two routers on one host, which have by mistake the same name.
    first, second = await asyncio.gather(*(start_trunk(host, tun, "plant") for tun in "xy"))
    await host.run("ip", "link", "set", "eth0", "up")
    for number, machine in enumerate((host, client), 1):
        await machine.run("ip", "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
    answers = [await client.retry(*PING, f"{name}.local") for name in ("plant-4", "plant-4-2")]
    assert {re.search(r"from (\S+):", answer)[1] for answer in answers} == {
        first.addresses[4],
        second.addresses[4],
    }
    second.process.stdin.close()
    assert await second.process.wait() == 0

    await host.run("ip", "link", "delete", "eth0")
    await first.evaluate("router.renumber('fd00:b::/64')")
    await office.plug(host)
    await client.retry(*PING, "plant-10.local", until="from fd00:b:")
    assert await first.evaluate("border.address") == "fd00:b::1"

    await host.run("ip", "link", "delete", "x")
    assert "the uplink device is gone" in await first.evaluate("border.serve_forever()")
    assert "fd00:b::" not in await client.run(*ROUTES)


async def it_reports_each_outage_and_recovers(office):
    host, client = await asyncio.gather(office.machine(FORWARDING), office.client())
    long_name = "enx0123456789abcdef"
    await host.run(
        *("sh", "-ec"),
        "ip link set eth0 down; ip link set eth0 name lan0; ip link set lan0 up; "
        f"ip link property add dev lan0 altname eth0 altname {long_name}",
    )
    trunk = await start_trunk(host, "lobac0", "plant")  # on `eth0`, an alternative name

    async def problems_become(pattern):
        async with asyncio.timeout(20):
            while not re.search(pattern, await trunk.evaluate("router.problems")):
                await asyncio.sleep(0.2)

    find = "__import__('aiolobac.border.netlink').border.netlink.find_index"
    found = await trunk.evaluate(f"{find}('{long_name}') - {find}('lan0'), {find}('{long_name}0')")
    assert found == "(0, None)"
    await client.retry(*PING, "plant-4.local")
    tun_ipv6, forwarding = (
        "sysctl net.ipv6.conf.lobac0.disable_ipv6",
        "net.ipv6.conf.lan0.forwarding",
    )
    for fault, problem, cure in [
        ("ip link set lobac0 down", "'tun'.*lobac0 is down", "ip link set lobac0 up"),
        (f"{tun_ipv6}=1", "'tun'.*IPv6 disabled", f"{tun_ipv6}=0"),
        (f"sysctl {forwarding}=0", f"'lan'.* {forwarding}=1", f"sysctl {forwarding}=1"),
        ("ip link set lan0 down", "'lan'.*eth0 is down", "ip link set lan0 up"),
    ]:
        await host.run("sh", "-c", fault)
        await problems_become(problem)
        await host.run("sh", "-c", cure)
        await problems_become(r"^\[]$")
    for flush in "address", "route":
        await host.run("ip", "-6", flush, "flush", "dev", "lobac0")
        await host.retry(*PING, trunk.addresses[4])
    await client.retry(*PING, "plant-4.local")


async def test_the_library_in_four_offices(tmp_path):
    """At once, since each spends most of its time waiting for the protocols' timers."""

    async def visit(scenario):
        (directory := tmp_path / scenario.__name__).mkdir()
        async with open_office(directory) as office:
            await scenario(office)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(visit(beside_radvd_two_trunks_reach_each_other_and_share_groups))
        tasks.create_task(visit(the_manuals_firewall_lets_in_only_coap_and_ping_from_one_machine))
        tasks.create_task(visit(it_follows_its_interface_and_its_prefix))
        tasks.create_task(visit(it_reports_each_outage_and_recovers))


async def test_floods_from_the_lan_leave_the_ring_and_memory_alone(office, tmp_path):
    host, client, flooder = await asyncio.gather(
        office.machine(FORWARDING), office.client(), office.client()
    )
    async with open_plant(host, tmp_path) as plant:
        await asyncio.gather(*(each.retry(*PING, "plant-4.local") for each in (client, flooder)))
        flood = await flooder.start(sys.executable, "-c", FLOOD, plant.prefix.removesuffix("/64"))
        await wait_for_line(flood, "flooding")
        memory = processes.resident_megabytes(plant.router.pid)
        received, started = plant.node.statistics().packets_received, time.monotonic()
        pings, listing = await asyncio.gather(
            client.run("ping", "-n", "-c", 8, "-i", 0.4, "-W", 5, plant.address),
            client.run(*DISCOVER),
        )
        received = plant.node.statistics().packets_received - received
        elapsed = time.monotonic() - started
        grown = processes.resident_megabytes(plant.router.pid) - memory
        sent = int((await flood.communicate(b"stop"))[0])
        routes, report = await host.run(*ROUTES), plant.referee.report()
        output = await stop(plant.router)
    print(f"{sent} sent, {received} crossed in {elapsed:.1f} s; memory {grown:+.2f} MB")
    assert " 0% packet loss" in pings
    assert "</station4>" in listing
    assert received < 15 + 3 * elapsed < sent / 100
    assert grown < 3
    assert len(routes.splitlines()) < 70
    assert len(output.splitlines()) < 20
    assert not breaches(report, 1, 4)


async def test_what_is_missing_is_named_in_one_line(tmp_path):
    command = *AIOLOBAC, "router", tmp_path / "never-opened", "--mac", 1, "--tun", "x", "--lan"
    async with open_namespace() as linux:
        await linux.run("ip", "link", "add", "eth0", "type", "veth", "peer", "name", "eth1")
        await linux.run("sysctl", "-w", "net.ipv6.conf.eth1.disable_ipv6=1")
        unprivileged = "setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"
        absent, incapable, disabled = await asyncio.gather(
            linux.run(*command, "eth7", status=1),
            linux.run(*unprivileged, *command, "eth0", status=1),
            linux.run(*command, "eth1", status=1),
        )
    assert re.fullmatch(r"aiolobac: there is no network interface eth7; .*eth0.*\n", absent)
    assert incapable.endswith(": cannot advertise on eth0: this needs the capability CAP_NET_RAW\n")
    assert disabled == "aiolobac: cannot advertise on eth1: IPv6 is disabled there\n"
