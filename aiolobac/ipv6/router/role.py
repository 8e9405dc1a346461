"""A border router (RFC 6775 sections 6 and 7): its prefixes, and what it advertises."""

from functools import partial
from ipaddress import IPv6Network
from math import inf

from aiolobac.base.drops import Dropped
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addresses import OwnAddress, stable_addresses
from aiolobac.ipv6.addressing import ALL_NODES, ALL_ROUTERS, UNSPECIFIED, prefix_of, text
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.discovery import Envelope
from aiolobac.ipv6.interface import OUR_CAPABILITIES, Interface
from aiolobac.ipv6.output import Output
from aiolobac.ipv6.parameters import RouterParameters
from aiolobac.ipv6.router.advertiser import Advertiser
from aiolobac.ipv6.router.context_plan import ContextPlan
from aiolobac.ipv6.router.directory import Directory
from aiolobac.ipv6.router.forwarding import Forwarder
from aiolobac.ipv6.router.registry import Registry
from aiolobac.ipv6.wire.nd import (
    NdMessage,
    NeighborAdvertisement,
    NeighborSolicitation,
    Redirect,
    RouterAdvertisement,
    RouterSolicitation,
)
from aiolobac.ipv6.wire.options import (
    BorderRouter,
    ContextInformation,
    Mtu,
    Option,
    PrefixInformation,
)
from aiolobac.lowpan.context import ContextTable

ROUTER_LIFETIME = 7200
"""Long, for a ring that is slow and full. Hosts notice a dead router by its silence."""
PREFERRED_LIFETIME = 3600
VALID_LIFETIME = 7200
"""Also how long an old prefix stays valid. Hosts ignore a shorter time (RFC 4862 5.5.3 e)."""
MAX_PREFIXES = 4


