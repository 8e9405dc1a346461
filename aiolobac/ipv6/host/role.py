"""How a host follows its routers (RFC 4861 sections 6.3 and 8.3, RFC 6775 section 5)."""

from dataclasses import dataclass
from functools import partial

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import MIN_MTU
from aiolobac.ipv6.addresses import OwnAddress
from aiolobac.ipv6.addressing import UNSPECIFIED, is_link_local, is_multicast, text
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.discovery import Envelope
from aiolobac.ipv6.events import AddressesChanged
from aiolobac.ipv6.host.autoconf import Autoconf, seconds
from aiolobac.ipv6.host.claims import Claims
from aiolobac.ipv6.host.learned_contexts import LearnedContexts
from aiolobac.ipv6.host.registration import Registrations
from aiolobac.ipv6.host.routes import DefaultRouter, HostRoutes
from aiolobac.ipv6.host.solicitor import Refresh, RouterSearch
from aiolobac.ipv6.interface import RETRANS_TIMER, Interface
from aiolobac.ipv6.neighbors import NeighborCache
from aiolobac.ipv6.wire.nd import (
    NdMessage,
    NeighborAdvertisement,
    NeighborSolicitation,
    Redirect,
    RouterAdvertisement,
    RouterSolicitation,
)
from aiolobac.ipv6.wire.options import (
    AddressRegistration,
    BorderRouter,
    ContextInformation,
    Mtu,
    PrefixInformation,
)
from aiolobac.lowpan.context import ContextTable

MAX_ROUTERS = 4
MAX_REACHABLE_TIME = 3600.0
MAX_RETRANS_TIMER = 60.0


@dataclass(slots=True)
class _RouterState:
    """The registrations and timers that belong to one default router."""

    router: DefaultRouter
    registrations: Registrations
    refresh: Refresh
    expiry: Timer
    version: int | None = None


