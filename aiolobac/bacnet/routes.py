"""Keeps the network layer's routes in the application's `RouterInfoCache`.

Programs read that cache, and add fixed routes to it, so it stays the one place that has them.
"""

from collections.abc import Iterator, MutableMapping

from bacpypes3.netservice import ROUTER_AVAILABLE, RouterInfoCache
from bacpypes3.pdu import Address, IPv4Address, LocalStation, VirtualAddress

from aiolobac.bacnet.network_types import Port, Route


class RouteTable(MutableMapping[int, Route]):
    def __init__(self, cache: RouterInfoCache) -> None:
        self._cache = cache
        self.ports: dict[int | None, Port] = {}
        """By the network number under which the cache has their routes."""

    def __getitem__(self, network: int) -> Route:
        for number, port in self.ports.items():
            if path := self._cache.path_info.get((number, network)):
                return Route(port, bytes(path[0].addrAddr))
        raise KeyError(network)

    def __setitem__(self, network: int, route: Route) -> None:
        self.pop(network, None)
        number, router = self._number_of(route.port), station_address(route.router)
        self._cache.path_info[number, network] = router, ROUTER_AVAILABLE
        self._cache.router_dnets.setdefault((number, router), set()).add(network)

    def __delitem__(self, network: int) -> None:
        number = self._number_of(self[network].port)
        router, _ = self._cache.path_info.pop((number, network))
        networks = self._cache.router_dnets.get((number, router), set())
        networks.discard(network)
        if not networks:
            self._cache.router_dnets.pop((number, router), None)

    def __iter__(self) -> Iterator[int]:
        return (network for number, network in self._cache.path_info if number in self.ports)

    def __len__(self) -> int:
        return len(self._cache.path_info)

    def renumber(self, port: Port) -> None:
        """File a port's routes under its new network number."""
        old = self._number_of(port)
        self.ports[port.network] = self.ports.pop(old)
        for table in self._cache.path_info, self._cache.router_dnets:
            for key in [key for key in table if key[0] == old]:
                table[port.network, key[1]] = table.pop(key)

    def _number_of(self, port: Port) -> int | None:
        return next(number for number, each in self.ports.items() if each is port)


def station_address(station: bytes) -> Address:
    """In the class that prints an address of this length as people write it."""
    return {3: VirtualAddress, 6: IPv4Address}.get(len(station), LocalStation)(station)
