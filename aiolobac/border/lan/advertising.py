"""Drives the pure stub router from a socket and an event loop."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress

from aiolobac.base.drops import DropCounter
from aiolobac.border.lan.sockets import LanInterface, RawPacket, RawSocket
from aiolobac.border.lan.stub_router import StubRouter
from aiolobac.ipv6.addressing import ALL_NODES, ALL_ROUTERS
from aiolobac.ipv6.wire.icmp import IcmpType
from aiolobac.ipv6.wire.nd import ND_HOP_LIMIT


class Advertising:
    def __init__(self, interface: LanInterface, stub: StubRouter, drops: DropCounter) -> None:
        self._interface, self._stub, self._drops = interface, stub, drops
        self._loop = asyncio.get_running_loop()
        self.wake = asyncio.Event()
        """Set this after every call into the stub router."""
        self.problem: str | None = None
        """Why the latest multicast advertisement could not be sent."""
        self._has_failed = False

    async def run(self, changed: Callable[[], None]) -> None:
        """Advertise until cancelled, then withdraw. `changed` is called after each step."""
        with RawSocket(self._interface, socket.IPPROTO_ICMPV6, self._drops) as sock:
            sock.accept_only({IcmpType.ROUTER_SOLICITATION, IcmpType.ROUTER_ADVERTISEMENT})
            sock.set(socket.IPV6_MULTICAST_HOPS, ND_HOP_LIMIT)
            sock.set(socket.IPV6_UNICAST_HOPS, ND_HOP_LIMIT)
            sock.join(ALL_NODES)
            sock.join(ALL_ROUTERS)
            sock.listen(self._receive)
            try:
                while True:
                    self.wake.clear()
                    self._stub.advance(self._loop.time())
                    self._flush(sock)
                    changed()
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(self._stub.deadline):
                            await self.wake.wait()
            finally:
                self._stub.leave(self._loop.time())
                self._flush(sock)

    def _receive(self, received: RawPacket) -> None:
        if received.was_fragmented:
            self._drops["lan_nd_fragmented"] += 1  # RFC 6980
            return
        self._stub.receive(received.payload, received.source, received.hop_limit, self._loop.time())
        self.wake.set()

    def _flush(self, sock: RawSocket) -> None:
        # Multicasts loop back, which is how several routers of one host hear each other.
        source = self._interface.addresses.address
        for message, destination in self._stub.outgoing:
            data = message.to_icmp().encode(source, destination)
            reason = sock.send(data, destination, source=source)
            if destination == ALL_NODES:
                self._note_result(reason)
        self._stub.outgoing.clear()

    def _note_result(self, reason: str | None) -> None:
        # One failure is normal when the interface has just gone down.
        repeated, self._has_failed = self._has_failed, reason is not None
        failure = f"cannot send advertisements on {self._interface.name}: {reason}"
        self.problem = failure if reason and repeated else None
        if reason:
            self._stub.announce(self._loop.time())  # to try again in a few seconds
