"""Decides whether an address of ours may be used.

It may be used once any router has registered it. If the routers ignore registration, or there are
none, it may be used after duplicate address detection (RFC 4862 section 5.4).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aiolobac.base.backlog import QueuedMessage
from aiolobac.ipv6.addresses import OwnAddress
from aiolobac.ipv6.addressing import UNSPECIFIED, solicited_node, text
from aiolobac.ipv6.events import AddressesChanged
from aiolobac.ipv6.host.registration import Registrations
from aiolobac.ipv6.host.routes import DefaultRouter
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.retry import Retry
from aiolobac.ipv6.wire.nd import NeighborSolicitation

DUP_ADDR_DETECT_TRANSMITS = 1


@dataclass(slots=True)
class _Claim:
    entry: OwnAddress
    on_duplicate: Callable[[OwnAddress], None] | None
    needs_router: bool
    detection: Retry
    unique: bool = False


class Claims:
    def __init__(self, interface: Interface, router_silent: Callable[[bytes], None]) -> None:
        self._interface = interface
        self.router_silent = router_silent
        self._claims: dict[bytes, _Claim] = {}
        self._routers: dict[bytes, Registrations] = {}
        self._last_duplicate: bytes | None = None
        self._fixed_duplicate: bytes | None = None

    @property
    def problem(self) -> str | None:
        """Why we lack a fixed address, or have no global address at all."""
        if self._fixed_duplicate:
            return f"our fixed address {text(self._fixed_duplicate)} belongs to another node"
        if self._last_duplicate and not self._claims:
            return f"we have no global address: {text(self._last_duplicate)} is another node's"
        if self._claims and all(map(self.is_refused, self._claims)):
            return f"no router accepts our address {text(next(iter(self._claims)))}"
        return None

    def add(
        self,
        entry: OwnAddress,
        *,
        needs_router: bool,
        on_duplicate: Callable[[OwnAddress], None] | None = None,
    ) -> None:
        """Begin to claim an address. With `needs_router`, it waits while there is no router."""
        address = entry.address
        detection = Retry(
            self._interface, partial(self._probe, address), partial(self._found_unique, address)
        )
        self._claims[address] = _Claim(entry, on_duplicate, needs_router, detection)
        self._interface.addresses.add(entry)
        for registrations in self._routers.values():
            registrations.register(address)
        self.settle(address)

    def remove(self, entry: OwnAddress) -> None:
        self._claims.pop(entry.address).detection.stop()
        self._interface.remove_address(entry)
        for registrations in self._routers.values():
            registrations.remove(entry.address, deregister=True)

    def remove_all(self) -> None:
        # The youngest first, or a router would for a moment know us by a temporary address.
        for claim in reversed(list(self._claims.values())):
            self.remove(claim.entry)

    def add_router(self, router: DefaultRouter) -> Registrations:
        registrations = self._routers[router.address] = Registrations(self._interface, router, self)
        self.register_all(registrations, 0)
        return registrations

    def register_all(self, registrations: Registrations, delay: float) -> None:
        for address in self._claims:
            registrations.register(address, delay)

    def remove_router(self, router: bytes) -> None:
        self._routers.pop(router).stop()
        self.settle_all()

    def is_tentative(self, address: bytes) -> bool:
        return address in self._claims and not self._claims[address].entry.usable

    def is_refused(self, address: bytes) -> bool:
        routers = self._routers.values()
        return bool(routers) and all(address in each.router.refused for each in routers)

    def duplicate(self, address: bytes) -> None:
        claim = self._claims[address]
        self._interface.warn(f"{text(address)} belongs to another node, so we do not use it")
        self.remove(claim.entry)
        if claim.on_duplicate:
            claim.on_duplicate(claim.entry)
            self._last_duplicate = None if self._claims else address
        else:
            self._fixed_duplicate = address
        self._interface.events.append(AddressesChanged())

    def settle_all(self) -> None:
        for address in self._claims:
            self.settle(address)

    def settle(self, address: bytes) -> None:
        claim, routers = self._claims[address], self._routers.values()
        if any(address in each.router.registered for each in routers):
            claim.detection.stop()
            self._interface.set_usable(claim.entry, True)
        elif any(each.is_pending(address) for each in routers):
            return
        elif any(address in each.ignored for each in routers):
            self._detect(claim)
        elif routers:
            claim.detection.stop()
            self._interface.set_usable(claim.entry, False)
            self._interface.events.append(AddressesChanged())
        elif claim.unique or not claim.needs_router:
            self._detect(claim)

    def _detect(self, claim: _Claim) -> None:
        if claim.unique:
            self._interface.set_usable(claim.entry, True)
        elif not (claim.entry.usable or claim.detection.running) and self._interface.link.joined:
            claim.detection.start(DUP_ADDR_DETECT_TRANSMITS)

    def _probe(self, address: bytes, queued: QueuedMessage) -> None:
        message = NeighborSolicitation(address)
        self._interface.send_nd(message, solicited_node(address), source=UNSPECIFIED, queued=queued)

    def _found_unique(self, address: bytes) -> None:
        self._claims[address].unique = True
        self.settle(address)
