"""One station's IPv6 as a program sees it."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv6Address, IPv6Network
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from aiolobac.base.errors import NotSent, SettingsError
from aiolobac.base.events import Problem
from aiolobac.ipv6.router.role import Router
from aiolobac.ipv6.stack import Stack
from aiolobac.lowpan.context import Context, ContextTable
from aiolobac.mstp.profile import MstpProfile
from aiolobac.node.backend import Backend
from aiolobac.node.datagram_transport import NodeDatagramTransport
from aiolobac.node.driver import Driver
from aiolobac.node.endpoint import ErrorHandler, UdpSocket
from aiolobac.node.event_stream import EventStream
from aiolobac.node.ping import EchoReply, Ping, Pinger
from aiolobac.node.records import (
    DefaultRouter,
    Neighbor,
    Statistics,
    neighbors_of,
    routers_of,
    statistics_of,
)
from aiolobac.node.sockaddr import Host, pack_host, resolve
from aiolobac.node.uplink import Uplink
from aiolobac.settings.model import Settings

if TYPE_CHECKING:
    from aiolobac.link.mstp.frame_endpoint import FrameEndpoint

_P = TypeVar("_P", bound=asyncio.BaseProtocol)


class Node:
    """What `open_lobac` and `attach` give. It belongs to the event loop that opened it."""

    def __init__(self, driver: Driver, settings: Settings, contexts: ContextTable) -> None:
        self._driver, self._settings, self._contexts = driver, settings, contexts
        self._backend: Backend = driver
        self._link, self._pinger = driver.link, Pinger(driver)
        self._ping: Ping = self._pinger.ping
        if self.mac is not None and (baud := round(10 * self.octets_per_second)) != settings.baud:
            self._settings = settings.model_copy(update={"baud": baud})

    def __repr__(self) -> str:
        return f"<Node {self.link_local}{' closed' if self._backend.failure else ''}>"

    # Who and where we are

    @property
    def settings(self) -> Settings:
        """As given, but `baud` is the rate in force, also if it was found or is a bus's own."""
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

    async def serve_forever(self) -> NoReturn:
        """Wait until the node ends, and raise the reason: a `LinkError`, or `ClosedError`."""
        while True:
            self._backend.check()
            await self._backend.health.changed.wait()

    # Traffic

    def udp(
        self, port: int = 0, *, host: Host = "::", on_error: ErrorHandler | None = None
    ) -> UdpSocket:
        """Bind a UDP socket, by default to a free port on all our addresses.

        With `on_error`, a datagram that does not arrive is reported by a call of
        `on_error(error, remote_address)`, and not raised by the next receive.
        """
        return UdpSocket(self._backend, (host, port), self._settings.receive_queue, on_error)

    async def create_datagram_endpoint(
        self,
        protocol_factory: Callable[[], _P],
        local_addr: tuple[Any, ...] | None = None,
        remote_addr: tuple[Any, ...] | None = None,
        *,
        family: int = 0,
        proto: int = 0,
        flags: int = 0,
        reuse_port: bool | None = None,
        allow_broadcast: bool | None = None,
        sock: socket.socket | None = None,
    ) -> tuple[asyncio.DatagramTransport, _P]:
        """The event loop's method of this name, on this node."""
        is_ipv6 = family in (socket.AF_UNSPEC, socket.AF_INET6)
        if not is_ipv6 or proto not in (0, socket.IPPROTO_UDP):
            raise ValueError("a node speaks only UDP over IPv6")
        if reuse_port:
            raise ValueError("reuse_port is not supported: a port has one socket")
        if sock is not None:
            raise ValueError("sock is not supported: a node has no kernel socket")
        local = resolve(local_addr, flags) if local_addr else ("::", 0)
        remote = resolve(remote_addr, flags) if remote_addr else None
        transport = NodeDatagramTransport(
            self._backend, local, remote, self._settings.receive_queue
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
        """Seconds until the first reply. Raises `TimeoutError`, or the network's `OSError`.

        `timeout` runs from when the request has left. If we are out of the ring for that long,
        it never leaves, and the error says why.
        """
        replies = await self._ping(pack_host(destination), size, timeout, first_only=True)
        if not replies:
            raise TimeoutError(f"no reply from {destination} in {timeout:g} s")
        return replies[0].seconds

    async def ping_all(
        self, destination: Host, *, size: int = 56, timeout: float = 2
    ) -> list[EchoReply]:
        """The replies to one ping: a group's until `timeout`, or a single node's as it comes."""
        try:
            return await self._ping(pack_host(destination), size, timeout, first_only=False)
        except NotSent:
            return []

    def frames(self, *frame_types: int, client_only: bool = False) -> FrameEndpoint:
        """An endpoint for MS/TP frames of these types, beside IPv6 on the same port.

        Each type can have one endpoint. BACnet's types can have more that are `client_only`. Such
        an endpoint may send only requests, and gets only its own answers and announcements.
        """
        self._driver.check()
        from aiolobac.link.mstp.link import MstpLink

        if not isinstance(self._link, MstpLink):
            raise SettingsError("raw frames need an MS/TP link")
        return self._link.open_frames(frame_types, client_only)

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

    @property
    def problems(self) -> list[Problem]:
        """What does not work now, part by part. It is empty when all is well."""
        return self._link.health.problems

    def events(self) -> EventStream:
        """The link's events from now on, for `async for`."""
        return EventStream(self._backend)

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
