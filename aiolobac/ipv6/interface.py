"""The state that all parts of one stack share, and their way out to the link."""

from collections import Counter, deque
from dataclasses import dataclass
from random import Random

from aiolobac.base.backlog import Kind, QueuedMessage
from aiolobac.base.drops import DropCounter
from aiolobac.base.inet import NextHeader
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addresses import AddressTable, OwnAddress
from aiolobac.ipv6.addressing import LINK_LOCAL_PREFIX, is_multicast, text
from aiolobac.ipv6.clock import Clock, ExpiringMap
from aiolobac.ipv6.events import AddressesChanged, Event, Notice
from aiolobac.ipv6.layouts import OptionLayouts
from aiolobac.ipv6.parameters import LinkState, Parameters
from aiolobac.ipv6.wire.nd import ND_HOP_LIMIT, NdMessage, NeighborSolicitation
from aiolobac.ipv6.wire.options import AddressRegistration, Capabilities, Option, SourceLinkAddress
from aiolobac.ipv6.wire.packet import DEFAULT_HOP_LIMIT, Packet
from aiolobac.lowpan.link import OutgoingPacket

REACHABLE_TIME = 30.0
RETRANS_TIMER = 1.0

MIN_REPLY_LIFETIME = 10.0
MAX_UNCONGESTED_ND = 2
MAX_GHC_PEERS = 256
GHC_LIFETIME = 600.0
"""Seconds after which we ask again whether a neighbour reads GHC (RFC 7400 section 3.3)."""

OUR_CAPABILITIES = Capabilities(ghc=True)


@dataclass(slots=True)
class Counters:
    packets_sent: int = 0
    packets_received: int = 0
    packets_forwarded: int = 0
    packets_fragmented: int = 0
    packets_reassembled: int = 0
    datagrams_sent: int = 0
    datagrams_received: int = 0
    icmp_errors_sent: int = 0
    icmp_errors_received: int = 0


