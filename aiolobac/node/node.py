"""One station's IPv6 as a program sees it, and `open_lobac`, which runs its whole life."""

from __future__ import annotations

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from ipaddress import IPv6Address, IPv6Network
from random import Random, SystemRandom
from types import MappingProxyType
from typing import TYPE_CHECKING, TypeVar, Unpack

from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import SettingsError
from aiolobac.ipv6.parameters import Parameters, RouterParameters
from aiolobac.ipv6.router.role import Router
from aiolobac.ipv6.stack import Stack
from aiolobac.link.registry import Port, resolve_port
from aiolobac.link.simulation import Simulation
from aiolobac.link.transport import Connector
from aiolobac.lowpan.context import Context, ContextTable
from aiolobac.mstp.profile import MstpProfile
from aiolobac.node.datagram_transport import NodeDatagramTransport
from aiolobac.node.driver import Driver
from aiolobac.node.endpoint import ErrorHandler, UdpSocket
from aiolobac.node.event_stream import EventStream
from aiolobac.node.links import create_link
from aiolobac.node.ping import EchoReply, Pinger
from aiolobac.node.records import (
    DefaultRouter,
    Neighbor,
    Statistics,
    neighbors_of,
    routers_of,
    statistics_of,
)
from aiolobac.node.sockaddr import Address, Host, pack_host
from aiolobac.node.uplink import Uplink
from aiolobac.settings.keywords import Keywords
from aiolobac.settings.model import RouterSettings, Settings
from aiolobac.settings.secret import KEY_SIZE, SecretFile

if TYPE_CHECKING:
    from aiolobac.link.mstp.frame_endpoint import FrameEndpoint

_P = TypeVar("_P", bound=asyncio.BaseProtocol)


class Node:
    """What `open_lobac` gives. It belongs to the event loop that opened it."""

    def __init__(self, driver: Driver, settings: Settings, contexts: ContextTable) -> None:
        self._driver, self._settings, self._contexts = driver, settings, contexts
        self._link, self._pinger = driver.link, Pinger(driver)

    def __repr__(self) -> str:
        return f"<Node {self.link_local}{' closed' if self._driver.failure else ''}>"

    # Who and where we are

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def mac(self) -> int | None:
        """Our MS/TP address, as given or as found. None on another link."""
        profile = self._link.profile
        return profile.mac if isinstance(profile, MstpProfile) else None

    @property
    def link_local(self) -> IPv6Address:
        return IPv6Address(self._driver.stack.interface.addresses.link_local)

    @property
    def addresses(self) -> tuple[IPv6Address, ...]:
        """All usable addresses: the link-local one, the preferred ones, the deprecated ones."""
        return tuple(IPv6Address(own.address) for own in self._stack.interface.addresses.usable())

    @property
    def mtu(self) -> int:
        """The largest IPv6 packet that leaves whole. A router may have lowered it."""
        return self._driver.stack.interface.mtu

    @property
    def round_trip(self) -> float:
        """A generous estimate, in seconds, for a short request and its answer just now."""
        return self._link.round_trip

    @property
    def octets_per_second(self) -> float:
        """The raw rate of the medium."""
        return self._link.octets_per_second

    async def wait_joined(self) -> None:
        """Wait until we may send. What is sent earlier waits in the queue."""
        await self._driver.wait_until(lambda: self._link.joined)

    async def wait_address(self) -> IPv6Address:
        """The first usable address beyond link-local, once there is one."""
        table = self._driver.stack.interface.addresses
        await self._driver.wait_until(lambda: table.usable()[1:])
        return IPv6Address(table.usable()[1].address)

    # Traffic

    def udp(
        self, port: int = 0, *, host: Host = "::", on_error: ErrorHandler | None = None
    ) -> UdpSocket:
        """Bind a UDP socket, by default to a free port on all our addresses.

        With `on_error`, a datagram that does not arrive is reported by a call of
        `on_error(error, remote_address)`, and not raised by the next receive.
        """
        return UdpSocket(self._driver, (host, port), self._settings.receive_queue, on_error)

    async def create_datagram_endpoint(
        self,
        protocol_factory: Callable[[], _P],
        local_addr: Address | None = None,
        remote_addr: Address | None = None,
        *,
        family: int = 0,
        proto: int = 0,
        flags: int = 0,
        reuse_port: bool | None = None,
        allow_broadcast: bool | None = None,
    ) -> tuple[asyncio.DatagramTransport, _P]:
        """The event loop's method of this name, on this node."""
        if family not in (socket.AF_UNSPEC, socket.AF_INET6) or proto not in (
            0,
            socket.IPPROTO_UDP,
        ):
            raise ValueError("a node speaks only UDP over IPv6")
        if reuse_port:
            raise ValueError("reuse_port is not supported: a port has one socket")
        transport = NodeDatagramTransport(
            self._driver, local_addr or ("::", 0), remote_addr, self._settings.receive_queue
        )
        try:
            protocol = protocol_factory()
            transport.set_protocol(protocol)
            protocol.connection_made(transport)
        except BaseException:
            transport.abort()
            raise
        return transport, protocol

    async def ping(self, destination: Host, *, size: int = 56, timeout: float | None = 2) -> float:
        """Seconds until the first reply. Raises `TimeoutError`, or the network's `OSError`."""
        replies = await self._pinger.ping(pack_host(destination), size, timeout, first_only=True)
        if not replies:
            raise TimeoutError(f"no reply from {destination} in {timeout:g} s")
        return replies[0].seconds

    async def ping_all(
        self, destination: Host, *, size: int = 56, timeout: float = 2
    ) -> list[EchoReply]:
        """The replies to one ping: a group's until `timeout`, or a single node's as it comes."""
        return await self._pinger.ping(pack_host(destination), size, timeout, first_only=False)

    def frames(self, *frame_types: int) -> FrameEndpoint:
        """An endpoint for MS/TP frames of these types, beside IPv6 on the same port."""
        self._driver.check()
        return self._link.open_frames(frame_types)

    # Routers only

    def renumber(self, prefix: str | IPv6Network) -> None:
        """Move the link to another /64. The old one is deprecated, and works for two hours."""
        router = self._router("renumber")
        checked = Settings.parse({"router": {"prefix": prefix}}).router
        assert checked is not None
        router.renumber(checked.prefix)
        self._driver.flush()

    def open_uplink(
        self, receive: Callable[[bytes], object], *, addresses: Iterable[Host] = ()
    ) -> Uplink:
        """Give the router a default route: the loop calls `receive` with each packet for it.

        `addresses` are those under the link's own prefix that lie beyond the uplink.
        """
        return Uplink(self._driver, self._router("have an uplink").registry, receive, addresses)

    # Looking inside

    def events(self) -> EventStream:
        """The link's events from now on, for `async for`."""
        return EventStream(self._driver)

    def statistics(self) -> Statistics:
        return statistics_of(self._stack, self._link.statistics())

    @property
    def neighbors(self) -> tuple[Neighbor, ...]:
        """The neighbour cache and, at a router, the registry."""
        return neighbors_of(self._stack)

    @property
    def routers(self) -> tuple[DefaultRouter, ...]:
        return routers_of(self._stack)

    @property
    def contexts(self) -> Mapping[int, Context]:
        """The compression contexts in force, by identifier."""
        return MappingProxyType(dict(sorted(self._contexts.items())))

    @property
    def _drops(self) -> DropCounter:
        """Where this package's adapters count their own drops, for `statistics`."""
        return self._driver.stack.interface.drops

    @property
    def _stack(self) -> Stack:
        """The stack, with its clock brought up to the present."""
        if self._driver.failure is None:
            self._driver.stack.advance(self._driver.loop.time())
            self._driver.flush()
        return self._driver.stack

    def _router(self, purpose: str) -> Router:
        self._driver.check()
        if not isinstance(role := self._stack.role, Router):
            raise SettingsError(f"only a router can {purpose}; open the node with router=PREFIX")
        return role


