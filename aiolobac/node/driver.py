"""Drives the pure stack from a link and an event loop."""

import logging
from collections.abc import Hashable

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.ipv6 import events
from aiolobac.ipv6.addressing import UNSPECIFIED, is_multicast
from aiolobac.ipv6.ports import Binding
from aiolobac.ipv6.stack import Stack
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.link.interface import Link
from aiolobac.link.sending import Sender
from aiolobac.node.backend import Backend

logger = logging.getLogger("aiolobac.ipv6")

UPLINK = "uplink"

LONG_OUTAGE = 5.0
"""Seconds out of the ring, or alone in it, after which a host registers again."""

_OUTAGES = frozenset(
    {
        LinkEventKind.NEVER_POLLED,
        LinkEventKind.NO_VALID_FRAMES,
        LinkEventKind.PORT_LOST,
        LinkEventKind.TOKEN_LOST,
        LinkEventKind.TRANSMIT_FAULT,
        LinkEventKind.WORKER_RESTARTED,
    }
)


class Driver(Backend):
    """The backend of a node that holds its port, and the listener of its link."""

    stack: Stack
    """Set by `start`."""

    def __init__(self, link: Link) -> None:
        super().__init__(link.backlog, link.health)
        self.link = link
        self._part = link.health.add_part("ipv6")
        self._outage = "this node has not joined the ring yet"
        self._apart_since: float | None = None

    def start(self, stack: Stack) -> None:
        self.stack, self.drops, self.rng = stack, stack.interface.drops, stack.interface.rng
        stack.link_changed(self.loop.time())
        self.flush()

    @property
    def joined(self) -> bool:
        return self.link.joined and self.link.responsive

    @property
    def outage(self) -> str:
        return self._outage if self.link.responsive else "the MAC's worker process does not answer"

    def bind(self, host: bytes, port: int, remote: tuple[bytes, int] | None) -> Binding:
        addresses = self.stack.interface.addresses
        if host != UNSPECIFIED and not is_multicast(host) and addresses.get(host) is None:
            addresses.check_source(host)
        return self.stack.ports.bind(host, port, remote)

    def unbind(self, binding: Binding, sender: Sender) -> None:
        for group in binding.groups:
            self.stack.interface.addresses.leave(group)
        self.stack.ports.release(binding)

    def set_member(self, binding: Binding, group: bytes, member: bool) -> None:
        addresses = self.stack.interface.addresses
        (addresses.join if member else addresses.leave)(group)

    def is_own(self, address: bytes) -> bool:
        return self.stack.interface.addresses.is_usable(address)

    def source_for(self, destination: bytes, source: bytes | None = None) -> bytes:
        return self.stack.source_for(destination, source)

    def send_udp(
        self,
        binding: Binding,
        data: bytes,
        source: bytes | None,
        remote: tuple[bytes, int],
        queued: QueuedMessage,
    ) -> bool:
        udp = UdpMessage(binding.port, remote[1], data)
        try:
            return self.stack.send_udp(udp, source, remote[0], queued, self.loop.time())
        finally:
            self.flush()

    def advance(self, now: float) -> None:
        self.stack.advance(now)

    def flush(self, received_at: float | None = None) -> None:
        """Carry out all that the stack has asked for. Every call into the stack ends with this."""
        if self.failure is not None:
            return
        while outgoing := self.stack.packets_to_send():
            for queued, packets in outgoing:
                self.link.send(queued, packets)
        while (event := self.stack.next_event()) is not None:
            if isinstance(event, events.DatagramReceived):
                event.received_at = self.loop.time() if received_at is None else received_at
            self._dispatch(event)
        self._set_timer(self.stack.deadline)

    async def leave(self) -> None:
        """Let what is queued go, then say goodbye to the link. The caller limits the time."""
        await self.drain()
        if self.failure is None:
            # Not sooner, or the router would refuse the data that a deregistration overtook.
            self.stack.leave(self.loop.time())
            self.flush()
            await self.drain()

    # LinkListener

    def packet_received(
        self, packet: bytes, source: bytes, destination: bytes, received_at: float | None = None
    ) -> None:
        if self.failure is None:
            now = self.loop.time()
            age = 0 if received_at is None else now - received_at
            self.stack.receive(packet, source, destination, now, age)
            self.flush(received_at)

    def link_event(self, event: LinkEvent) -> None:
        if self.failure is None:
            if event.kind in _OUTAGES:
                self._outage = event.message
            self._tell_watchers(event)
            if event.kind not in (LinkEventKind.STATION_JOINED, LinkEventKind.STATION_LEFT):
                self.stack.link_changed(self.loop.time())
            self._time_outage(event.kind)
            self.flush()

    def _time_outage(self, kind: LinkEventKind) -> None:
        now, since = self.loop.time(), self._apart_since
        if kind is LinkEventKind.JOINED:
            self._apart_since = None
            if since is not None and now - since > LONG_OUTAGE:
                self.stack.back_from_outage()
        elif since is None and (kind in _OUTAGES or kind is LinkEventKind.SOLE_MASTER):
            self._apart_since = now

    def link_failed(self, error: Exception) -> None:
        self.end(error)

    def _dispatch(self, event: events.Event) -> None:
        key: Hashable
        match event:
            case events.DatagramReceived() | events.DatagramFailed():
                key = event.binding
            case events.EchoReceived() | events.EchoFailed():
                key = event.echo.identifier, event.echo.sequence
            case events.UplinkPacket():
                key = UPLINK
            case events.AddressesChanged():
                if problem := self.stack.problem:
                    self._part.fail(problem)
                else:
                    self._part.recover()
                self.changed.notify()
                return
            case LinkEvent():
                logger.info("%s", event)
                self._tell_watchers(event)
                return
            case events.Notice(message, warning):
                logger.log(logging.WARNING if warning else logging.INFO, "%s", message)
                return
        if client := self.clients.get(key):
            client.handle(event)
        elif isinstance(event, events.EchoReceived):
            self.stack.interface.drops["icmp_echo_unexpected"] += 1
