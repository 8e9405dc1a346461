"""A host's next-hop determination (RFC 4861 section 5.2)."""

import errno
from dataclasses import dataclass, field
from ipaddress import IPv6Network

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import in_network, is_link_local, text
from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.output import NextHop, ToNeighbor, ToStation

MAX_ON_LINK_PREFIXES = 16
MAX_REDIRECTS = 256
REDIRECT_LIFETIME = 600.0


@dataclass(slots=True)
class DefaultRouter:
    address: bytes
    link_address: bytes
    valid_until: float = 0.0
    registered: set[bytes] = field(default_factory=set)
    """Those of our addresses that it has accepted."""
    refused: set[bytes] = field(default_factory=set)


class HostRoutes:
    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self.routers: dict[bytes, DefaultRouter] = {}
        """Only those that answer: one that stops is removed (RFC 6775 section 5.5.3)."""
        self._on_link = ExpiringMap[IPv6Network, bool](interface.clock, MAX_ON_LINK_PREFIXES)
        self._redirects = ExpiringMap[bytes, bytes](interface.clock, MAX_REDIRECTS)

    def next_hop(self, source: bytes, destination: bytes) -> NextHop:
        if link_address := self._interface.link_address_of(destination):
            return ToStation(link_address)
        if target := self._redirects.get(destination):
            return ToNeighbor(target)
        if self._is_on_link(destination):
            return ToNeighbor(destination)
        if not self.routers:
            raise OSError(errno.ENETUNREACH, f"no router leads to {text(destination)}")
        router = max(
            self.routers.values(),
            key=lambda router: (source in router.registered, source not in router.refused),
        )
        return ToNeighbor(router.address)

    def set_on_link(self, prefix: IPv6Network, lifetime: float) -> None:
        if not lifetime:
            self._on_link.discard(prefix)
        elif self._on_link.has_room_for(prefix):
            self._on_link.put(prefix, True, lifetime)
        else:
            self._interface.drops["nd_prefix_table_full"] += 1

    def redirect(self, router: bytes, source: bytes, destination: bytes, target: bytes) -> None:
        """Believe `router`, if it is our first hop from `source` (RFC 4861 section 8.1)."""
        if self._redirects.get(destination) == target:
            return  # about a packet that was already on its way
        try:
            first_hop = self.next_hop(source, destination)
        except OSError:
            first_hop = None
        if first_hop != ToNeighbor(router):
            raise Dropped("nd_redirect_not_first_hop")
        self._redirects.put(destination, target, REDIRECT_LIFETIME)

    def forget_redirects_to(self, neighbor: bytes) -> None:
        for destination, target in self._redirects.items():
            if target == neighbor:
                self._redirects.discard(destination)

    def _is_on_link(self, destination: bytes) -> bool:
        if is_link_local(destination):
            return True
        if any(in_network(destination, prefix) for prefix, _ in self._on_link.items()):
            return True
        # With no router, hosts that share a prefix can still find each other.
        return not self.routers and any(
            own.address[:8] == destination[:8] for own in self._interface.addresses.usable()
        )