def open_lobac(port: Port, **settings: Unpack[Keywords]) -> AbstractAsyncContextManager[Node]:
    """Join the link at `port`, for the length of an `async with` block.

    `port` is a device path, a URL whose scheme names a transport, or a medium such as
    `aiolobac.testing.LoopbackBus`. The keywords are the fields of `Settings`.

    Leaving the block waits up to `linger` seconds for queued packets, unless it is cancelled.
    """
    checked = Settings.parse(settings)
    connector, url = resolve_port(port)
    checked.check_link(connector.link)
    return _run_node(connector, url, checked)


@asynccontextmanager
async def _run_node(connector: Connector, url: str, settings: Settings) -> AsyncIterator[Node]:
    simulated = isinstance(connector, Simulation)
    rng = connector.new_random() if isinstance(connector, Simulation) else SystemRandom()
    parameters = _parameters(settings, rng, simulated)
    contexts = ContextTable(settings.contexts)
    link = create_link(connector, url, settings, contexts, rng)
    driver = Driver(link)
    try:
        await link.open(driver)
        # No `await` from here to the caller, so that `Node.events` can see the very first event.
        driver.start(Stack(link, contexts, parameters, rng, driver.loop.time()))
        try:
            yield Node(driver, settings, contexts)
        except Exception:
            await _linger(driver, settings.linger)
            raise
        else:
            await _linger(driver, settings.linger)
        finally:
            driver.close()
    finally:
        await link.aclose()
    await asyncio.sleep(0)  # so that each protocol's `connection_lost` has run by now


async def _linger(driver: Driver, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await driver.leave()


def _parameters(settings: Settings, rng: Random, simulated: bool) -> Parameters:
    return Parameters(
        secret=_secret(settings, rng, simulated),
        send_queue=settings.send_queue,
        router_discovery=settings.router_discovery,
        autoconf=settings.autoconf,
        mac_derived=settings.iid == "mac",
        temporary=settings.temporary_addresses,
        static_addresses=tuple(address.packed for address in settings.addresses),
        ghc=settings.ghc,
        router=_router_parameters(settings.router, rng, simulated) if settings.router else None,
    )


def _router_parameters(settings: RouterSettings, rng: Random, simulated: bool) -> RouterParameters:
    return RouterParameters(
        prefix=settings.prefix,
        # RFC 6775 wants the version to rise across restarts. The time does, with nothing stored.
        version=rng.getrandbits(31) if simulated else int(time.time()) % (1 << 32),
        max_registrations=settings.max_registrations,
        redirects=settings.redirects,
    )


def _secret(settings: Settings, rng: Random, simulated: bool) -> Callable[[], bytes]:
    if settings.secret is not None:
        return settings.secret.get_secret_value
    if not simulated:
        return SecretFile(settings.secret_file).key
    # A simulation stores nothing, and reads only a file that it is told to.
    stored = SecretFile(settings.secret_file).stored if settings.secret_file else None
    key = stored or rng.randbytes(KEY_SIZE)
    return lambda: key
