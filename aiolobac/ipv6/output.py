"""The way out for the packets that we make: routing, path MTU, fragments and ICMPv6 errors."""

import errno
from collections import deque
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

from aiolobac.base.backlog import Kind, Outcome, QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import IPV6_HEADER_SIZE, MIN_MTU, NextHeader
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addressing import (
    LINK_SCOPE,
    LOOPBACK,
    UNSPECIFIED,
    is_multicast,
    is_routable,
    scope,
    text,
)
from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.events import UplinkPacket
from aiolobac.ipv6.fragments import fragment
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.neighbors import NeighborCache
from aiolobac.ipv6.wire.extension import upper_layer
from aiolobac.ipv6.wire.icmp import (
    ICMP_HEADER_SIZE,
    ErrorMessage,
    IcmpMessage,
    IcmpType,
    ParameterProblem,
    is_error,
)
from aiolobac.ipv6.wire.packet import Packet

MAX_PATHS = 256
PATH_MTU_LIFETIME = 600.0  # RFC 8201 section 4
ERROR_BURST = 10
ERRORS_PER_SECOND = 2

_HEADERS = 4096  # more than the headers of all the fragments of a datagram
_MAX_QUOTED = MIN_MTU - IPV6_HEADER_SIZE - ICMP_HEADER_SIZE


@dataclass(frozen=True, slots=True)
class ToStation:
    """Straight to a link address."""

    link_address: bytes


@dataclass(frozen=True, slots=True)
class ToNeighbor:
    """Through the neighbour cache, which resolves the address and watches that it answers."""

    address: bytes


@dataclass(frozen=True, slots=True)
class ToUplink:
    """Out of a router, to the world beyond the link."""


@dataclass(frozen=True, slots=True)
class ToSelf:
    """Back to one of our own sockets."""


NextHop: TypeAlias = ToStation | ToNeighbor | ToUplink | ToSelf


class Routes(Protocol):
    """Chooses the next hop. `host/routes.py` and `router/registry.py` each have one."""

    def next_hop(self, source: bytes, destination: bytes) -> NextHop:
        """The way to another node's unicast address. Raises `OSError` if there is none."""


