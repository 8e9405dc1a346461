"""What the adapters and the border router may do with a node, beyond what any program may."""

from contextlib import AbstractContextManager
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
