"""The queue as a program meets it, on slow and full trunks."""

import asyncio
from contextlib import suppress

import pytest

from aiolobac import ClosedError, LinkEventKind, open_lobac
from aiolobac.testing import LoopbackRadio
from tests.support.segment import udp_packet
from tests.support.stations import now
from tests.support.traffic import FULL, in_background, open_ring, upload

slow = pytest.mark.lobac(baud=9600)


async def arrived(sock, quiet=5):
    found = []
    with suppress(TimeoutError):
        while True:
            found.append((await asyncio.wait_for(sock.recvfrom(), quiet))[0])
    return found


async def break_transmitter(bus, node):
    events = node.events()
    bus.mute(node.mac)
    async with asyncio.timeout(10):
        while (await anext(events)).kind is not LinkEventKind.TOKEN_LOST:
            pass


@pytest.mark.parametrize("outward", [True, False])
@pytest.mark.parametrize(
    ("count", "limit"),
    [
        pytest.param(8, 1.5, marks=pytest.mark.lobac(baud=38400)),
        pytest.param(32, 3, marks=slow),
    ],
)
async def test_a_ping_beside_an_upload_waits_one_turn(lobac_bus, count, limit, outward):
    async with open_ring(lobac_bus, count) as nodes, in_background(upload(nodes[1], nodes[5])):
        asker, asked = (nodes[1], nodes[3]) if outward else (nodes[3], nodes[1])
        for step in range(2):
            await asyncio.sleep(1 + step / 7)
            start = now()
            await asker.ping(asked.link_local)
            assert now() - start < limit
        assert nodes[1].statistics().queue_delay.max > 1


@pytest.mark.lobac(baud=38400)
async def test_a_ping_has_one_turn_among_those_who_flood(lobac_bus):
    async with open_ring(lobac_bus, 7) as (victim, *flooders, sixth):

        async def flood(node):
            while True:
                with suppress(TimeoutError):
                    await node.ping(victim.link_local, timeout=0.01)

        replies = []
        async with in_background(*(flood(node) for node in flooders for _ in range(3))):
            await asyncio.sleep(20)
            with lobac_bus.tap(lambda _, f: f.data and f.source == 0 and replies.append(f)):
                await sixth.ping(victim.link_local, timeout=5)
        assert len(replies) <= 6 + 1  # and one while the request waited for its own turn
        assert victim.statistics().drops["icmp_congested"] > 100


@slow
async def test_many_pings_at_once_use_no_time_up_in_our_own_queue(lobac_bus):
    async with open_ring(lobac_bus, 8) as nodes:
        times = await asyncio.gather(*(nodes[0].ping(nodes[4].link_local) for _ in range(40)))
    assert max(times) > 4 * 2


async def test_a_first_ping_says_that_there_is_no_ring_yet(lobac_node, frames):
    node, _ = await lobac_node(1), await lobac_node(2)
    with pytest.raises(TimeoutError, match=r"not sent in 0.5 s: .* not joined the ring yet"):
        await node.ping("fe80::ff:fe00:2", timeout=0.5)
    assert now() == pytest.approx(0.5, abs=0.01)
    assert await node.ping_all("ff02::1", timeout=0.1) == []
    assert node.statistics().drops == {"send_expired": 2}


@pytest.mark.lobac(baud=19200)
async def test_what_was_given_up_during_an_outage_never_leaves(lobac_bus):
    async with open_ring(lobac_bus, 3) as (peer, node, _):
        inlet, sock, raw = peer.udp(7), node.udp(), node.frames(200)
        await break_transmitter(lobac_bus, node)
        start = now()
        with pytest.raises(TimeoutError, match=r"not sent in 2 s: .*(token|transmit)"):
            await node.ping(peer.link_local)
        assert now() - start == pytest.approx(2, abs=0.01)
        for host in peer.link_local, "fe80::1234":  # the second waits for its address
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(node.ping(host, timeout=None), 1)
        await sock.sendto(b"stale", (peer.link_local, 7), expires=5)
        await sock.sendto(b"patient", (peer.link_local, 7))
        await raw.send(200, 0, b"stale", expires=5)
        await asyncio.sleep(20)
        assert node.statistics().drops["send_expired"] == 3
        assert node.statistics().drops["send_withdrawn"] == 2
        lobac_bus.restore()
        await sock.drain()
        assert await arrived(inlet) == [b"patient"]
        assert peer.statistics().frames_sent == peer.statistics().drops["mstp_unwanted_type"] == 0


@slow
async def test_a_stopped_mac_counts_the_time_as_an_outage(lobac_bus, frames):
    async with open_ring(lobac_bus, 3) as (peer, node, _):
        lobac_bus.stall(1, 30)
        with pytest.raises(TimeoutError, match="not sent"):
            await node.ping(peer.link_local)
        await asyncio.sleep(40)
    assert frames == []


async def test_a_ping_for_an_address_that_nobody_has_says_so(lobac_pair):
    with pytest.raises(TimeoutError, match="not sent in 2 s: nobody has answered for its address"):
        await lobac_pair[0].ping("fe80::1234")


@slow
async def test_replies_and_forwarded_packets_expire_in_an_outage(lobac_bus, lobac_node):
    router = await lobac_node(0, max_master=2, router="fd00:b::/64")
    host, _ = await lobac_node(1, max_master=2), await lobac_node(2, max_master=2)
    address, inlet = await host.wait_address(), host.udp(7)
    await break_transmitter(lobac_bus, router)
    router.open_uplink(lambda packet: None).send(udp_packet("2001:db8::1", address).encode())
    assert await host.ping_all(router.link_local) == []
    await asyncio.sleep(20)
    lobac_bus.restore()
    await router.wait_joined()
    assert await arrived(inlet) == []
    drops = router.statistics().drops
    assert (drops["uplink_expired"], drops["icmp_expired"]) == (1, 1)


