"""Our addresses at one router (RFC 6775 section 5.5)."""

from math import ceil
from typing import Protocol

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import text
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.host.routes import DefaultRouter
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.neighbors import REACHABLE_ROUND_TRIPS
from aiolobac.ipv6.retry import Retry
from aiolobac.ipv6.wire.nd import NeighborSolicitation
from aiolobac.ipv6.wire.options import AddressRegistration, RegistrationStatus

MIN_LIFETIME, MAX_LIFETIME = 900, 86400
LIFETIME_ROUND_TRIPS = 100
"""On a slow ring the lifetime grows, so that renewals take no greater share of it."""
RENEW_AT = (0.3, 0.4)
"""The share of the lifetime after which we renew. It bounds how long a router that has lost
its registry without telling us cannot reach us."""
RENEW_TEMPORARY_BY = 0.5
QUICK_RENEWAL = (40.0, 45.0)
"""Seconds between renewals at a router that `hides_restarts`. They grow on a slow ring."""
RETRY_AFTER_REFUSAL = 60.0
RETRY_AFTER_WRONG_PREFIX = 600.0

TAGS = 8
"""The number of different lifetimes, one minute apart, that we use to tell requests apart."""

ATTEMPTS = 3
ATTEMPTS_AT_REGISTRAR = 5
"""More, since its answer may be queued behind those to every other host of the segment."""


class RegistrationListener(Protocol):
    def settle(self, address: bytes) -> None:
        """A router has accepted, refused or ignored this address."""

    def duplicate(self, address: bytes) -> None: ...

    def router_silent(self, router: bytes) -> None: ...


