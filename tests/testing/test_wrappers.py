"""Connectors that wrap a loopback bus, and what `check_transport` says of late ones."""

import asyncio

import pytest

from aiolobac import open_lobac
from aiolobac.link.transport import Connector
from aiolobac.testing import LoopbackBus, check_transport


class Delay(asyncio.Protocol):
    """Stands between a MAC and its port, so that neither sees the other."""

    def __init__(self, protocol, write_delay, read_delay):
        self.protocol, self.write_delay, self.read_delay = protocol, write_delay, read_delay

    def connection_made(self, transport):
        self.port = transport
        self.abort, self.get_write_buffer_size = transport.abort, transport.get_write_buffer_size
        self.protocol.connection_made(self)

    def write(self, data):
        self.later(self.write_delay, self.port.write, data)

    def data_received(self, data):
        self.later(self.read_delay, self.protocol.data_received, data)

    def connection_lost(self, exc):
        self.protocol.connection_lost(exc)

    def later(self, delay, call, data):
        if not delay:
            return call(data)
        self.calls = getattr(self, "calls", [])
        self.calls.append((call, data))  # timers that are due together run in any order
        asyncio.get_running_loop().call_later(
            delay, lambda: (each := self.calls.pop(0))[0](each[1])
        )
        return None


class Wrapper(Connector):
    def __init__(self, inner, write_delay=0, read_delay=0):
        self._inner, self._delays, self.ports = inner, (write_delay, read_delay), []

    async def connect(self, request, protocol):
        self.ports.append(port := Delay(protocol, *self._delays))
        await self._inner.connect(request, port)
        return port


@pytest.mark.lobac(baud=9600, skip_idle=True)
async def test_a_wrapped_bus_is_still_a_simulation(lobac_bus, lobac_node, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    router, wrapper = (
        await lobac_node(1, max_master=2, router="fd00:b::/64"),
        Wrapper(Wrapper(lobac_bus)),
    )
    async with open_lobac(wrapper, mac=2, max_master=2) as node:
        address = await node.wait_address()
        assert node.settings.baud == 9600
        wrapper.ports[0].abort()  # as an injected fault; the MAC opens the port again
        await asyncio.sleep(10)
        assert await router.ping(address) < 1
        lobac_bus.cut(2)
        with pytest.raises(TimeoutError):
            await router.ping(address)
    assert len(wrapper.ports) == 2
    assert list(tmp_path.iterdir()) == []


async def test_a_bus_that_its_wrapper_hides_still_keeps_the_time(lobac_bus, lobac_node):
    class Hiding(Connector):
        async def connect(self, request, protocol):
            return await lobac_bus.connect(request, protocol)

    other = await lobac_node(1, max_master=2)
    async with open_lobac(Hiding(), mac=2, max_master=2, isolation="inline", control=False) as node:
        await node.wait_joined()
        assert await node.ping(other.link_local) < 0.1


@pytest.mark.parametrize(
    ("delays", "rule"),
    [
        ((0.010, 0), "reach the line at once, but they were 9.7 ms late"),
        ((0.005, 0), "reach the line at once"),
        ((0, 0.010), "handed over at once"),
    ],
)
async def test_the_suite_refuses_a_late_transport(lobac_bus, delays, rule):
    with pytest.raises(AssertionError, match=rule):
        await check_transport(Wrapper(lobac_bus, *delays), lobac_bus)


@pytest.mark.usefixtures("lobac_bus")
@pytest.mark.parametrize(("baud", "latency"), [(9600, 0), (115200, 0.001), (38400, 0.016)])
async def test_the_suite_allows_for_the_wire_and_for_usb(baud, latency):
    bus = LoopbackBus(baud, latency=latency)
    await check_transport(Wrapper(bus), bus, baud=baud)


async def test_the_only_port_of_a_bus_can_be_lost_and_opened_again(lobac_bus):
    wrapper = Wrapper(lobac_bus)
    async with open_lobac(wrapper, mac=1, max_master=2) as node, asyncio.timeout(20):
        await node.wait_joined()
        wrapper.ports[0].abort()
        await asyncio.sleep(0.1)
        assert node.problems
        await node.wait_joined()


@pytest.mark.lobac(skip_idle=True)
async def test_time_is_not_skipped_for_a_station_whose_port_is_lost(lobac_bus, lobac_pair):
    wrapper = Wrapper(lobac_bus)
    async with open_lobac(wrapper, mac=0, max_master=2) as node:
        await node.wait_joined()
        wrapper.connect = lambda *_: asyncio.sleep(30)  # it stays away
        wrapper.ports[0].abort()
        await asyncio.sleep(10)
        message = await node.udp().sendto(b"late", (lobac_pair[0].link_local, 7), expires=5)
        await asyncio.sleep(6)
        assert message.outcome == "expired"
