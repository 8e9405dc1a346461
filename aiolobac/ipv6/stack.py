"""One node's IPv6, put together.

Every call that takes `now` may leave packets for `packets_to_send`, events for `next_event`,
and a new `deadline`, at which the caller must call `advance`.
"""

import errno
from random import Random

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.ipv6.addressing import LINK_SCOPE, LOOPBACK, UNSPECIFIED, is_multicast, scope
from aiolobac.ipv6.delivery import Delivery
from aiolobac.ipv6.discovery import Discovery
from aiolobac.ipv6.events import Event
from aiolobac.ipv6.failures import Rejected, errno_of
from aiolobac.ipv6.host.role import Host
from aiolobac.ipv6.host.routes import HostRoutes
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.neighbors import NeighborCache
from aiolobac.ipv6.output import Output
from aiolobac.ipv6.parameters import LinkState, Parameters
from aiolobac.ipv6.ports import PortTable
from aiolobac.ipv6.router.forwarding import Forwarder, flow_of
from aiolobac.ipv6.router.registry import Registry
from aiolobac.ipv6.router.role import Router
from aiolobac.ipv6.wire.icmp import Echo
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.context import ContextTable
from aiolobac.lowpan.link import OutgoingPacket


class Stack:
    def __init__(
        self,
        link: LinkState,
        contexts: ContextTable,
        parameters: Parameters,
        rng: Random,
        now: float,
    ) -> None:
        """`contexts` holds the static contexts. The stack adds and removes the others."""
        self.interface = interface = Interface(link, parameters, rng, now)
        self.ports = PortTable(rng)
        self.neighbors = NeighborCache(interface, self._neighbor_lost)
        self.role: Host | Router
        if parameters.router is None:
            routes = HostRoutes(interface)
            self._output = Output(interface, self.neighbors, routes)
            self.role = Host(interface, self.neighbors, routes, contexts)
        else:
            registry = Registry(interface, parameters.router)
            self._output = Output(interface, self.neighbors, registry)
            self.role = Router(interface, self._output, registry, contexts, parameters.router)
        self._discovery = Discovery(interface, self.neighbors, self.role)
        self._delivery = Delivery(interface, self._output, self._discovery, self.ports)

    # What comes out

    @property
    def deadline(self) -> float:
        """Infinity if no timer runs."""
        return min(self.interface.clock.deadline, self.interface.backlog.deadline)

    @property
    def problem(self) -> str | None:
        """It changes only together with the event `AddressesChanged`."""
        return self.role.problem if isinstance(self.role, Host) else None

    def packets_to_send(self) -> list[tuple[QueuedMessage, list[OutgoingPacket]]]:
        self.neighbors.release()
        packets, self.interface.outgoing = self.interface.outgoing, []
        return packets

    def next_event(self) -> Event | None:
        return self.interface.events.popleft() if self.interface.events else None

    # What the link and the clock bring

    def advance(self, now: float) -> None:
        self.interface.backlog.advance(now)
        self.interface.clock.advance(now)

    def link_changed(self, now: float) -> None:
        """The link may have begun to send, or have found new neighbours."""
        self.advance(now)
        self.interface.backlog.set_online(self.interface.link.joined, now)
        if self.interface.link.joined:
            self.role.link_up()

    def back_from_outage(self) -> None:
        if isinstance(self.role, Host):
            self.role.back_from_outage()

    def receive(
        self, data: bytes, source: bytes, destination: bytes, now: float, age: float = 0
    ) -> None:
        """Take a packet that came between these link addresses, up to `age` seconds ago."""
        self.interface.packet_age = age
        self.interface.counters.packets_received += 1
        if isinstance(self.role, Router):
            self.advance(now)
            self.role.registry.presence.heard(source)
        self._receive(data, source, self.interface.profile.is_multicast(destination), now)

    def receive_from_uplink(self, data: bytes, now: float) -> None:
        self.interface.packet_age = 0
        flow = flow_of(None, data[8:24], data[24:40], data[6] if data[6:] else 0, data[40:44])
        if self.interface.backlog.is_full(flow):  # drop a flood before parsing it
            self.interface.drops["uplink_queue_full"] += 1
        else:
            self._receive(data, None, False, now)

    # What the application asks for. Each raises `OSError` if there is no way to `destination`.
    # The two that send return False, and do nothing, if the message has no room yet.

    def source_for(self, destination: bytes, source: bytes | None = None) -> bytes:
        return self._output.route(source, destination)[0]

    def send_udp(
        self,
        message: UdpMessage,
        source: bytes | None,
        destination: bytes,
        queued: QueuedMessage,
        now: float,
    ) -> bool:
        self.advance(now)
        source, next_hop = self._output.route(source, destination)
        if queued.outcome or not self._output.has_room(queued, len(message.data), next_hop):
            return False
        payload = message.encode(source, destination)
        packet = Packet(source, destination, NextHeader.UDP, payload, self.interface.hop_limit)
        self._output.send(packet, next_hop, queued)
        self.interface.counters.datagrams_sent += 1
        self._take_looped()
        return True

    def send_echo(self, echo: Echo, destination: bytes, queued: QueuedMessage, now: float) -> bool:
        self.advance(now)
        source, next_hop = self._output.route(None, destination)
        if queued.outcome or not self._output.has_room(queued, len(echo.data), next_hop):
            return False
        self._output.send_icmp(echo.to_icmp(), source, destination, next_hop, queued)
        self._take_looped()
        return True

    def leave(self, now: float) -> None:
        """Deregister, or as a router withdraw. After this, the stack is only to be emptied."""
        self.advance(now)
        self.role.leave()
        self.interface.clock.stop_all()

    def _receive(self, data: bytes, station: bytes | None, broadcast: bool, now: float) -> None:
        self.advance(now)
        try:
            packet = Packet.parse(data)
            self._dispatch(packet, station, broadcast)
        except Dropped as dropped:
            self.interface.drops[dropped.reason] += 1
            # No errors about a link-layer broadcast, unless it was a multicast (RFC 4443 2.4).
            if isinstance(dropped, Rejected) and (
                not broadcast or is_multicast(packet.destination)
            ):
                self._output.send_error(dropped.error, packet)

    def _dispatch(self, packet: Packet, station: bytes | None, broadcast: bool) -> None:
        addresses, destination = self.interface.addresses, packet.destination
        if is_multicast(packet.source) or packet.source == LOOPBACK:
            raise Dropped("ipv6_source")
        if destination == UNSPECIFIED or scope(destination) < LINK_SCOPE:
            raise Dropped("ipv6_destination")
        forwarder = self.role.forwarder if isinstance(self.role, Router) else None
        if forwarder and station is None:
            forwarder.check_from_uplink(packet)
        if forwarder and forwarder.carries(destination):
            self._share(packet, station, forwarder)
        elif addresses.is_usable(destination) or addresses.is_member(destination):
            self._deliver(packet, station, forwarder)
        elif is_multicast(destination):
            raise Dropped("ipv6_group_not_joined")
        elif self._discovery.listens_at(destination):
            self._delivery.deliver_discovery(packet, station, "ipv6_address_unusable")
        elif forwarder and not broadcast:
            forwarder.forward(packet, station)
        else:
            raise Dropped("ipv6_not_ours")

    def _share(self, packet: Packet, station: bytes | None, forwarder: Forwarder) -> None:
        """A multicast that crosses the router may be for its own sockets too."""
        try:
            forwarder.forward_to_group(packet, station)
        except Dropped as dropped:
            self.interface.drops[dropped.reason] += 1
        if self.interface.addresses.is_member(packet.destination):
            self._deliver(packet, station, forwarder)

    def _deliver(self, packet: Packet, station: bytes | None, forwarder: Forwarder | None) -> None:
        # A station that uses a source which is not its own still hears from ND that it may not.
        if self.interface.addresses.is_usable(packet.source):
            self._delivery.deliver_discovery(packet, station, "ipv6_own_source")
        elif forwarder and station is not None and forwarder.lies_beyond_uplink(packet.source):
            self._delivery.deliver_discovery(packet, station, "forward_spoofed_source")
        else:
            self._delivery.deliver(packet, station)

    def _take_looped(self) -> None:
        while self._output.looped:
            packet = self._output.looped.popleft()
            try:
                self._delivery.deliver(packet, None)
            except Rejected as rejected:
                self.interface.drops[rejected.reason] += 1
                self._delivery.report_failure(packet, errno_of(rejected.error))

    def _neighbor_lost(self, address: bytes, lost: list[Packet]) -> None:
        self.role.neighbor_lost(address)
        for packet in lost:
            self._delivery.report_failure(packet, errno.EHOSTUNREACH)