class Registrations:
    """Registers one address at a time, because a refusal does not say which one it is about.

    A refusal does repeat the lifetime that we asked for (section 6.5.2). So each address asks for
    a slightly different lifetime, by which we recognise a late refusal of an earlier address.
    """

    def __init__(
        self, interface: Interface, router: DefaultRouter, listener: RegistrationListener
    ) -> None:
        self._interface, self.router, self._listener = interface, router, listener
        self.is_registrar = False
        """Whether the router has shown that it speaks RFC 6775."""
        self.hides_restarts = False
        """True for a router such as RIOT, whose version is always 0. It gives no sign when it has
        restarted and forgotten us, so we renew often."""
        self.ignored: set[bytes] = set()
        self._due: dict[bytes, float] = {}
        self._current: bytes | None = None
        self._asked: dict[int, bytes] = {}  # the latest address for each of the `TAGS`
        self._tag = 0
        self._timer = Timer(interface.clock, self._register_next)
        self._retry = Retry(interface, self._solicit, self._give_up)

    @property
    def _lifetime(self) -> int:
        steps = ceil(LIFETIME_ROUND_TRIPS * self._interface.link.round_trip / MIN_LIFETIME)
        return min(max(steps, 1) * MIN_LIFETIME, MAX_LIFETIME)

    def is_pending(self, address: bytes) -> bool:
        """Whether the router has yet to give its first answer."""
        answered = self.router.registered, self.router.refused, self.ignored
        return not any(address in addresses for addresses in answered)

    def register(self, address: bytes, delay: float = 0.0) -> None:
        self._due[address] = self._interface.clock.now + delay
        if address == self._current:
            self._finish()
        self._schedule()

    def renew_now(self) -> None:
        """Renew in place of a plain probe of the router. The answer proves it reachable too.

        A router that has restarted answers a plain probe, but forwards nothing for us.
        """
        now = self._interface.clock.now
        for own in self._interface.addresses:
            if own.address in self.router.registered and not own.temporary:  # those follow
                self._due[own.address] = min(self._due[own.address], now)
        self._schedule()

    def remove(self, address: bytes, *, deregister: bool) -> None:
        if deregister and (address in self.router.registered or address == self._current):
            self._send(address, lifetime=0)
        self._record(address, None)
        self._due.pop(address, None)
        if address == self._current:
            self._finish()
        self._schedule()

    def stop(self) -> None:
        self._timer.stop()
        self._retry.stop()

    def answered(self, destination: bytes, option: AddressRegistration | None) -> None:
        """The router has sent a neighbour advertisement to one of our addresses."""
        if option is None:
            if destination == self._current:
                self._conclude(destination, self.ignored, renew_after=None)
        elif option.owner != self._interface.profile.eui64:
            raise Dropped("nd_registration_not_ours")
        elif option.status == RegistrationStatus.SUCCESS:
            if destination == self._current and option.lifetime:
                self.is_registrar = True
                lifetime = min(option.lifetime, self._lifetime)
                self._registered(destination, lifetime)
        elif self._current is not None:
            if self._address_asked(option.lifetime) not in (None, self._current):
                raise Dropped("nd_registration_stale")
            self.is_registrar = True
            self._refused(self._current, option.status)
        elif option.status == RegistrationStatus.REMOVED:
            for address in self._due:
                self.register(address, self._interface.retransmit_timeout)

    def _registered(self, address: bytes, lifetime: int) -> None:
        """Plan the renewal. Temporary addresses are always renewed right after the stable one.

        A router publishes the address that registered first, also after a restart that we missed.
        """
        interface = self._interface
        temporary = {own.address for own in interface.addresses if own.temporary}
        share = RENEW_TEMPORARY_BY if address in temporary else interface.rng.uniform(*RENEW_AT)
        if address not in temporary:
            for other in temporary & self.router.registered:
                if other[:8] == address[:8]:
                    self._due[other] = min(self._due[other], interface.clock.now)
        delay = lifetime * share
        if self.hides_restarts and address not in temporary:
            slow_ring = REACHABLE_ROUND_TRIPS * interface.link.round_trip
            delay = min(delay, max(interface.rng.uniform(*QUICK_RENEWAL), slow_ring))
        self._conclude(address, self.router.registered, delay)

    def _address_asked(self, lifetime: int) -> bytes | None:
        return self._asked.get(lifetime % MIN_LIFETIME // 60) if lifetime >= MIN_LIFETIME else None

    def _refused(self, address: bytes, status: int) -> None:
        if status == RegistrationStatus.DUPLICATE_ADDRESS:
            self._finish()
            self._record(address, None)
            self._listener.duplicate(address)
            return
        if status == RegistrationStatus.TOPOLOGICALLY_INCORRECT:
            self._conclude(address, self.router.refused, RETRY_AFTER_WRONG_PREFIX)
            return
        full = status == RegistrationStatus.NEIGHBOR_CACHE_FULL
        self._interface.warn(
            f"the router {text(self.router.address)} refuses to register {text(address)}: "
            + ("its registry is full" if full else f"status {status}")
        )
        self._conclude(address, self.router.refused, RETRY_AFTER_REFUSAL)

    def _give_up(self) -> None:
        if self.is_registrar:
            self._interface.layouts.forget(self.router.link_address)
            self._listener.router_silent(self.router.address)
        elif self._current is not None:
            self._conclude(self._current, self.ignored, renew_after=None)

    def _conclude(self, address: bytes, result: set[bytes], renew_after: float | None) -> None:
        self._finish()
        self._record(address, result)
        if renew_after is None:
            del self._due[address]
        else:
            self._due[address] = self._interface.clock.now + renew_after
        self._schedule()
        self._listener.settle(address)

    def _record(self, address: bytes, result: set[bytes] | None) -> None:
        for addresses in self.router.registered, self.router.refused, self.ignored:
            addresses.discard(address)
        if result is not None:
            result.add(address)

    def _finish(self) -> None:
        self._current = None
        self._retry.stop()

    def _schedule(self) -> None:
        self._timer.stop()
        if self._due and self._current is None:
            self._timer.start_at(min(self._due.values()))

    def _register_next(self) -> None:
        self._current = min(self._due, key=self._due.__getitem__)
        if self._asked.get(self._tag, self._current) != self._current:
            self._tag = (self._tag + 1) % TAGS
        self._asked[self._tag] = self._current
        self._retry.start(ATTEMPTS_AT_REGISTRAR if self.is_registrar else ATTEMPTS)

    def _solicit(self, queued: QueuedMessage) -> None:
        if self._retry.unanswered == ATTEMPTS:
            self._interface.layouts.try_other(self.router.link_address)
        if self._current is not None:
            self._send(self._current, self._lifetime + 60 * self._tag, queued)

    def _send(self, address: bytes, lifetime: int, queued: QueuedMessage | None = None) -> None:
        interface, router = self._interface, self.router
        registration = AddressRegistration(interface.profile.eui64, lifetime)
        options = interface.link_address_option, registration
        message = NeighborSolicitation(router.address, options=options)
        interface.send_nd(
            message, router.address, router.link_address, source=address, queued=queued
        )