class Router:
    def __init__(
        self,
        interface: Interface,
        output: Output,
        registry: Registry,
        contexts: ContextTable,
        parameters: RouterParameters,
    ) -> None:
        self._interface, self.registry = interface, registry
        self.prefix = parameters.prefix
        self._version = parameters.version
        self._advertiser = Advertiser(interface, self._advertisement)
        self._directory = Directory(interface, registry)
        self._contexts = ContextPlan(interface.clock, contexts, self._changed)
        self.forwarder = Forwarder(interface, output, registry, parameters, self._advertiser.answer)
        self._prefixes: dict[IPv6Network, tuple[OwnAddress, Timer]] = {}
        self._started = False
        # We rejoin a noisy ring often, and must not advertise every time.
        self._rejoin_limit = TokenBucket(burst=3, per_second=1 / 300)
        interface.addresses.join(ALL_ROUTERS)
        for address in interface.parameters.static_addresses:
            interface.add_usable(OwnAddress(address))
        self._adopt(parameters.prefix)

    @property
    def prefixes(self) -> list[IPv6Network]:
        """The present one, then those that are deprecated."""
        return [self.prefix, *(prefix for prefix in self._prefixes if prefix != self.prefix)]

    def directory(self) -> dict[bytes, bytes]:
        """The address by which each station is known, by its link address. It includes us."""
        ours = {self._interface.profile.address: self._prefixes[self.prefix][0].address}
        return self._directory.stations(prefix_of(self.prefix)) | ours

    def link_up(self) -> None:
        self.registry.presence.link_up()
        if not self._started:
            self._started = True
            # A host learns the first prefix and its context from one message, so it is safe to
            # compress with that context after a single advertisement.
            self._contexts.serve(self.prefix, introduction=self._advertiser.spacing)
        if self._rejoin_limit.take(self._interface.clock.now):
            self._advertiser.announce()

    def leave(self) -> None:
        if self._started:
            options = (self._interface.link_address_option,)
            self._interface.send_nd(RouterAdvertisement(0, options=options), ALL_NODES)

    def neighbor_lost(self, address: bytes) -> None:
        """Nothing to do: a registration stays even if its host is silent (RFC 6775 section 6)."""

    def renumber(self, prefix: IPv6Network) -> None:
        """Prefer a new prefix. The old one is deprecated, and works until it expires."""
        if prefix == self.prefix:
            return
        entry, expiry = self._prefixes[self.prefix]
        entry.preferred_until = self._interface.clock.now
        entry.valid_until = entry.preferred_until + VALID_LIFETIME
        expiry.start_at(entry.valid_until)
        self._adopt(prefix)
        if len(self._prefixes) > MAX_PREFIXES:
            self._drop(min(self._prefixes, key=lambda old: self._prefixes[old][0].valid_until))
        if self._started:
            self._contexts.serve(prefix)
        self._changed()

    def handle(self, message: NdMessage, envelope: Envelope) -> bool:
        match message:
            case RouterSolicitation() if envelope.source == UNSPECIFIED:
                self._advertiser.announce(1)
            case RouterSolicitation():
                link_address = envelope.source_link_address or envelope.station
                self._advertiser.answer(envelope.source, link_address)
                if envelope.destination == ALL_ROUTERS:
                    self._directory.restarted(link_address)
            case NeighborSolicitation():
                return self.registry.solicited(message, envelope)
            case NeighborAdvertisement():
                self._directory.advertised(envelope.station, message.target)
            case RouterAdvertisement():
                self._check_consistency(message, envelope)
            case Redirect():
                raise Dropped("nd_not_a_host")
        return False

    def _adopt(self, prefix: IPv6Network) -> None:
        interface = self._interface
        self.prefix = prefix
        if prefix not in self._prefixes:
            candidates = stable_addresses(
                prefix_of(prefix), interface.profile, interface.parameters
            )
            entry = OwnAddress(next(a for a in candidates if interface.addresses.get(a) is None))
            self._prefixes[prefix] = entry, Timer(interface.clock, partial(self._drop, prefix))
            self.registry.prefixes.add(prefix_of(prefix))
            interface.add_usable(entry)
        entry, expiry = self._prefixes[prefix]
        entry.preferred_until = entry.valid_until = inf
        expiry.stop()

    def _drop(self, prefix: IPv6Network) -> None:
        entry, expiry = self._prefixes.pop(prefix)
        expiry.stop()
        self._interface.remove_address(entry)
        self.registry.drop_prefix(prefix_of(prefix))
        self._changed()

    def _changed(self) -> None:
        self._version = (self._version + 1) % (1 << 32)
        self.registry.revise()
        self._advertiser.announce()

    def _advertisement(self) -> RouterAdvertisement:
        interface = self._interface
        prefixes = [
            PrefixInformation(prefix, VALID_LIFETIME, PREFERRED_LIFETIME)
            if prefix == self.prefix
            else PrefixInformation(prefix, max(0, int(entry.valid_until - interface.clock.now)), 0)
            for prefix, (entry, _) in self._prefixes.items()
        ]
        own_address = self._prefixes[self.prefix][0].address
        options: tuple[Option, ...] = (
            interface.link_address_option,
            Mtu(interface.mtu),
            *prefixes,
            *self._contexts.options(),
            BorderRouter(own_address, self._version, VALID_LIFETIME),
            OUR_CAPABILITIES,
        )
        return RouterAdvertisement(ROUTER_LIFETIME, interface.hop_limit, options=options)

    def _check_consistency(self, message: RouterAdvertisement, envelope: Envelope) -> None:
        """All routers of a link must give each context the same prefix (RFC 6775 section 7.2)."""
        ours = {option.identifier: option.prefix for option in self._contexts.options()}
        for option in message.find_all(ContextInformation):
            if option.lifetime and ours.get(option.identifier, option.prefix) != option.prefix:
                self._interface.warn(
                    f"the router {text(envelope.source)} advertises context {option.identifier} "
                    f"as {option.prefix}, and we as {ours[option.identifier]}"
                )
                raise Dropped("nd_context_conflict")
