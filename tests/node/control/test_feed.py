"""Watching frames through a node."""

import asyncio
from contextlib import asynccontextmanager
from ipaddress import IPv6Network

import pytest

from aiolobac import LinkEventKind, open_lobac
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.node.control import feed, server
from aiolobac.node.control.client import NodeListener, find_node
from aiolobac.node.control.protocol import ControlError
from tests.node.control.conftest import request


@asynccontextmanager
async def delivering(listener):
    heard = []
    task = asyncio.create_task(listener.deliver(lambda _, frame: heard.append(frame)))
    yield heard
    assert not task.done()
    task.cancel()
    await asyncio.wait([task])


async def test_a_watcher_hears_what_is_on_the_wire(lobac_bus, running, router, host):
    listener, sent = NodeListener(running), []
    async with listener.opened(), delivering(listener) as heard:
        await asyncio.sleep(0.1)
        with lobac_bus.tap(lambda _, frame: sent.append(frame)):
            await router.ping(host.addresses[1], size=600)
        await asyncio.sleep(0.2)
    assert [frame.source for frame in sent if frame.data] == [1, 2]
    assert any(heard[start : start + len(sent)] == sent for start in range(len(heard)))
    assert (listener.lost, listener.contexts) == (0, {0: IPv6Network("fd00:b::/64")})


async def test_a_watcher_hears_of_damage_and_noise(lobac_bus, running):
    listener = NodeListener(running)
    async with listener.opened(), delivering(listener) as heard:
        for _ in range(10):  # some collide with a token
            lobac_bus.inject(b"noise" + bytes.fromhex("55ff0010050000ee"))
            await asyncio.sleep(0.21)
    assert "mstp_bad_header_crc" in {f.reason for f in heard if isinstance(f, InvalidFrame)}
    assert listener.noise >= 5


@pytest.mark.realtime
async def test_a_watcher_outlasts_a_lost_port_and_is_told_of_the_gap(pty):
    async with open_lobac(pty.path, mac=1, max_master=1) as node:
        events, listener = node.events(), NodeListener(await find_node(pty.path))
        async with listener.opened(), delivering(listener) as heard, asyncio.timeout(30):
            while not heard:
                await asyncio.sleep(0.05)
            pty.unplug()
            while (await anext(events)).kind is not LinkEventKind.PORT_LOST:
                pass
            status = await listener.node.status()
            assert (status["healthy"], listener.gaps) == (False, 0)
            assert "port" in status["outage"]
            pty.plug()
            while not listener.gaps:
                await asyncio.sleep(0.05)


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(feed, "MAX_UNSENT", 8000)


async def test_a_slow_watcher_is_told_how_many_it_lost(lobac_bus, running, router, little_room):
    listener, sent = NodeListener(running), []
    async with listener.opened():
        with lobac_bus.tap(lambda _, frame: sent.append(frame)):
            while router.statistics().drops["control_frame_lost"] < 100:
                await asyncio.sleep(1)
            async with delivering(listener) as heard:
                await asyncio.sleep(1)
    assert listener.lost == router.statistics().drops["control_frame_lost"]
    assert 0 <= len(sent) - len(heard) - listener.lost < 50  # the last batch is under way
    assert router.statistics().ring.tokens_lost == 0


async def test_only_a_stalled_watcher_gives_way(running, router, connect, little_room):
    for _ in range(server.MAX_WATCHERS):
        connect(request("watch"))
    await asyncio.sleep(0.1)
    with pytest.raises(ControlError, match="8 are watching already"):
        async with NodeListener(running).opened():
            pass
    while not router.statistics().drops["control_frame_lost"]:
        await asyncio.sleep(1)
    async with NodeListener(running).opened():
        assert router.statistics().drops["control_too_many_clients"] == 2