@slow
async def test_a_replaced_value_is_fresh_beside_an_upload(lobac_bus):
    async with open_ring(lobac_bus, 8) as nodes, in_background(upload(nodes[5], nodes[6])):
        sock, inlet = nodes[1].udp(), nodes[2].udp(7)

        async def measure():
            while True:
                await sock.sendto(str(now()).encode(), (nodes[2].link_local, 7), replace="value")
                await asyncio.sleep(0.1)

        async with in_background(measure()):
            for _ in range(8):
                taken = float((await inlet.recvfrom())[0])
                assert now() - taken < 0.2


@pytest.fixture(params=["mstp", "ieee802154"])
async def either_link(request, lobac_bus):
    if request.param == "mstp":
        async with open_ring(lobac_bus, 2, send_queue=4) as nodes:
            yield nodes
        return
    radio, settings = LoopbackRadio(), {"router_discovery": False, "send_queue": 4}
    async with (
        open_lobac(radio, short_address=1, **settings) as first,
        open_lobac(radio, short_address=2, **settings) as second,
    ):
        yield first, second


async def test_the_terms_hold_on_either_link_also_for_senders_that_wait(either_link):
    node, peer = either_link
    sock, inlet, to = node.udp(), peer.udp(7), (peer.link_local, 7)
    for data in FULL[:1200], b"old":
        sock.sendto_nowait(data, to, replace=len(data))
    sock.sendto_nowait(b"late", to, expires=0.01)
    sock.sendto_nowait(b"plain", to)
    sock.sendto_nowait(b"new", to, replace=3)  # it needs no room of its own
    with pytest.raises(BlockingIOError):
        sock.sendto_nowait(b"no room", to, replace="other")
    await asyncio.gather(
        sock.sendto(b"waits in vain", to, expires=0.001),
        sock.sendto(b"first", to, replace="k"),
        sock.sendto(b"last", to),
        sock.sendto(b"second", to, replace="k"),
    )
    await sock.drain()
    assert node.statistics().backlog == 0
    assert await arrived(inlet, 0.01) == [FULL[:1200], b"new", b"plain", b"second", b"last"]
    assert node.statistics().drops == {"send_expired": 2, "send_replaced": 2}


async def test_a_key_belongs_to_one_socket_and_one_address(lobac_pair):
    node, peer = lobac_pair
    inlets, first, second = (peer.udp(7), peer.udp(8)), node.udp(), node.udp()
    for sock, port in (first, 7), (second, 7), (first, 8):
        sock.sendto_nowait(b"", (peer.link_local, port), replace=0)
    assert [len(await arrived(inlet, 0.1)) for inlet in inlets] == [2, 1]


@slow
async def test_drain_waits_for_its_own_socket_alone_and_for_the_last_octet(lobac_bus, frames):
    async with open_ring(lobac_bus, 3) as nodes, in_background(upload(nodes[0], nodes[1])):
        sock = nodes[0].udp()
        await sock.drain()
        await sock.sendto(bytes(2000), (nodes[2].link_local, 7))
        await sock.drain()
        ends = [time for time, frame in frames if frame.destination == 2]
        assert (len(ends), ends[-1]) == (2, pytest.approx(now(), abs=0.005))


async def test_drain_fails_if_the_node_ends_first(lobac_bus):
    async with open_lobac(lobac_bus, mac=1, linger=0) as node:
        sock = node.udp()
        await sock.sendto(b"", ("fe80::ff:fe00:2", 7))
        draining = asyncio.create_task(sock.drain())
    with pytest.raises(ClosedError):
        await draining


@pytest.mark.parametrize(
    ("terms", "error", "text"),
    [
        ({"expires": -1}, ValueError, "0 or more"),
        ({"expires": float("nan")}, ValueError, "0 or more"),
        ({"expires": "5"}, TypeError, "seconds"),
        ({"replace": []}, TypeError, "a key such as"),
        ({"replace": ([],)}, TypeError, "a key such as"),
    ],
)
async def test_wrong_terms_are_refused(lobac_pair, terms, error, text):
    with pytest.raises(error, match=text):
        await lobac_pair[0].udp().sendto(b"", ("fe80::ff:fe00:2", 7), **terms)
    with pytest.raises(error, match=text):
        await lobac_pair[0].frames(200).send(200, 2, b"data", **terms)


@slow
async def test_other_stations_are_reported_as_they_come_and_go(lobac_bus):
    async with open_ring(lobac_bus, 4) as nodes:
        await asyncio.sleep(3)
        seen = []

        async def listen():
            async for event in nodes[0].events():
                if event.kind in (LinkEventKind.STATION_JOINED, LinkEventKind.STATION_LEFT):
                    seen.append(str(event))

        async with in_background(listen()):
            lobac_bus.mute(2)
            await asyncio.sleep(4)
            lobac_bus.restore()
            await asyncio.sleep(8)
    assert seen == ["station 2 left the ring", "station 2 joined the ring"]


@pytest.mark.parametrize("baud", [{}, {"baud": "auto"}])
@slow
async def test_the_settings_show_the_rate_in_force(lobac_pair, lobac_node, baud):
    assert (await lobac_node(0, **baud)).settings.baud == 9600
