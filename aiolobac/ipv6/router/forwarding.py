"""Forwarding between the hosts of the link, and to and from an uplink."""

import errno
from collections.abc import Callable
from dataclasses import replace

from aiolobac.base.backlog import Kind, Outcome, Ticket
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.base.queue import Flow
from aiolobac.ipv6.addressing import UNSPECIFIED, is_routable
from aiolobac.ipv6.clock import ExpiringMap, RateLimit
from aiolobac.ipv6.failures import Rejected
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.output import Output
from aiolobac.ipv6.parameters import RouterParameters
from aiolobac.ipv6.router.registry import Registry
from aiolobac.ipv6.routing import NextHop, ToStation, ToUplink
from aiolobac.ipv6.wire.icmp import IcmpType, TimeExceeded, Unreachable
from aiolobac.ipv6.wire.nd import Redirect
from aiolobac.ipv6.wire.options import TargetLinkAddress
from aiolobac.ipv6.wire.packet import Packet

MAX_RECENT_REDIRECTS = 256
REDIRECT_INTERVAL = 10.0
"""A host that goes on sending through us is told again after this many seconds."""

MIN_LIFETIME, MAX_LIFETIME = 5.0, 60.0
"""Of a packet in our queue. Its sender cannot take it back, so it must not wait for long."""

_TCP = 6


def flow_of(
    station: bytes | None, source: bytes, destination: bytes, protocol: int, payload: bytes
) -> Flow:
    """Diagnosis has a share of its own, which a flood from forged sources leaves alone."""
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
        self._redirect_limit = RateLimit(interface.clock, burst=32, per_second=2)
        self._reminder_limit = RateLimit(interface.clock, burst=4, per_second=0.2)

    def lies_beyond_uplink(self, address: bytes) -> bool:
        registry = self._registry
        outside = is_routable(address) and not registry.is_inside(address)
        return outside and registry.uplink is not None

    def check_from_uplink(self, packet: Packet) -> None:
        """Refuse what may not come in from outside, be it for a host or for ourselves."""
        if not (is_routable(packet.source) and is_routable(packet.destination)):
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
        ticket = Ticket(flow, expires=self._deadline(), sheddable=True)
        self._output.pass_on([replace(packet, hop_limit=packet.hop_limit - 1)], next_hop, ticket)
        self._interface.counters.packets_forwarded += ticket.outcome is not Outcome.SHED

    def _deadline(self) -> float:
        interface, link = self._interface, self._interface.link
        pace = max(8 * interface.mtu / link.octets_per_second, 4 * link.round_trip)
        return interface.clock.now + min(max(MIN_LIFETIME, pace), MAX_LIFETIME)

    def _check_from_link(self, packet: Packet, station: bytes) -> None:
        if not is_routable(packet.destination) or packet.source == UNSPECIFIED:
            raise Dropped("forward_scope")
        if not is_routable(packet.source):
            raise _unreachable("forward_scope", Unreachable.BEYOND_SCOPE)
        registration = self._registry.entries.get(packet.source)
        if registration is None:
            # Perhaps a host that has missed our restart. Our version makes it register again.
            if self._reminder_limit.allow():
                self._advertise_to(self._interface.link_local_of(station), station)
            raise Dropped("forward_unregistered_source")
        if registration.link_address != station:
            raise Dropped("forward_spoofed_source")

    def _route(self, packet: Packet, *, from_uplink: bool) -> NextHop:
        try:
            next_hop = self._registry.next_hop(packet.source, packet.destination)
        except OSError as error:
            if error.errno == errno.EHOSTUNREACH:
                raise _unreachable("forward_unregistered", Unreachable.ADDRESS) from None
            raise _unreachable("forward_no_route", Unreachable.NO_ROUTE) from None
        if from_uplink and isinstance(next_hop, ToUplink):
            raise _unreachable("forward_no_route", Unreachable.NO_ROUTE)
        return next_hop

    def _redirect(self, packet: Packet, station: bytes, target: bytes) -> None:
        """Save the sender's later packets their second trip over the wire."""
        interface, pair = self._interface, packet.source + packet.destination
        if target == station or interface.behind_with_nd or self._redirected.get(pair):
            return
        if not self._redirect_limit.allow():
            return
        self._redirected.put(pair, True, max(REDIRECT_INTERVAL, interface.patience))
        option = TargetLinkAddress(interface.profile.encode_option(target))
        message = Redirect(packet.destination, packet.destination, options=(option,))
        interface.send_nd(message, packet.source, station)


def _unreachable(reason: str, code: Unreachable) -> Rejected:
    return Rejected(reason, IcmpType.DESTINATION_UNREACHABLE, code)
