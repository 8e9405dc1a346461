"""Lets a library that knows only the event loop's UDP reach the trunk too."""

import asyncio
import errno
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ipaddress import IPv6Address, IPv6Network
from typing import Any

from aiolobac.node.node import Node

_LINK_SCOPE = 2


@contextmanager
def route_udp(node: Node, *networks: str | IPv6Network) -> Iterator[None]:
    """Inside this block, the running loop's `create_datagram_endpoint` also uses `node`.

    The node gets the datagrams for the trunk's addresses: the /64 of each of its own addresses,
    link-local addresses and groups that have no `%zone`, and `networks`. The host gets all others,
    as before. An endpoint keeps its routes after the block has ended.
    """
    loop: Any = asyncio.get_running_loop()
    routes = _Routes(node, [IPv6Network(each) for each in networks], loop)
    loop.create_datagram_endpoint = routes
    try:
        yield
    finally:
        routes.has_ended = True
        # The blocks of different tasks can end in any order.
        while isinstance(newest := loop.create_datagram_endpoint, _Routes) and newest.has_ended:
            del loop.create_datagram_endpoint
            if newest.replaced is not None:
                loop.create_datagram_endpoint = newest.replaced


class _Routes:
    def __init__(self, node: Node, networks: list[IPv6Network], loop: Any) -> None:
        self._node, self._networks, self._on_host = node, networks, loop.create_datagram_endpoint
        self.replaced = vars(loop).get("create_datagram_endpoint")
        self.has_ended = False

    def is_on_trunk(self, address: Any) -> bool:
        try:
            host = IPv6Address(address[0])
        except (ValueError, TypeError, IndexError):
            return False  # IPv4, a name or a path
        if host.scope_id or any(address[3:]):
            return False  # it names one of the host's own interfaces
        if host.is_link_local or (host.is_multicast and host.packed[1] & 0x0F == _LINK_SCOPE):
            return True
        own_prefixes = [own.packed[:8] for own in self._node.addresses]
        return host.packed[:8] in own_prefixes or any(host in each for each in self._networks)

    async def __call__(
        self,
        protocol_factory: Callable[[], Any],
        local_addr: Any = None,
        remote_addr: Any = None,
        **options: Any,
    ) -> Any:
        arguments = protocol_factory, local_addr, remote_addr
        wildcard = local_addr is None or local_addr[0] in ("", "::")
        if self.has_ended or options.get("sock") is not None:
            return await self._on_host(*arguments, **options)
        if not wildcard:
            on_node = self.is_on_trunk(local_addr) and _is_own(self._node, local_addr[0])
        elif remote_addr is not None:
            on_node = self.is_on_trunk(remote_addr)
        elif options.get("family") == socket.AF_INET6 or (local_addr and local_addr[0] == "::"):
            return await self._create_on_both(protocol_factory, local_addr, options)
        else:
            on_node = False
        create = self._node.create_datagram_endpoint if on_node else self._on_host
        return await create(*arguments, **options)

    async def _create_on_both(
        self, protocol_factory: Callable[[], Any], local_addr: Any, options: dict[str, Any]
    ) -> Any:
        """For an endpoint that has no fixed peer, so that each datagram needs its own route."""
        both = _SplitTransport(self.is_on_trunk, protocol_factory())
        try:
            await self._node.create_datagram_endpoint(lambda: _Half(both), local_addr)
            try:
                await self._on_host(lambda: _Half(both), local_addr, **options)
            except OSError as error:
                if error.errno != errno.EAFNOSUPPORT:  # a host without IPv6 has only the trunk
                    raise
            both.start()
        except BaseException:
            both.abort()
            raise
        return both, both.get_protocol()


def _is_own(node: Node, host: str) -> bool:
    address = IPv6Address(host)
    return address in node.addresses or address.is_multicast


class _SplitTransport(asyncio.DatagramTransport):
    """One transport made of the node's and the host's. If either ends, both do."""

    def __init__(self, is_on_trunk: Callable[[Any], bool], protocol: Any) -> None:
        super().__init__()
        self._is_on_trunk, self._protocol = is_on_trunk, protocol
        self.halves: list[Any] = []
        """The node's transport, and then the host's."""
        self._started, self._lost, self._pauses = False, 0, 0
        self._cause: Exception | None = None

    def start(self) -> None:
        self._started = True
        self._protocol.connection_made(self)
        self.halves[0].resume_reading()

    def sendto(self, data: Any, addr: Any = None) -> None:
        self.halves[0 if self._is_on_trunk(addr) else -1].sendto(data, addr)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self.halves[-1].get_extra_info(name, default)

    def get_protocol(self) -> Any:
        return self._protocol

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._protocol = protocol

    def get_write_buffer_size(self) -> int:
        return sum(half.get_write_buffer_size() for half in self.halves)

    def is_closing(self) -> bool:
        return any(half.is_closing() for half in self.halves)

    def close(self) -> None:
        for half in self.halves:
            half.close()

    def abort(self) -> None:
        for half in self.halves:
            half.abort()

    def count_pause(self, change: int) -> None:
        self._pauses += change
        if self._pauses == 0:
            self._protocol.resume_writing()
        elif self._pauses == change:
            self._protocol.pause_writing()

    def half_lost(self, cause: Exception | None) -> None:
        self._lost, self._cause = self._lost + 1, self._cause or cause
        if self._lost < len(self.halves):
            self.close()
        elif self._started:
            self._protocol.connection_lost(self._cause)


class _Half(asyncio.DatagramProtocol):
    def __init__(self, both: _SplitTransport) -> None:
        self._both = both

    def connection_made(self, transport: Any) -> None:
        if not self._both.halves:  # the node's must not deliver before the host's is open
            transport.pause_reading()
        self._both.halves.append(transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        self._both.get_protocol().datagram_received(data, addr)

    def error_received(self, exc: Exception) -> None:
        self._both.get_protocol().error_received(exc)

    def pause_writing(self) -> None:
        self._both.count_pause(1)

    def resume_writing(self) -> None:
        self._both.count_pause(-1)

    def connection_lost(self, exc: Exception | None) -> None:
        self._both.half_lost(exc)
