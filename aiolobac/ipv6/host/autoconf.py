"""Addresses from advertised prefixes (RFC 4862 section 5.5, RFC 8981 section 3)."""

from math import inf

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addresses import OwnAddress, stable_addresses, temporary_address
from aiolobac.ipv6.addressing import is_routable, prefix_of, text
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.host.claims import Claims
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.wire.options import INFINITE_LIFETIME, PrefixInformation

MAX_PREFIXES = 8
IDGEN_RETRIES = 3
TWO_HOURS = 7200

TEMP_VALID_LIFETIME = 2 * 86400
TEMP_PREFERRED_LIFETIME = 86400
MAX_DESYNC_FACTOR = 0.4 * TEMP_PREFERRED_LIFETIME
REGEN_ADVANCE = 600
"""The next temporary address is made this early, to leave time to register it on a slow ring."""


def seconds(lifetime: int) -> float:
    return inf if lifetime == INFINITE_LIFETIME else lifetime


class Autoconf:
    def __init__(self, interface: Interface, claims: Claims) -> None:
        self._interface, self._claims = interface, claims
        self._prefixes: dict[bytes, _Prefix] = {}

    def learn(self, option: PrefixInformation, from_default_router: bool) -> None:
        if option.prefix.prefixlen != 64:
            raise Dropped("nd_prefix_length")
        if not is_routable(option.prefix.network_address.packed):
            raise Dropped("nd_prefix_reserved")
        if option.preferred_lifetime > option.valid_lifetime:
            raise Dropped("nd_prefix_lifetimes")
        now, prefix = self._interface.clock.now, prefix_of(option.prefix)
        self._prefixes = {k: p for k, p in self._prefixes.items() if p.valid_until > now}
        if prefix not in self._prefixes:
            if not option.valid_lifetime:
                return
            self._make_room(for_preferred=option.preferred_lifetime > 0)
            self._prefixes[prefix] = _Prefix(
                self._interface, self._claims, prefix, from_default_router
            )
        self._prefixes[prefix].renew(
            seconds(option.valid_lifetime), seconds(option.preferred_lifetime)
        )

    def _make_room(self, *, for_preferred: bool) -> None:
        if len(self._prefixes) < MAX_PREFIXES:
            return
        for key, prefix in self._prefixes.items():
            if for_preferred and prefix.is_unneeded:
                self._prefixes.pop(key).abandon()
                return
        raise Dropped("nd_prefix_table_full")


class _Prefix:
    """One /64, and our addresses under it."""

    def __init__(
        self, interface: Interface, claims: Claims, prefix: bytes, needs_router: bool
    ) -> None:
        self._interface, self._claims = interface, claims
        self._prefix, self._needs_router = prefix, needs_router
        self.valid_until = self._preferred_until = interface.clock.now
        self._candidates = stable_addresses(prefix, interface.profile, interface.parameters)
        # Each address, with the latest moments to which it may be valid and preferred.
        self._limits: dict[OwnAddress, tuple[float, float]] = {}
        self._stable_duplicates = self._temporary_duplicates = 0
        self._timer = Timer(interface.clock, self._update)

    @property
    def is_unneeded(self) -> bool:
        """Whether it is deprecated, or every router refuses our addresses under it."""
        deprecated = self._preferred_until <= self._interface.clock.now
        return deprecated or all(self._claims.is_refused(entry.address) for entry in self._limits)

    def renew(self, valid: float, preferred: float) -> None:
        now = self._interface.clock.now
        # One forged advertisement must not be able to take our addresses away (5.5.3 e).
        self.valid_until = max(now + valid, min(self.valid_until, now + TWO_HOURS))
        self._preferred_until = now + preferred
        self._update()

    def abandon(self) -> None:
        self.valid_until = self._interface.clock.now
        self._update()

    def _update(self) -> None:
        """Bring the addresses into line with the prefix's lifetimes and the time."""
        now = self._interface.clock.now
        if self.valid_until > now:
            self._add_missing()
        moments: list[float] = []
        for entry, (valid_limit, preferred_limit) in list(self._limits.items()):
            entry.valid_until = min(self.valid_until, valid_limit)
            entry.preferred_until = min(self._preferred_until, preferred_limit)
            if entry.valid_until <= now:
                del self._limits[entry]
                self._claims.remove(entry)
            moments += entry.valid_until, preferred_limit - REGEN_ADVANCE
        self._timer.stop()
        if (soonest := min((when for when in moments if when > now), default=inf)) < inf:
            self._timer.start_at(soonest)

    def _add_missing(self) -> None:
        interface, now = self._interface, self._interface.clock.now
        has_stable = any(not entry.temporary for entry in self._limits)
        if not has_stable and self._stable_duplicates <= IDGEN_RETRIES:
            address = next(a for a in self._candidates if interface.addresses.get(a) is None)
            self._add(OwnAddress(address), inf, inf)
        has_fresh_temporary = any(
            entry.temporary and preferred_limit - REGEN_ADVANCE > now
            for entry, (_, preferred_limit) in self._limits.items()
        )
        if (
            interface.parameters.temporary
            and not has_fresh_temporary
            and self._preferred_until > now
            and self._temporary_duplicates <= IDGEN_RETRIES
        ):
            entry = OwnAddress(temporary_address(self._prefix, interface.rng), temporary=True)
            preferred = TEMP_PREFERRED_LIFETIME - interface.rng.uniform(0, MAX_DESYNC_FACTOR)
            self._add(entry, now + TEMP_VALID_LIFETIME, now + preferred)

    def _add(self, entry: OwnAddress, valid_limit: float, preferred_limit: float) -> None:
        self._limits[entry] = valid_limit, preferred_limit
        self._claims.add(entry, needs_router=self._needs_router, on_duplicate=self._replace)

    def _replace(self, duplicate: OwnAddress) -> None:
        del self._limits[duplicate]
        if duplicate.temporary:
            self._temporary_duplicates += 1
        else:
            self._stable_duplicates += 1
        if max(self._stable_duplicates, self._temporary_duplicates) > IDGEN_RETRIES:
            network = text(self._prefix + bytes(8))
            self._interface.warn(f"every address that we tried in {network}/64 is taken")
        self._update()
