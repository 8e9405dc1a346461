"""Forwarding between the hosts of the link, and to and from an uplink."""

import errno
from collections.abc import Callable
from dataclasses import replace

from aiolobac.base.backlog import Kind, Outcome, QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.base.queue import Flow
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addressing import UNSPECIFIED, is_routable
from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.failures import Rejected
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.output import NextHop, Output, ToStation, ToUplink
from aiolobac.ipv6.parameters import RouterParameters
from aiolobac.ipv6.router.multicast import MulticastBudget
from aiolobac.ipv6.router.registry import Registry
from aiolobac.ipv6.wire.icmp import IcmpType, TimeExceeded, Unreachable
from aiolobac.ipv6.wire.nd import Redirect
from aiolobac.ipv6.wire.options import TargetLinkAddress
from aiolobac.ipv6.wire.packet import Packet

MAX_RECENT_REDIRECTS = 256
REDIRECT_INTERVAL = 10.0
"""A host that goes on sending through us is told again after this many seconds."""

MAX_REMINDED, REMINDER_INTERVAL = 256, 600.0

MIN_LIFETIME, MAX_LIFETIME = 5.0, 60.0
"""How long a forwarded packet may wait. It is short, because its sender cannot withdraw it."""

_TCP = 6


def flow_of(
    station: bytes | None, source: bytes, destination: bytes, protocol: int, payload: bytes
) -> Flow:
    """The packet's flow. ICMPv6 has a share of its own, so that ping still works during a flood."""
    ports = payload[:4] if protocol in (NextHeader.UDP, _TCP) else b""
    if protocol == NextHeader.FRAGMENT and payload:
        protocol = payload[0]  # only the first fragment has ports, and all must stay in order
    is_icmp = protocol == NextHeader.ICMPV6
    return Kind.FORWARDED, station or b"", is_icmp, source, destination, ports