class Output:
    def __init__(self, interface: Interface, neighbors: NeighborCache, routes: Routes) -> None:
        self._interface, self._neighbors, self._routes = interface, neighbors, routes
        self.looped: deque[Packet] = deque()
        """What the program sends to this node. The stack takes it in before it returns."""
        self._path_mtus = ExpiringMap[bytes, int](interface.clock, MAX_PATHS)
        # Two limits, so that a flood from the uplink cannot silence the errors owed to the link.
        self._link_errors = TokenBucket(ERROR_BURST, ERRORS_PER_SECOND)
        self._uplink_errors = TokenBucket(ERROR_BURST, 5 * ERRORS_PER_SECOND)

    def route(self, source: bytes | None, destination: bytes) -> tuple[bytes, NextHop]:
        """The source address and next hop for a destination. Raises `OSError` if there is none."""
        addresses = self._interface.addresses
        if source is None:
            source = addresses.select_source(destination)
        else:
            addresses.check_source(source)
        if addresses.is_usable(destination):
            return source, ToSelf()
        if destination == UNSPECIFIED or source == LOOPBACK or scope(destination) < LINK_SCOPE:
            raise OSError(errno.EINVAL, f"cannot send from {text(source)} to {text(destination)}")
        if is_multicast(destination):
            return source, ToStation(self._interface.profile.multicast(destination))
        next_hop = self._routes.next_hop(source, destination)
        if scope(source) < scope(destination) and not self._is_direct(destination, next_hop):
            message = f"{text(destination)} cannot be reached from a link-local address"
            raise OSError(errno.EADDRNOTAVAIL, message)
        return source, next_hop

    def has_room(self, queued: QueuedMessage, size: int, next_hop: NextHop) -> bool:
        """Whether a program's message of `size` octets may be sent now."""
        if isinstance(next_hop, ToNeighbor):
            if not self._neighbors.has_room(next_hop.address, queued):
                return False
        elif isinstance(next_hop, ToSelf):
            return True
        return self._interface.backlog.has_room(queued, size + _HEADERS)

    def send(self, packet: Packet, next_hop: NextHop, queued: QueuedMessage) -> None:
        """Send a packet of our own, in fragments if its path needs that."""
        interface = self._interface
        mtu = min(interface.mtu, self._path_mtus.get(packet.destination) or interface.mtu)
        if packet.size <= mtu or isinstance(next_hop, ToSelf):
            packets = [packet]
        else:
            interface.counters.packets_fragmented += 1
            packets = fragment(packet, mtu, interface.rng.getrandbits(32))
        self.pass_on(packets, next_hop, queued)
        if packet.destination in interface.uplink_groups and is_routable(packet.source):
            interface.events.extend(UplinkPacket(each.encode()) for each in packets)

    def pass_on(self, packets: list[Packet], next_hop: NextHop, queued: QueuedMessage) -> None:
        """Hand packets to their next hop as they are."""
        interface = self._interface
        match next_hop:
            case ToStation(link_address):
                if interface.admit(queued, packets):
                    interface.transmit(queued, packets, link_address)
            case ToNeighbor(address):
                self._neighbors.send(address, packets, queued)
            case ToUplink():
                interface.events.extend(UplinkPacket(packet.encode()) for packet in packets)
                interface.backlog.settle(queued, Outcome.LEFT, interface.clock.now)
            case ToSelf():
                self.looped.extend(packets)
                interface.backlog.settle(queued, Outcome.LEFT, interface.clock.now)

    def lower_path_mtu(self, destination: bytes, mtu: int) -> None:
        if mtu < MIN_MTU:
            raise Dropped("icmp_mtu_too_small")
        if mtu < (self._path_mtus.get(destination) or self._interface.mtu):
            self._path_mtus.put(destination, mtu, PATH_MTU_LIFETIME)

    def send_icmp(
        self,
        message: IcmpMessage,
        source: bytes,
        destination: bytes,
        next_hop: NextHop,
        queued: QueuedMessage | None = None,
    ) -> None:
        """Without `queued` it is a reply, which nobody here waits for."""
        interface = self._interface
        if queued is None:
            flow = Kind.REPLIES, next_hop, destination
            queued = QueuedMessage(flow, expires=interface.reply_deadline, sheddable=True)
        payload = message.encode(source, destination)
        packet = Packet(source, destination, NextHeader.ICMPV6, payload, interface.hop_limit)
        self.send(packet, next_hop, queued)

    def route_reply(self, request: Packet) -> tuple[bytes, NextHop]:
        """The way back to a sender, from the address that it used if that is ours."""
        ours = self._interface.addresses.is_usable(request.destination)
        try:
            return self.route(request.destination if ours else None, request.source)
        except OSError:
            raise Dropped("icmp_no_route") from None

    def send_error(self, error: ErrorMessage, cause: Packet) -> None:
        """Tell the sender of `cause`, unless RFC 4443 section 2.4 forbids it."""
        if not _may_answer(cause, error):
            return
        try:
            source, next_hop = self.route_reply(cause)
            if isinstance(next_hop, ToSelf):
                return  # forged, since what we send to ourselves never comes here
            if not self._within_rate(next_hop):
                raise Dropped("icmp_rate_limited")
            message = replace(error, quoted=cause.encode()[:_MAX_QUOTED]).to_icmp()
            self.send_icmp(message, source, cause.source, next_hop)
            self._interface.counters.icmp_errors_sent += 1
        except Dropped as dropped:
            self._interface.drops[dropped.reason] += 1

    def _within_rate(self, next_hop: NextHop) -> bool:
        limit = self._uplink_errors if isinstance(next_hop, ToUplink) else self._link_errors
        return limit.take(self._interface.clock.now)

    @staticmethod
    def _is_direct(destination: bytes, next_hop: NextHop) -> bool:
        return isinstance(next_hop, ToStation) or next_hop == ToNeighbor(destination)


def _may_answer(cause: Packet, error: ErrorMessage) -> bool:
    about_option = (error.type, error.code) == (IcmpType.PARAMETER_PROBLEM, ParameterProblem.OPTION)
    if cause.source == UNSPECIFIED or (is_multicast(cause.destination) and not about_option):
        return False
    match upper_layer(cause):
        case (NextHeader.ICMPV6, message) if message:
            return not is_error(message[0]) and message[0] != IcmpType.REDIRECT
        case _:
            return True