class Host:
    def __init__(
        self,
        interface: Interface,
        neighbors: NeighborCache,
        routes: HostRoutes,
        contexts: ContextTable,
    ) -> None:
        self._interface, self._neighbors, self.routes = interface, neighbors, routes
        self._contexts = LearnedContexts(interface, contexts)
        self._claims = Claims(interface, self.neighbor_lost)
        self._autoconf = Autoconf(interface, self._claims)
        self._search = RouterSearch(interface)
        self._routers: dict[bytes, _RouterState] = {}
        self._last_loss: str | None = None
        neighbors.before_probe = self._before_probe
        for address in interface.parameters.static_addresses:
            self._claims.add(OwnAddress(address), needs_router=False)

    @property
    def problem(self) -> str | None:
        """What keeps us from the world beyond the link. Never having had a router is no problem."""
        return self._claims.problem or (None if self._routers else self._last_loss)

    def link_up(self) -> None:
        if self._interface.parameters.router_discovery and not self._routers:
            self._search.start()
        self._claims.settle_all()

    def back_from_outage(self) -> None:
        """A router may have restarted meanwhile, and we would have missed its advertisements."""
        for state in self._routers.values():
            state.registrations.renew_now()

    def leave(self) -> None:
        self._claims.remove_all()

    def neighbor_lost(self, address: bytes) -> None:
        self.routes.forget_redirects_to(address)
        if address in self._routers:
            self._remove_router(address, "does not answer")

    def handle(self, message: NdMessage, envelope: Envelope) -> bool:
        match message:
            case RouterSolicitation():
                raise Dropped("nd_not_a_router")
            case RouterAdvertisement():
                self._router_advertised(message, envelope)
            case Redirect(target, destination):
                self.routes.redirect(envelope.source, envelope.destination, destination, target)
                if envelope.target_link_address:
                    self._neighbors.learn(target, envelope.target_link_address)
            case NeighborSolicitation(target) if self._claims.is_tentative(target):
                if envelope.source == UNSPECIFIED:
                    self._claims.duplicate(target)
                return True
            case NeighborAdvertisement(target) if self._claims.is_tentative(target):
                self._claims.duplicate(target)
                return True
            case NeighborAdvertisement(target) if target in self._routers:
                self._router_answered(message, envelope)
        return False

    def _before_probe(self, address: bytes) -> None:
        if state := self._routers.get(address):
            state.registrations.renew_now()

    def _router_answered(self, message: NeighborAdvertisement, envelope: Envelope) -> None:
        option = message.find(AddressRegistration)
        self._routers[message.target].registrations.answered(envelope.destination, option)
        # RFC 4861 section 7.2.5, but one that answers a registration is a router, flag or no flag.
        if not message.router and option is None:
            self._remove_router(message.target, "no longer routes")

    def _router_advertised(self, message: RouterAdvertisement, envelope: Envelope) -> None:
        if not self._interface.parameters.router_discovery:
            raise Dropped("nd_router_discovery_off")
        if message.router_lifetime:
            self._renew_router(message, envelope)
        elif envelope.source in self._routers:
            self._remove_router(envelope.source, "no longer routes")
        self._adopt_parameters(message)
        for context in message.find_all(ContextInformation):
            self._contexts.learn(context, message.router_lifetime)
        for prefix in message.find_all(PrefixInformation):
            try:
                self._learn_prefix(prefix, message.router_lifetime > 0)
            except Dropped as dropped:
                self._interface.drops[dropped.reason] += 1

    def _renew_router(self, message: RouterAdvertisement, envelope: Envelope) -> None:
        interface = self._interface
        link_address = envelope.source_link_address or envelope.station
        state = self._routers.get(envelope.source) or self._add_router(
            DefaultRouter(envelope.source, link_address)
        )
        state.router.link_address = link_address
        state.router.valid_until = interface.clock.now + message.router_lifetime
        state.expiry.start(message.router_lifetime)
        state.refresh.heard(message)
        self._neighbors.learn(envelope.source, link_address)
        self._search.stop()

        border = message.find(BorderRouter)
        if border or message.find(ContextInformation):
            state.registrations.is_registrar = True
        if border and state.version != border.version:
            state.registrations.hides_restarts = border.version == 0
            if state.version is not None:
                # It may have restarted, and then it has forgotten us.
                delay = interface.rng.uniform(0, interface.retransmit_timeout)
                self._claims.register_all(state.registrations, delay)
            state.version = border.version

    def _add_router(self, router: DefaultRouter) -> _RouterState:
        if len(self._routers) >= MAX_ROUTERS:
            raise Dropped("nd_router_table_full")
        self.routes.routers[router.address] = router
        self._routers[router.address] = state = _RouterState(
            router,
            self._claims.add_router(router),
            Refresh(self._interface, router, self._search),
            Timer(self._interface.clock, partial(self._remove_router, router.address, "is silent")),
        )
        self._interface.events.append(AddressesChanged())
        self._interface.inform(f"found the router {text(router.address)}")
        return state

    def _remove_router(self, address: bytes, reason: str) -> None:
        state = self._routers.pop(address)
        state.expiry.stop()
        state.refresh.stop()
        del self.routes.routers[address]
        self._claims.remove_router(address)
        self._last_loss = f"the router {text(address)} {reason}"
        if self._routers:  # otherwise it is logged as our problem
            self._interface.warn(self._last_loss)
        self._interface.events.append(AddressesChanged())
        self._search.start()

    def _adopt_parameters(self, message: RouterAdvertisement) -> None:
        interface = self._interface
        if message.hop_limit:
            interface.hop_limit = message.hop_limit
        if message.reachable_ms:
            interface.reachable_time = min(message.reachable_ms / 1000, MAX_REACHABLE_TIME)
        if message.retransmit_ms:
            timer = max(message.retransmit_ms / 1000, RETRANS_TIMER)
            interface.retrans_timer = min(timer, MAX_RETRANS_TIMER)
        if option := message.find(Mtu):
            if option.mtu < MIN_MTU:
                interface.drops["nd_mtu"] += 1
            else:
                interface.mtu = min(option.mtu, interface.profile.mtu)

    def _learn_prefix(self, option: PrefixInformation, from_default_router: bool) -> None:
        start = option.prefix.network_address.packed
        if is_link_local(start) or is_multicast(start):
            raise Dropped("nd_prefix_reserved")
        if option.on_link:
            self.routes.set_on_link(option.prefix, seconds(option.valid_lifetime))
        if option.autonomous and self._interface.parameters.autoconf:
            self._autoconf.learn(option, from_default_router)
