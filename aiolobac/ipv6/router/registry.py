"""The hosts' registered addresses (RFC 6775 section 6.5), which also give a router's next hop."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from aiolobac.base.drops import Dropped
from aiolobac.base.events import LinkEventKind
from aiolobac.ipv6.addressing import UNSPECIFIED, is_link_local, link_local_of_eui64, text
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.discovery import Envelope
from aiolobac.ipv6.events import AddressesChanged
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.output import NextHop, ToNeighbor, ToStation, ToUplink
from aiolobac.ipv6.parameters import RouterParameters
from aiolobac.ipv6.router.host_events import HostEventReporter
from aiolobac.ipv6.router.presence import Presence
from aiolobac.ipv6.wire.nd import NeighborAdvertisement, NeighborSolicitation
from aiolobac.ipv6.wire.options import AddressRegistration, RegistrationStatus


@dataclass(frozen=True, slots=True)
class Registration:
    owner: bytes
    link_address: bytes
    until: float


class Registry:
    def __init__(self, interface: Interface, parameters: RouterParameters) -> None:
        self._interface, self._limit = interface, parameters.max_registrations
        self.entries: dict[bytes, Registration] = {}
        """By address, the longest-standing first."""
        self.revision = 0
        """It rises when an entry or a prefix comes or goes."""
        self.presence, self._reporter = Presence(interface), HostEventReporter(interface)
        self._expiry, self._expiry_at = Timer(interface.clock, self._expire), inf
        self.on_registered: Callable[[bytes, bytes, bool], None] = lambda *_: None
        """Called with the station, the address, and False if this is only a renewal."""
        self.prefixes: set[bytes] = set()
        """The /64s of the link, deprecated ones included."""
        self.uplink: frozenset[bytes] | None = None
        """None without an uplink. Otherwise, the addresses of our prefixes that lie beyond it."""

    def drop_prefix(self, prefix: bytes) -> None:
        self.prefixes.discard(prefix)
        for address in [address for address in self.entries if address.startswith(prefix)]:
            self._remove(address, "its prefix has ended")

    def revise(self) -> None:
        self.revision += 1
        self._interface.events.append(AddressesChanged())

    def station_of(self, address: bytes) -> bytes | None:
        """Who has an address. One made from an MS/TP address needs no registration (RFC 8163 6)."""
        if registration := self.entries.get(address):
            return registration.link_address
        profile = self._interface.profile
        if len(profile.address) != 1 or not self.is_inside(address):
            return None
        station = profile.address_of(address[8:])
        return None if station in (None, profile.address) else station

    def is_inside(self, address: bytes) -> bool:
        """Whether a routable address can only be on the link."""
        return address[:8] in self.prefixes and address not in (self.uplink or ())

    def next_hop(self, source: bytes, destination: bytes) -> NextHop:
        if link_address := self._interface.link_address_of(destination):
            return ToStation(link_address)
        station = self.station_of(destination)
        if station is not None and self.presence.has_left(station):
            message = f"station {station[0]}, which has {text(destination)}, has left the ring"
            raise OSError(errno.EHOSTUNREACH, message)
        if station and (destination in self.entries or not self.presence.is_vacant(station)):
            return ToStation(station)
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
        until = self._interface.clock.now + request.lifetime
        status = self._register(address, Registration(request.owner, link_address, until))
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

    def _register(self, address: bytes, new: Registration) -> RegistrationStatus:
        old = self.entries.get(address)
        if (old and old.owner != new.owner) or self._is_reserved(address):
            return RegistrationStatus.DUPLICATE_ADDRESS
        if new.until <= self._interface.clock.now:
            self._remove(address, "it has given it up")
        elif not (is_link_local(address) or address[:8] in self.prefixes):
            return RegistrationStatus.TOPOLOGICALLY_INCORRECT
        elif old or len(self.entries) < self._limit:
            self._put(address, new)
        else:
            self._interface.warn("the registry is full; raise the router's max_registrations")
            return RegistrationStatus.NEIGHBOR_CACHE_FULL
        return RegistrationStatus.SUCCESS

    def _put(self, address: bytes, new: Registration) -> None:
        old = self.entries.get(address)
        if is_new := old is None or old.link_address != new.link_address:
            self._remove(address, "it has moved to another station")
            what = f"has registered {text(address)}"
            self._reporter.report(LinkEventKind.HOST_REGISTERED, new.link_address, address, what)
            self.revise()
        self.entries[address] = new
        self._expire_by(new.until)
        self.on_registered(new.link_address, address, is_new)

    def _remove(self, address: bytes, reason: str) -> None:
        if old := self.entries.pop(address, None):
            what = f"no longer has {text(address)}: {reason}"
            self._reporter.report(LinkEventKind.HOST_EXPIRED, old.link_address, address, what)
            self.revise()

    def _expire_by(self, when: float) -> None:
        if when < self._expiry_at:
            self._expiry_at = when
            self._expiry.start_at(when)

    def _expire(self) -> None:
        now, entries = self._interface.clock.now, list(self.entries.items())
        # Remove all addresses of a dead host together, or its name would move to a temporary one.
        lapsed = {entry.link_address for _, entry in entries if entry.until <= now}
        dead = set(filter(self.presence.has_left, lapsed))
        for address, entry in entries:
            if entry.until <= now or entry.link_address in dead:
                self._remove(address, "its registration has expired")
        self._expiry_at = inf
        self._expire_by(min((entry.until for entry in self.entries.values()), default=inf))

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
