"""Who has which address (RFC 6775 section 6.5), and so a router's next-hop determination."""

import errno
from dataclasses import dataclass, replace

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import (
    UNSPECIFIED,
    is_link_local,
    link_local_of_eui64,
    text,
)
from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.discovery import Envelope
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.parameters import RouterParameters
from aiolobac.ipv6.routing import NextHop, ToNeighbor, ToStation, ToUplink
from aiolobac.ipv6.wire.nd import NeighborAdvertisement, NeighborSolicitation
from aiolobac.ipv6.wire.options import AddressRegistration, RegistrationStatus


@dataclass(frozen=True, slots=True)
class Registration:
    owner: bytes
    link_address: bytes


class Registry:
    def __init__(self, interface: Interface, parameters: RouterParameters) -> None:
        self._interface = interface
        self.entries = ExpiringMap[bytes, Registration](
            interface.clock, parameters.max_registrations
        )
        self.prefixes: set[bytes] = set()
        """The /64s of the link, deprecated ones included."""
        self.uplink: frozenset[bytes] | None = None
        """None without an uplink. Otherwise, the addresses of our prefixes that lie beyond it."""

    def drop_prefix(self, prefix: bytes) -> None:
        self.prefixes.discard(prefix)
        for address, _ in self.entries.items():
            if address.startswith(prefix):
                self.entries.discard(address)

    def is_inside(self, address: bytes) -> bool:
        """Whether a routable address can only be on the link."""
        return address[:8] in self.prefixes and address not in (self.uplink or ())

    def next_hop(self, source: bytes, destination: bytes) -> NextHop:
        if link_address := self._interface.link_address_of(destination):
            return ToStation(link_address)
        if registration := self.entries.get(destination):
            return ToStation(registration.link_address)
        if is_link_local(destination):
            return ToNeighbor(destination)
        if self.is_inside(destination):
            raise OSError(errno.EHOSTUNREACH, f"no host has registered {text(destination)}")
        if self.uplink is None:
            raise OSError(errno.ENETUNREACH, f"this router has no route to {text(destination)}")
        return ToUplink()

    def solicited(self, message: NeighborSolicitation, envelope: Envelope) -> bool:
        """Answer a registration. False if the message is an ordinary solicitation."""
        request, link_address = message.find(AddressRegistration), envelope.source_link_address
        if request is None or link_address is None:
            return False
        extended = request.transaction is not None
        if request.status or not (extended or self._interface.addresses.is_usable(message.target)):
            raise Dropped("nd_registration_invalid")
        # RFC 8505 section 5.5 moves the registered address from the source to the target.
        address = message.target if extended else envelope.source
        status = self._register(
            address, Registration(request.owner, link_address), request.lifetime
        )
        destination = envelope.source
        if status != RegistrationStatus.SUCCESS:
            self._interface.drops[f"nd_registration_{status.name.lower()}"] += 1
            if not is_link_local(destination) or destination == address:
                destination = self._error_destination(request, link_address)
        answer = NeighborAdvertisement(
            message.target, router=True, solicited=True, options=(replace(request, status=status),)
        )
        self._interface.send_nd(answer, destination, link_address)
        return True

    def _register(self, address: bytes, new: Registration, lifetime: int) -> RegistrationStatus:
        old = self.entries.get(address)
        if (old and old.owner != new.owner) or self._is_reserved(address):
            return RegistrationStatus.DUPLICATE_ADDRESS
        if not lifetime:
            self.entries.discard(address)
        elif not (is_link_local(address) or address[:8] in self.prefixes):
            return RegistrationStatus.TOPOLOGICALLY_INCORRECT
        elif self.entries.has_room_for(address):
            self.entries.put(address, new, lifetime)
        else:
            self._interface.warn("the registry is full; raise the router's max_registrations")
            return RegistrationStatus.NEIGHBOR_CACHE_FULL
        return RegistrationStatus.SUCCESS

    def _is_reserved(self, address: bytes) -> bool:
        interface = self._interface
        if interface.addresses.is_usable(address) or address in (self.uplink or ()):
            return True
        return address[8:] == UNSPECIFIED[8:]  # the subnet-router anycast address

    def _error_destination(self, request: AddressRegistration, link_address: bytes) -> bytes:
        """A link-local address of the sender, since the one it claimed may be another's (6.5.2)."""
        by_owner = link_local_of_eui64(request.owner)
        # On a link without EUI-64s the owner may be anything, and then names no address.
        if request.transaction is None and self._interface.link_address_of(by_owner):
            return by_owner
        return self._interface.link_local_of(link_address)
