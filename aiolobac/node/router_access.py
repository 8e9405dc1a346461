"""What the border router may know and ask of a router, beyond its uplink."""

from collections.abc import Iterable
from ipaddress import IPv6Address, IPv6Network

from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node


class RouterAccess(NodeAccess):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._router = node._router("be a border router")
        self._driver = node._driver

    def key(self) -> bytes:
        """The one behind the node's stable addresses."""
        return self._driver.stack.interface.parameters.secret()

    def prefixes(self) -> list[IPv6Network]:
        """The link's /64, then those that are deprecated."""
        return self._router.prefixes

    def is_inside(self, address: bytes) -> bool:
        return self._router.registry.is_inside(address)

    def stations(self) -> dict[bytes, IPv6Address]:
        """The address by which each registered station, and the router itself, should be known."""
        return {station: IPv6Address(each) for station, each in self._router.directory().items()}

    @property
    def revision(self) -> int:
        """It rises when `prefixes` or `stations` may have changed."""
        return self._router.registry.revision

    async def wait_change(self, revision: int) -> None:
        """Raises if the node ends first."""
        await self._driver.wait_until(lambda: self.revision != revision)

    def forward_groups(self, groups: Iterable[bytes]) -> None:
        """Let these multicast groups, and no others, cross the uplink."""
        self._driver.stack.interface.uplink_groups = frozenset(groups)
