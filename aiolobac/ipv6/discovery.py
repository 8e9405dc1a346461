"""Neighbour discovery input: the validity checks, and what hosts and routers do alike."""

from dataclasses import dataclass
from typing import Protocol

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import (
    ALL_NODES,
    SOLICITED_NODE_PREFIX,
    UNSPECIFIED,
    is_link_local,
    is_multicast,
    link_local_of_eui64,
    text,
)
from aiolobac.ipv6.interface import OUR_CAPABILITIES, Interface
from aiolobac.ipv6.neighbors import NeighborCache
from aiolobac.ipv6.wire.icmp import IcmpMessage
from aiolobac.ipv6.wire.nd import (
    ND_HOP_LIMIT,
    NdMessage,
    NeighborAdvertisement,
    NeighborSolicitation,
    Redirect,
    RouterAdvertisement,
    RouterSolicitation,
    parse_nd,
)
from aiolobac.ipv6.wire.options import (
    AddressRegistration,
    Capabilities,
    OpaqueOption,
    Option,
    SourceLinkAddress,
    TargetLinkAddress,
)
from aiolobac.ipv6.wire.packet import Packet


@dataclass(frozen=True, slots=True)
class Envelope:
    """Where a valid message came from and went to."""

    source: bytes
    destination: bytes
    station: bytes
    """The source of its frame."""
    source_link_address: bytes | None
    target_link_address: bytes | None


class Role(Protocol):
    """The part of neighbour discovery in which a host and a router differ."""

    def handle(self, message: NdMessage, envelope: Envelope) -> bool:
        """Act on a valid message. True means that nothing more is to be done with it."""

    def link_up(self) -> None:
        """The link has begun to send, perhaps not for the first time."""

    def neighbor_lost(self, address: bytes) -> None: ...

    def leave(self) -> None:
        """Deregister our addresses or, as a router, withdraw our advertisement."""


class Discovery:
    def __init__(self, interface: Interface, neighbors: NeighborCache, role: Role) -> None:
        self._interface, self._neighbors, self._role = interface, neighbors, role

    def listens_at(self, destination: bytes) -> bool:
        """Whether the answer to a registration may come to this address, usable or not."""
        errors_go_to = link_local_of_eui64(self._interface.profile.eui64)
        return destination == errors_go_to or self._interface.addresses.get(destination) is not None

    def receive(self, packet: Packet, icmp: IcmpMessage, station: bytes) -> None:
        if packet.hop_limit != ND_HOP_LIMIT:
            raise Dropped("nd_hop_limit")
        message = parse_nd(icmp)
        _validate(message, packet)
        self._skip_malformed_options(message)
        envelope = Envelope(
            packet.source,
            packet.destination,
            station,
            self._link_address(message.find(SourceLinkAddress), station),
            self._link_address(message.find(TargetLinkAddress), station),
        )
        if capabilities := message.find(Capabilities):
            self._interface.learn_capabilities(station, capabilities)
        if self._role.handle(message, envelope):
            return
        if isinstance(message, NeighborSolicitation):
            self._answer(message, envelope)
        elif isinstance(message, NeighborAdvertisement):
            if self._interface.addresses.is_usable(message.target):
                self._interface.warn(f"another station claims our address {text(message.target)}")
                raise Dropped("nd_address_conflict")
            self._neighbors.advertised(message, envelope.target_link_address)

    def _skip_malformed_options(self, message: NdMessage) -> None:
        for option in message.find_all(OpaqueOption):
            if not option.malformed:
                continue
            is_registration = option.type == AddressRegistration.type
            if is_registration and isinstance(message, NeighborSolicitation):
                raise Dropped("nd_registration_invalid")  # RFC 6775 section 6.5
            self._interface.drops["nd_option_malformed"] += 1

    def _link_address(
        self, option: SourceLinkAddress | TargetLinkAddress | None, station: bytes
    ) -> bytes | None:
        if option is None:
            return None
        link_address = self._interface.layouts.decode(option.body, station)
        if link_address in (None, self._interface.profile.address):
            raise Dropped("nd_link_address")
        return link_address

    def _answer(self, message: NeighborSolicitation, envelope: Envelope) -> None:
        """RFC 4861 sections 7.2.3 and 7.2.4."""
        interface = self._interface
        entry = interface.addresses.get(message.target)
        if entry is None or not entry.usable:
            raise Dropped("nd_target_not_ours")
        options: list[Option] = [TargetLinkAddress(interface.link_address_option.body)]
        if message.find(Capabilities):
            options.append(OUR_CAPABILITIES)
        solicited = envelope.source != UNSPECIFIED
        answer = NeighborAdvertisement(
            message.target,
            router=interface.parameters.router is not None,
            solicited=solicited,
            override=True,
            options=tuple(options),
        )
        if not solicited:
            interface.send_nd(answer, ALL_NODES, source=message.target)
            return
        if envelope.source_link_address:
            self._neighbors.learn(envelope.source, envelope.source_link_address)
        link_address = envelope.source_link_address or envelope.station
        interface.send_nd(answer, envelope.source, link_address, source=message.target)


def _validate(message: NdMessage, packet: Packet) -> None:
    """RFC 4861 sections 6.1, 7.1 and 8.1, beyond what parsing checks."""
    anonymous = packet.source == UNSPECIFIED
    has_link_address = message.find(SourceLinkAddress) is not None
    match message:
        case RouterAdvertisement() | Redirect() if not is_link_local(packet.source):
            raise Dropped("nd_source")
        case RouterSolicitation() | NeighborSolicitation() if anonymous and has_link_address:
            raise Dropped("nd_source")
        case NeighborSolicitation(target) | NeighborAdvertisement(target) if is_multicast(target):
            raise Dropped("nd_target")
        case NeighborSolicitation() if anonymous:
            if not packet.destination.startswith(SOLICITED_NODE_PREFIX):
                raise Dropped("nd_destination")
        case NeighborAdvertisement(solicited=True) if is_multicast(packet.destination):
            raise Dropped("nd_destination")
        case Redirect(target, destination):
            if is_multicast(destination) or not (is_link_local(target) or target == destination):
                raise Dropped("nd_target")
