"""What the adapters and the border router may do with a node, beyond what any program may."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from ipaddress import IPv6Address, IPv6Network
from random import Random
from typing import TYPE_CHECKING

from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import SettingsError
from aiolobac.node.node import Node
from aiolobac.node.ping import EchoReply
from aiolobac.node.sockaddr import Host, pack_host

if TYPE_CHECKING:
    from aiolobac.link.mstp.watchers import FrameWatcher


class NodeAccess:
    def __init__(self, node: Node) -> None:
        self._node, self._backend = node, node._backend
        self.drops: DropCounter = self._backend.drops
        """What is counted here appears in `Node.statistics`."""
        self.health = self._backend.health
        """Add a part here, and it appears in `Node.problems`, `status` and the metrics."""

    def end_node(self, error: Exception) -> None:
        """End the node for good. `Node.serve_forever` and every socket raise `error`."""
        self._backend.end(error)

    def new_random(self) -> Random:
        """Drawn from the node's own generator, so that a simulation's seed decides the run."""
        return Random(self._backend.rng.getrandbits(64))

    @property
    def joined(self) -> bool:
        """Whether what the node sends now will leave."""
        return self._backend.joined

    @property
    def outage(self) -> str:
        """Why we were last out of the ring, for an error's message."""
        return self._backend.outage

    async def ping_all(self, destination: Host, size: int, timeout: float) -> list[EchoReply]:
        """Like `Node.ping_all`, but a request that never left raises `NotSent`."""
        return await self._node._ping(pack_host(destination), size, timeout, first_only=False)

    def watch_frames(self, watcher: "FrameWatcher") -> AbstractContextManager[None]:
        """Be shown every frame on the trunk, ours too, for the length of a `with` block."""
        from aiolobac.link.mstp.link import MstpLink

        if not isinstance(link := self._node._link, MstpLink):
            raise SettingsError("watching frames needs an MS/TP link")
        return link.watchers.watch(watcher)


class RouterAccess(NodeAccess):
    """What the border router may know and ask of a router, beyond its uplink."""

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