class Forwarder:
    def __init__(
        self,
        interface: Interface,
        output: Output,
        registry: Registry,
        parameters: RouterParameters,
        advertise_to: Callable[[bytes, bytes], None],
    ) -> None:
        self._interface, self._output, self._registry = interface, output, registry
        self._redirects, self._advertise_to = parameters.redirects, advertise_to
        self._redirected = ExpiringMap[bytes, bool](interface.clock, MAX_RECENT_REDIRECTS)
        self._redirect_limit = TokenBucket(burst=32, per_second=2)
        self._reminder_limit = TokenBucket(burst=4, per_second=0.2)
        self._reminded = ExpiringMap[bytes, bool](interface.clock, MAX_REMINDED)
        self._multicast_budget = MulticastBudget(interface)

    def lies_beyond_uplink(self, address: bytes) -> bool:
        registry = self._registry
        outside = is_routable(address) and not registry.is_inside(address)
        return outside and registry.uplink is not None

    def carries(self, group: bytes) -> bool:
        return group in self._interface.uplink_groups

    def check_from_uplink(self, packet: Packet) -> None:
        """Refuse what may not come in from outside, be it for a host or for ourselves."""
        crosses = is_routable(packet.destination) or self.carries(packet.destination)
        if not (is_routable(packet.source) and crosses):
            raise Dropped("forward_scope")
        if self._registry.is_inside(packet.source) or self._interface.addresses.get(packet.source):
            raise Dropped("forward_spoofed_source")

    def forward(self, packet: Packet, station: bytes | None) -> None:
        """Pass on a unicast packet from a station or, if there is none, from the uplink."""
        if station is not None:
            self._check_from_link(packet, station)
        if packet.hop_limit <= 1:
            raise Rejected("forward_hop_limit", IcmpType.TIME_EXCEEDED, TimeExceeded.HOP_LIMIT)
        next_hop = self._route(packet, from_uplink=station is None)
        if isinstance(next_hop, ToStation):
            if packet.size > self._interface.mtu:
                raise Rejected("forward_too_big", IcmpType.PACKET_TOO_BIG, 0, self._interface.mtu)
            if station is not None and self._redirects:
                self._redirect(packet, station, next_hop.link_address)
        flow = flow_of(
            station, packet.source, packet.destination, packet.next_header, packet.payload
        )
        self._pass_on(packet, next_hop, flow)

    def forward_to_group(self, packet: Packet, station: bytes | None) -> None:
        """Pass on a multicast that the uplink `carries`, to the side that it did not come from.

        It cannot loop: only the link's own sources go up, and only others come down.
        """
        interface = self._interface
        if station is not None:
            self._check_source(packet, station)
        if packet.hop_limit <= 1:
            raise Dropped("forward_hop_limit")
        next_hop: NextHop = ToUplink()
        if station is None:
            if packet.size > interface.mtu:
                raise Dropped("forward_too_big")
            hosts = len(self._registry.entries)
            if not self._multicast_budget.allow(packet.source, packet.size, hosts):
                raise Dropped("forward_multicast_limit")
            next_hop = ToStation(interface.profile.multicast(packet.destination))
        flow = flow_of(station, packet.source, packet.destination, packet.next_header, b"")
        self._pass_on(packet, next_hop, flow)

    def _pass_on(self, packet: Packet, next_hop: NextHop, flow: Flow) -> None:
        # After a freeze, the packet has already spent its time in the port's buffer.
        if (seconds := self._lifetime() - self._interface.packet_age) <= 0:
            raise Dropped("forward_too_old")
        queued = QueuedMessage(flow, expires=self._interface.clock.now + seconds, sheddable=True)
        self._output.pass_on([replace(packet, hop_limit=packet.hop_limit - 1)], next_hop, queued)
        self._interface.counters.packets_forwarded += queued.outcome is not Outcome.SHED

    def _lifetime(self) -> float:
        interface, link = self._interface, self._interface.link
        pace = max(8 * interface.mtu / link.octets_per_second, 4 * link.round_trip)
        return min(max(MIN_LIFETIME, pace), MAX_LIFETIME)

    def _check_from_link(self, packet: Packet, station: bytes) -> None:
        if not is_routable(packet.destination) or packet.source == UNSPECIFIED:
            raise Dropped("forward_scope")
        self._check_source(packet, station)

    def _check_source(self, packet: Packet, station: bytes) -> None:
        if not is_routable(packet.source):
            raise _unreachable("forward_scope", Unreachable.BEYOND_SCOPE)
        owner = self._registry.station_of(packet.source)
        if owner is None:
            self._remind(station)
            raise Dropped("forward_unregistered_source")
        if owner != station:
            raise Dropped("forward_spoofed_source")
        if packet.source not in self._registry.entries and not self._reminded.get(station):
            self._reminded.put(station, True, REMINDER_INTERVAL)  # it may never mean to register
            self._remind(station)

    def _remind(self, station: bytes) -> None:
        """Advertise to a host that may have missed our restart. The version makes it register."""
        if self._reminder_limit.take(self._interface.clock.now):
            self._advertise_to(self._interface.link_local_of(station), station)

    def _route(self, packet: Packet, *, from_uplink: bool) -> NextHop:
        try:
            next_hop = self._registry.next_hop(packet.source, packet.destination)
        except OSError as error:
            if error.errno == errno.EHOSTUNREACH:
                known = packet.destination in self._registry.entries
                reason = "forward_station_left" if known else "forward_unregistered"
                raise _unreachable(reason, Unreachable.ADDRESS) from None
            raise _unreachable("forward_no_route", Unreachable.NO_ROUTE) from None
        if from_uplink and isinstance(next_hop, ToUplink):
            raise _unreachable("forward_no_route", Unreachable.NO_ROUTE)
        return next_hop

    def _redirect(self, packet: Packet, station: bytes, target: bytes) -> None:
        """Save the sender's later packets their second trip over the wire."""
        interface, pair = self._interface, packet.source + packet.destination
        if target == station or interface.discovery_is_congested or self._redirected.get(pair):
            return
        if not self._redirect_limit.take(self._interface.clock.now):
            return
        self._redirected.put(pair, True, max(REDIRECT_INTERVAL, interface.retransmit_timeout))
        option = TargetLinkAddress(interface.profile.encode_option(target))
        message = Redirect(packet.destination, packet.destination, options=(option,))
        interface.send_nd(message, packet.source, station)


def _unreachable(reason: str, code: Unreachable) -> Rejected:
    return Rejected(reason, IcmpType.DESTINATION_UNREACHABLE, code)
