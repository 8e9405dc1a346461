import asyncio
import dataclasses
import json
import pickle
import subprocess
import sys

import pytest

import aiolobac
from aiolobac import ClosedError, LinkEventKind, PortError, open_lobac
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.testing import LoopbackBus, LoopbackRadio, virtual_time
from tests.support.segment import link_local, now

TWO = link_local(2)


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, aiolobac; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [name for name in loaded if name.startswith(("aiolobac.", "pydantic"))] == []


def test_every_export_is_there():
    assert [getattr(aiolobac, name).__name__ for name in aiolobac.__all__] == aiolobac.__all__
    assert set(aiolobac.__all__) <= set(dir(aiolobac))
    assert not hasattr(aiolobac, "nonsense")


async def test_ping(segment, pair):
    assert await pair[0].ping(TWO, size=0) == pytest.approx(2 * segment.delay)
    await asyncio.gather(*(pair[0].ping(TWO, size=size) for size in (1, 1452, 4000, 65527)))
    with pytest.raises(TimeoutError, match="no reply from fe80::ff:fe00:9 in 2 s"):
        await pair[0].ping("fe80::ff:fe00:9")
    with pytest.raises(OSError, match="65527 octets at most"):
        await pair[0].ping(TWO, size=65528)
    with pytest.raises(ValueError, match="0 or more"):
        await pair[0].ping(TWO, size=-1)


async def test_the_statistics_count_a_datagram_its_fragments_and_its_error(pair):
    async with pair[0].udp() as sock:
        await sock.sendto(bytes(2000), (TWO, 9))
        with pytest.raises(ConnectionRefusedError):
            await sock.recvfrom()
    sender, receiver = (node.statistics() for node in pair)
    assert (sender.datagrams_sent, sender.packets_fragmented, sender.packets_sent) == (1, 1, 2)
    assert (receiver.packets_received, receiver.packets_reassembled) == (2, 1)
    assert (receiver.icmp_errors_sent, sender.icmp_errors_received) == (1, 1)


async def test_a_group_ping_collects_every_answer(segment, pair):
    await segment.node(3)
    replies = await pair[0].ping_all("ff02::1", size=8)
    assert {(reply.source, reply.size, reply.hop_limit) for reply in replies} == {
        (link_local(mac), 8, 64) for mac in (2, 3)
    }
    assert await pair[0].ping("ff02::1") < 0.1


