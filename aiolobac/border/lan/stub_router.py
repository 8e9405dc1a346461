"""A stub router's advertisements on the LAN (draft-ietf-snac-simple, RFC 4861 section 6.2).

It listens first. Then it advertises a route to the trunk, and a spare prefix for as long as the
LAN's hosts would otherwise have no address. The caller empties `outgoing` after every call, and
calls `advance` at `deadline`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv6Network
from math import inf
from random import Random

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.border.lan.other_routers import STALE_RA_TIME, OtherRouters
from aiolobac.border.lan.router_discovery import RouteInformation, parse_discovery
from aiolobac.ipv6.addressing import ALL_NODES, ALL_ROUTERS, is_link_local
from aiolobac.ipv6.clock import Clock, Timer
from aiolobac.ipv6.wire.nd import RouterAdvertisement, RouterSolicitation
from aiolobac.ipv6.wire.options import Option, PrefixInformation, SourceLinkAddress

LIFETIME = 1800
"""Of the route and of the spare prefix."""
ADVERTISEMENT_INTERVAL = (154.0, 206.0)
MAX_INITIAL_INTERVAL = 16.0
ANNOUNCEMENTS = 3
MIN_DELAY_BETWEEN_RAS = 3.0
MAX_RA_DELAY_TIME = 0.5
MAX_REQUESTERS = 16

SOLICITATIONS = 3
SOLICITATION_INTERVAL = 1.25
"""The RFC's 4 s would keep us silent for 12 s after a start. Three of these intervals are still
longer than the 3.5 s for which a router may delay its answer."""
MAX_SUITABLE_REACHABLE_TIME = 60.0

_SEARCH_TIME = SOLICITATIONS * SOLICITATION_INTERVAL
_ETHERNET_ADDRESS_SIZE = 6


@dataclass(frozen=True, slots=True)
class LanAddresses:
    """Our own addresses on the LAN."""

    address: bytes
    """The link-local one."""
    link_address: bytes


class StubRouter:
    def __init__(
        self,
        addresses: LanAddresses,
        trunks: Iterable[IPv6Network],
        spare: IPv6Network,
        drops: DropCounter,
        rng: Random,
        now: float,
    ) -> None:
        self._addresses, self._spare, self._drops, self._rng = addresses, spare, drops, rng
        self._trunks = sorted(trunks)
        self._clock = clock = Clock(now)
        self._others = OtherRouters(clock, spare, addresses.address, drops)
        self.outgoing: list[tuple[RouterSolicitation | RouterAdvertisement, bytes]] = []
        """Each message with its destination."""
        self.is_offering = False
        """Whether the spare prefix is the LAN's."""
        self._is_advertising = False
        self._spare_valid_until = -inf
        self._former_trunks: list[IPv6Network] = []

        self._search_timer, self._searching_since, self._solicited = Timer(clock, self._ask), now, 0
        self._stale_timer = Timer(clock, self._search)
        self._expiry_timer = Timer(clock, self._review)
        self._multicast_timer = Timer(clock, self._multicast)
        self._multicast_due, self._multicast_at, self._announcements = inf, -inf, 0
        self._answer_timer, self._requesters = Timer(clock, self._answer), list[bytes]()
        self._answer_limit = TokenBucket(burst=MAX_REQUESTERS, per_second=4)
        self._search()

    @property
    def deadline(self) -> float:
        return self._clock.deadline

    @property
    def routes(self) -> dict[IPv6Network, bytes | None]:
        """What this host needs for the trunk's packets to get back: a gateway, or None if on-link.

        The spare prefix is always there, since hosts may have it from before our restart.
        """
        return {
            prefix: gateway
            for prefix, gateway in (self._others.routes | {self._spare: None}).items()
            if not any(prefix.subnet_of(trunk) for trunk in self._trunks)
        }

    @property
    def conflicting(self) -> list[IPv6Network]:
        """Those of the trunk's prefixes that another router advertises too."""
        routes = self._others.routes
        return [trunk for trunk in self._trunks if trunk in routes]

    def advance(self, now: float) -> None:
        self._clock.advance(now)

    def receive(self, data: bytes, source: bytes, hop_limit: int, now: float) -> None:
        """Take an ICMPv6 message."""
        self.advance(now)
        try:
            message = parse_discovery(data, source, hop_limit)
        except Dropped as dropped:
            self._drops[dropped.reason] += 1
            return
        if isinstance(message, RouterAdvertisement):
            self._others.hear(message, source)
            self._review()
        elif self._is_advertising:
            self._solicited_by(source)

    def set_trunks(self, trunks: Iterable[IPv6Network], now: float) -> None:
        if (current := sorted(trunks)) != self._trunks:
            self._former_trunks = [trunk for trunk in self._trunks if trunk not in current]
            self._trunks = current
            self.announce(now)

    def announce(self, now: float) -> None:
        """Advertise soon, and twice more, since nobody acknowledges it."""
        self.advance(now)
        self._announce()

    def leave(self, now: float) -> None:
        """Withdraw everything. After this, the router is only to be emptied."""
        self._clock.stop_all()
        self.advance(now)
        if self._is_advertising:
            self.outgoing.append((self._advertisement(leaving=True), ALL_NODES))

    # Whether the LAN has a prefix

    def _search(self) -> None:
        if not self._search_timer.running:
            self._searching_since, self._solicited = self._clock.now, 0
            self._ask()

    def _ask(self) -> None:
        offered_at = self._others.last_offered_at
        answered = offered_at is not None and offered_at >= self._searching_since
        if self._solicited < SOLICITATIONS and not answered:
            self._solicited += 1
            self.outgoing.append((RouterSolicitation(options=self._own_options()), ALL_ROUTERS))
            self._search_timer.start(SOLICITATION_INTERVAL)
            return
        if not answered:
            self._others.forget_offers(before=self._searching_since)
        if not self._is_advertising:
            self._is_advertising = True
            self._announce()
        self._review()

    def _review(self) -> None:
        others = self._others
        others.expire()
        self._expiry_timer.start_at(others.next_expiry)
        offered_at = others.last_offered_at
        needed = not others.has_better_prefix if self.is_offering else offered_at is None
        if self._is_advertising and needed != self.is_offering:
            self.is_offering, self._spare_valid_until = needed, self._clock.now + LIFETIME
            self._announce()
        # A router may be silent for 30 minutes, so ask before its prefix counts as stale.
        self._stale_timer.stop()
        if offered_at is not None and not self.is_offering:
            self._stale_timer.start_at(offered_at + STALE_RA_TIME - _SEARCH_TIME)

    # When to advertise

    def _solicited_by(self, source: bytes) -> None:
        offered_at, now = self._others.last_offered_at, self._clock.now
        if offered_at is not None and now - offered_at > MAX_SUITABLE_REACHABLE_TIME:
            self._search()  # a newcomer gets no address from a router that has died
        if source in self._requesters:
            return
        delay = self._rng.uniform(0, MAX_RA_DELAY_TIME)
        direct = is_link_local(source)
        if direct and len(self._requesters) < MAX_REQUESTERS and self._answer_limit.take(now):
            self._requesters.append(source)
            if not self._answer_timer.running:
                self._answer_timer.start(delay)
        else:
            self._multicast_by(now + delay)

    def _answer(self) -> None:
        self.outgoing += [(self._advertisement(), requester) for requester in self._requesters]
        self._requesters.clear()

    def _announce(self) -> None:
        if self._is_advertising:
            self._announcements = ANNOUNCEMENTS
            self._multicast_by(self._clock.now)

    def _multicast_by(self, when: float) -> None:
        earliest = self._multicast_at + MIN_DELAY_BETWEEN_RAS
        self._multicast_due = min(self._multicast_due, max(when, earliest))
        self._multicast_timer.start_at(self._multicast_due)

    def _multicast(self) -> None:
        self.outgoing.append((self._advertisement(), ALL_NODES))
        self._multicast_at, self._multicast_due = self._clock.now, inf
        self._announcements = max(0, self._announcements - 1)
        if self._announcements:
            interval = self._rng.uniform(MIN_DELAY_BETWEEN_RAS, MAX_INITIAL_INTERVAL)
        else:
            interval = self._rng.uniform(*ADVERTISEMENT_INTERVAL)
            self._former_trunks = []
        self._multicast_by(self._clock.now + interval)

    # What to advertise

    def _advertisement(self, *, leaving: bool = False) -> RouterAdvertisement:
        lifetime = 0 if leaving else LIFETIME
        options = list(self._own_options())
        if self.is_offering:
            options.append(PrefixInformation(self._spare, lifetime, lifetime, on_link=True))
        elif (left := self._spare_valid_until - self._clock.now) > 0:
            valid = min(int(left), lifetime)
            options.append(PrefixInformation(self._spare, valid, 0, on_link=True))
        options += [RouteInformation(trunk, lifetime).to_option() for trunk in self._trunks]
        options += [RouteInformation(trunk, 0).to_option() for trunk in self._former_trunks]
        router_lifetime, flags = self._others.header()
        return RouterAdvertisement(router_lifetime, flags=flags, options=tuple(options))

    def _own_options(self) -> tuple[Option, ...]:
        link_address = self._addresses.link_address
        is_ethernet = len(link_address) == _ETHERNET_ADDRESS_SIZE
        return (SourceLinkAddress(link_address),) if is_ethernet else ()
