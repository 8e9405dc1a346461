"""What the LAN's other routers have advertised: prefixes for its hosts, and routes."""

from dataclasses import dataclass
from ipaddress import IPv6Network
from math import inf

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.border.lan.router_discovery import (
    MANAGED_AND_OTHER,
    PREFERENCE,
    STUB_ROUTER,
    RouteInformation,
)
from aiolobac.ipv6.addressing import is_routable
from aiolobac.ipv6.clock import Clock
from aiolobac.ipv6.wire.nd import RouterAdvertisement
from aiolobac.ipv6.wire.options import OpaqueOption, PrefixInformation

STALE_RA_TIME = 600.0
MAX_OFFERS = 16
MAX_ROUTES = 64
MAX_ROUTE_LIFETIME = 5400
"""Three of the longest intervals between advertisements (RFC 4861 section 6.2.1)."""
SHORTEST_ON_LINK_PREFIX = 48
"""A shorter prefix would let any machine of the LAN attract all of this host's traffic."""

_UNIQUE_LOCAL = IPv6Network("fc00::/7")


@dataclass(frozen=True, slots=True)
class _Offer:
    """A prefix from which every host can form an address."""

    heard_at: float
    until: float
    from_stub_router: bool


@dataclass(frozen=True, slots=True)
class _Route:
    gateway: bytes | None
    heard_at: float
    until: float


class OtherRouters:
    def __init__(self, clock: Clock, spare: IPv6Network, address: bytes, drops: DropCounter):
        """`address` is the one that we advertise from, as may other programs of this host."""
        self._clock, self._spare, self._address, self._drops = clock, spare, address, drops
        self._offers: dict[tuple[bytes, IPv6Network], _Offer] = {}
        self._routes: dict[IPv6Network, _Route] = {}
        self._flags, self._flags_until = 0, -inf
        self._own_preference, self._own_router_until = 0, -inf

    @property
    def routes(self) -> dict[IPv6Network, bytes | None]:
        """Each prefix's gateway, or None if it is on the link."""
        return {prefix: route.gateway for prefix, route in self._routes.items()}

    @property
    def last_offered_at(self) -> float | None:
        return max((offer.heard_at for offer in self._offers.values()), default=None)

    @property
    def next_expiry(self) -> float:
        entries: list[_Offer | _Route] = [*self._offers.values(), *self._routes.values()]
        return min((entry.until for entry in entries), default=inf)

    @property
    def has_better_prefix(self) -> bool:
        """Whether an offer displaces our spare prefix. Of two stub routers, just one yields."""
        return any(
            not offer.from_stub_router
            or not prefix.subnet_of(_UNIQUE_LOCAL)
            or prefix < self._spare
            for (_, prefix), offer in self._offers.items()
        )

    def header(self) -> tuple[int, int]:
        """The router lifetime and the flags for our own advertisement.

        Hosts know a router by its address. If another program makes this host the LAN's default
        router, a lifetime of 0 from us would undo that, so we repeat its remaining lifetime.
        """
        now = self._clock.now
        flags = STUB_ROUTER | (self._flags if now < self._flags_until else 0)
        if now < self._own_router_until:
            return int(self._own_router_until - now), flags | self._own_preference
        return 0, flags

    def hear(self, message: RouterAdvertisement, source: bytes) -> None:
        now, from_stub_router = self._clock.now, bool(message.flags & STUB_ROUTER)
        if not from_stub_router:
            self._flags = message.flags & MANAGED_AND_OTHER
            self._flags_until = now + (message.router_lifetime or inf)
            if source == self._address:
                self._own_preference = message.flags & PREFERENCE
                self._own_router_until = now + message.router_lifetime
        for option in message.options:
            try:
                match option:
                    case PrefixInformation(on_link=True) if option.prefix != self._spare:
                        self._hear_prefix(option, source, from_stub_router)
                    case OpaqueOption(malformed=True):
                        raise Dropped("lan_nd_option_malformed")
                    case OpaqueOption(RouteInformation.type) if from_stub_router:
                        self._hear_route(RouteInformation.parse(option), source)
            except Dropped as dropped:
                self._drops[dropped.reason] += 1

    def forget_offers(self, *, before: float) -> None:
        self._offers = {key: each for key, each in self._offers.items() if each.heard_at >= before}

    def expire(self) -> None:
        now = self._clock.now
        self._offers = {key: each for key, each in self._offers.items() if each.until > now}
        self._routes = {key: each for key, each in self._routes.items() if each.until > now}

    def _hear_prefix(self, option: PrefixInformation, source: bytes, from_stub: bool) -> None:
        prefix, now = option.prefix, self._clock.now
        if prefix.is_link_local:
            return  # RFC 4861 section 6.3.4
        if prefix.prefixlen < SHORTEST_ON_LINK_PREFIX or not _is_unicast(prefix):
            raise Dropped("lan_nd_prefix")
        self._offers.pop((source, prefix), None)
        for_addresses = option.autonomous and prefix.prefixlen == 64
        if for_addresses and 0 < option.preferred_lifetime <= option.valid_lifetime:
            if len(self._offers) >= MAX_OFFERS:  # any one will do, so the oldest can go
                del self._offers[next(iter(self._offers))]
            until = now + min(option.preferred_lifetime, STALE_RA_TIME)
            self._offers[source, prefix] = _Offer(now, until, from_stub)
        lifetime: float = option.valid_lifetime
        if for_addresses and (old := self._routes.get(prefix)):
            # Hosts keep their addresses for as long as they were told at first (RFC 4862 5.5.3 e).
            lifetime = max(lifetime, old.until - now)
        self._put_route(prefix, None, lifetime)

    def _hear_route(self, option: RouteInformation, source: bytes) -> None:
        """Only the way to another stub network. Other routes are the host's own business."""
        if source == self._address or option.prefix.prefixlen != 64:
            return
        if not _is_unicast(option.prefix):
            raise Dropped("lan_nd_prefix")
        old = self._routes.get(option.prefix)
        if old is None or old.gateway == source or (old.gateway and option.lifetime):
            self._put_route(option.prefix, source, option.lifetime)

    def _put_route(self, prefix: IPv6Network, gateway: bytes | None, lifetime: float) -> None:
        now, routes = self._clock.now, self._routes
        routes.pop(prefix, None)
        if not lifetime:
            return
        if len(routes) >= MAX_ROUTES:
            # A flood of prefixes must not displace those that are in use.
            oldest = next(iter(routes))
            if now - routes[oldest].heard_at < STALE_RA_TIME:
                raise Dropped("lan_route_table_full")
            del routes[oldest]
        routes[prefix] = _Route(gateway, now, now + min(lifetime, MAX_ROUTE_LIFETIME))


def _is_unicast(prefix: IPv6Network) -> bool:
    start = prefix.network_address.packed
    return is_routable(start) and start[0] != 0  # ::/8 holds the loopback and IPv4's addresses