async def test_statistics_are_an_immutable_snapshot(pair):
    before = pair[1].statistics()
    await pair[0].udp().sendto(b"", (TWO, 9))
    await asyncio.sleep(1)
    after = pair[1].statistics()
    assert (before.drops["udp_no_socket"], after.drops["udp_no_socket"]) == (0, 1)
    assert (after.packets_received, after.packets_sent, after.icmp_errors_sent) == (1, 1, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        after.packets_sent = 0
    with pytest.raises(TypeError):
        after.drops["udp_no_socket"] = 0
    assert json.loads(json.dumps(dataclasses.asdict(after)))["drops"] == {"udp_no_socket": 1}
    assert pickle.loads(pickle.dumps(after)) == after


async def test_every_subscriber_sees_every_event_until_the_node_closes(segment):
    async with open_lobac(segment, mac=1) as node:
        streams = node.events(), node.events()
        await node.wait_joined()
        segment.stations[1].report(LinkEventKind.TOKEN_LOST)
    for stream in streams:
        assert [event.kind async for event in stream] == ["joined", "token_lost"]


async def test_an_unread_event_stream_is_bounded(segment, owners):
    stream = owners[0].events()
    for _ in range(300):
        segment.stations[1].report(LinkEventKind.JOINED)
    assert stream.missed == 300 - 256
    await stream.aclose()
    assert [event async for event in stream] == []


async def waiters(segment, node):
    segment.stations[node.mac].report(LinkEventKind.PORT_LOST)
    sock = node.udp()
    for _ in range(32):
        sock.sendto_nowait(b"", (TWO, 7))
    calls = node.wait_joined(), node.wait_address(), node.ping(TWO, timeout=None)
    everyone = asyncio.gather(
        *calls, sock.recvfrom(), sock.sendto(b"", (TWO, 7)), return_exceptions=True
    )
    await asyncio.sleep(1)
    return everyone


async def test_a_dead_link_fails_every_waiter_with_its_cause(segment, owners):
    node = owners[0]
    everyone, sock, events = await waiters(segment, node), node.udp(), node.events()
    segment.stations[1].fail(PortError("unplugged"))
    assert [(type(error), str(error)) for error in await everyone] == [(PortError, "unplugged")] * 5
    for stream in sock, events:
        with pytest.raises(PortError):
            await anext(stream)
    with pytest.raises(PortError):
        node.udp()
    assert node.statistics().drops["closed_unsent"] == 32 + 2


async def test_closing_waits_no_longer_than_linger_and_fails_every_waiter(segment):
    async with open_lobac(segment, mac=1, linger=7) as node:
        await node.wait_joined()
        everyone, start = await waiters(segment, node), now()
    assert now() - start == pytest.approx(7)
    assert [type(error) for error in await everyone] == [ClosedError] * 5
    with pytest.raises(ClosedError):
        await node.ping(TWO)


async def test_an_exception_lingers_but_cancellation_does_not(segment):
    async def run(ending):
        async with open_lobac(segment, mac=1) as node:
            await node.udp().sendto(b"", (TWO, 7))
            raise ending

    for ending, delivered in (asyncio.CancelledError, 0), (KeyError, 1):
        with pytest.raises(ending):
            await asyncio.create_task(run(ending))
        assert len(segment.sent(UdpMessage)) == delivered


async def test_cancellation_at_any_moment_leaves_no_task_and_no_timer():
    async def life(bus):
        async with (
            open_lobac(bus, mac=0, max_master=1, router="fd00:b::/64") as router,
            open_lobac(bus, mac=1, max_master=1) as host,
        ):
            await host.wait_address()
            await host.udp().sendto(bytes(2000), (router.addresses[1], 7))

    loop = asyncio.get_running_loop()
    with virtual_time():
        moments = [(0, turns) for turns in range(12)] + [(n / 25, 0) for n in range(10, 40)]
        outcomes = set()
        for seconds, turns in moments:
            task = asyncio.create_task(life(LoopbackBus()))
            await asyncio.sleep(seconds)
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            outcomes.add("cancelled" if task.cancelled() else task.result())
            assert asyncio.all_tasks() == {asyncio.current_task()}
            assert all(timer.cancelled() for timer in loop._scheduled)
        assert outcomes == {"cancelled", None}


SEEDED_RUN = """
import asyncio, hashlib
from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time

async def main():
    bus, digest = LoopbackBus(seed=5), hashlib.sha256()
    with virtual_time(), bus.tap(lambda time, frame: digest.update(repr((time, frame)).encode())):
        async with (
            open_lobac(bus, mac=0, max_master=2, router="fd00:b::/64"),
            open_lobac(bus, mac=1, max_master=2, temporary_addresses=True) as one,
            open_lobac(bus, mac=2, max_master=2, addresses="fd00:b::7 fd00:b::8") as two,
        ):
            await asyncio.sleep(2)
            await one.ping(two.addresses[1], size=2000)
    print(digest.hexdigest())

asyncio.run(main())
"""


def test_the_same_seed_gives_the_same_run_and_stores_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    runs = set()
    for hash_seed in "12":
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        runs.add(subprocess.check_output([sys.executable, "-c", SEEDED_RUN]))
    assert len(runs) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("short", [True, False])
async def test_the_same_stack_runs_on_ieee_802154(short):
    radio = LoopbackRadio()

    def join(number, **settings):
        return open_lobac(radio, short_address=number if short else None, **settings)

    with virtual_time():
        async with join(1, router="fd00:b::/64"), join(2, iid="mac") as one:
            address = await one.wait_address()
            async with join(3, addresses=[address]) as two:
                assert await two.wait_address() != address
                await asyncio.sleep(5)
                assert address not in two.addresses
                await two.ping(address, size=3000)
                assert (two.mac, two.mtu, two.statistics().ring) == (None, 1280, None)