class Interface:
    def __init__(self, link: LinkState, parameters: Parameters, rng: Random, now: float) -> None:
        self.link, self.profile, self.backlog = link, link.profile, link.backlog
        self.parameters, self.rng = parameters, rng
        self.clock = Clock(now)
        self.addresses = AddressTable(self.clock, self.link_local_of(self.profile.address))
        self.link_address_option = SourceLinkAddress(
            self.profile.encode_option(self.profile.address)
        )
        self.layouts = OptionLayouts(self.profile)
        self.uplink_groups: frozenset[bytes] = frozenset()
        """At a router, the multicast groups that cross its uplink."""
        self.packet_age = 0.0
        """How long ago the packet that is being handled may have arrived."""

        # A router may advertise other values for these four.
        self.mtu = self.profile.mtu
        self.hop_limit = DEFAULT_HOP_LIMIT
        self.reachable_time = REACHABLE_TIME
        self.retrans_timer = RETRANS_TIMER

        # The caller empties these after every call.
        self.outgoing: list[tuple[QueuedMessage, list[OutgoingPacket]]] = []
        self.events: deque[Event] = deque()

        self.counters = Counters()
        self.drops: DropCounter = Counter()
        self._ghc_peers = ExpiringMap[bytes, bool](self.clock, MAX_GHC_PEERS)
        self._notice_limit = TokenBucket(burst=20, per_second=1 / 60)
        self._warned = ExpiringMap[str, bool](self.clock, limit=20)

    @property
    def retransmit_timeout(self) -> float:
        """Seconds to wait for a neighbour's answer, at the link's present pace."""
        return max(self.retrans_timer, self.link.round_trip)

    @property
    def reply_deadline(self) -> float:
        """When a reply that is made now expires. It allows for all stations asking at once."""
        rounds = 2 + len(self.link.stations) / 3  # a round trip allows for three tokens
        return self.clock.now + max(MIN_REPLY_LIFETIME, rounds * self.link.round_trip)

    @property
    def discovery_is_congested(self) -> bool:
        """Whether neighbour discovery is piling up. We then leave out optional messages."""
        return self.backlog.packets[Kind.DISCOVERY] > MAX_UNCONGESTED_ND

    def link_local_of(self, link_address: bytes) -> bytes:
        return LINK_LOCAL_PREFIX + self.profile.iid(link_address)

    def link_address_of(self, address: bytes) -> bytes | None:
        """The link address, if it can be read off a group or a link-local address."""
        if is_multicast(address):
            return self.profile.multicast(address)
        return self.profile.address_of(address[8:]) if address[:8] == LINK_LOCAL_PREFIX else None

    def admit(self, queued: QueuedMessage, packets: list[Packet]) -> bool:
        """Enter a packet, or its fragments, in the backlog. False if it is dropped instead."""
        return self.backlog.admit(queued, sum(each.size for each in packets), self.clock.now)

    def transmit(self, queued: QueuedMessage, packets: list[Packet], link_address: bytes) -> None:
        """Send what has been admitted."""
        ghc = self.parameters.ghc and self._reads_ghc(link_address)
        parts = [OutgoingPacket(packet.encode(), link_address, use_ghc=ghc) for packet in packets]
        self.outgoing.append((queued, parts))
        self.counters.packets_sent += len(parts)

    def send_nd(
        self,
        message: NdMessage,
        destination: bytes,
        link_address: bytes | None = None,
        *,
        source: bytes | None = None,
        queued: QueuedMessage | None = None,
    ) -> None:
        """By default from our link-local address and to a group.

        A request passes `queued`, and waits until it is withdrawn. Anything else expires.
        """
        source = source or self.addresses.link_local
        next_hop = link_address or self.profile.multicast(destination)
        payload = self.layouts.adapt(message, next_hop).to_icmp().encode(source, destination)
        packet = Packet(source, destination, NextHeader.ICMPV6, payload, ND_HOP_LIMIT)
        queued = queued or QueuedMessage(expires=self.reply_deadline)
        queued.flow, queued.sheddable = (Kind.DISCOVERY, next_hop), True
        # A busy router is asked again before it has answered. Only the newest answer is needed.
        subject = getattr(message, "target", None), message.find(AddressRegistration) is None
        queued.key = source, destination, payload[0], subject
        if self.admit(queued, [packet]):
            # These messages are what repairs contexts that are out of step, so they rely on none.
            part = OutgoingPacket(packet.encode(), next_hop, use_contexts=False)
            self.outgoing.append((queued, [part]))
            self.counters.packets_sent += 1

    def probe_options(self, link_address: bytes) -> tuple[SourceLinkAddress, ...]:
        """For a unicast solicitation from our link-local address, which names our station anyway.

        A neighbour whose layout we have never seen is not given the chance to misread ours.
        """
        return (self.link_address_option,) if self.layouts.is_known(link_address) else ()

    def set_usable(self, entry: OwnAddress, usable: bool) -> None:
        if entry.usable != usable:
            entry.usable = usable
            self.events.append(AddressesChanged())
            self.inform(f"{text(entry.address)} is {'now' if usable else 'no longer'} in use")

    def add_usable(self, entry: OwnAddress) -> None:
        self.addresses.add(entry)
        self.set_usable(entry, True)

    def remove_address(self, entry: OwnAddress) -> None:
        self.set_usable(entry, False)
        self.addresses.remove(entry)

    def inform(self, message: str) -> None:
        if self._notice_limit.take(self.clock.now):
            self.events.append(Notice(message, warning=False))

    def warn(self, message: str) -> None:
        """Tell the operator. In one hour, each message is told once, and 20 at most."""
        if self._warned.get(message) is None and self._warned.has_room_for(message):
            self._warned.put(message, True, 3600)
            self.events.append(Notice(message, warning=True))

    def learn_capabilities(self, link_address: bytes, capabilities: Capabilities) -> None:
        self._ghc_peers.put(link_address, capabilities.ghc, GHC_LIFETIME)

    def _reads_ghc(self, link_address: bytes) -> bool:
        if self.profile.is_multicast(link_address):
            return False
        known = self._ghc_peers.get(link_address)
        if known is None:
            # Link-local peers exchange no ND unprompted. Our option draws theirs, if they have it.
            self._ghc_peers.put(link_address, False, GHC_LIFETIME)
            target = self.link_local_of(link_address)
            options: tuple[Option, ...] = *self.probe_options(link_address), OUR_CAPABILITIES
            self.send_nd(NeighborSolicitation(target, options=options), target, link_address)
        return bool(known)
