"""What the adapters and the border router may do with a node, beyond what any program may."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from random import Random
from typing import TYPE_CHECKING

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import SettingsError
from aiolobac.link.sending import Sender
from aiolobac.node.endpoint import Data, UdpSocket
from aiolobac.node.node import Node
from aiolobac.node.ping import EchoReply
from aiolobac.node.sockaddr import Address, Host, pack_host, pack_remote

if TYPE_CHECKING:
    from aiolobac.link.mstp.frame_endpoint import FrameEndpoint
    from aiolobac.link.mstp.watchers import FrameWatcher
    from aiolobac.mstp.service import DataIndication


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

    def send_datagram(
        self,
        sock: UdpSocket,
        data: Data,
        address: Address,
        queued: QueuedMessage,
        source: Host | None = None,
    ) -> None:
        """Queue a datagram at once, on the queued's terms. Its flow is a part of the socket's.

        The caller bounds how many it has waiting, unless they are sheddable. After an `OSError`
        the queued is never settled.
        """
        start = sock._prepare(queued, data, pack_remote(address), source)
        self._transmit(sock._port.sender, queued, start)

    def send_frame(
        self,
        endpoint: "FrameEndpoint",
        frame_type: int,
        destination: int,
        data: bytes,
        queued: QueuedMessage,
        reply_to: "DataIndication | None" = None,
    ) -> None:
        """Like `send_datagram`. A reply that is in time needs no token."""
        start = endpoint._start_for(
            queued, endpoint._check_frame(frame_type, destination, data, reply_to)
        )
        self._transmit(endpoint._sender, queued, start)

    async def ping_all(self, destination: Host, size: int, timeout: float) -> list[EchoReply]:
        """Like `Node.ping_all`, but a request that never left raises `NotSent`."""
        return await self._node._ping(pack_host(destination), size, timeout, first_only=False)

    def watch_frames(self, watcher: "FrameWatcher") -> AbstractContextManager[None]:
        """Be shown every frame on the trunk, ours too, for the length of a `with` block."""
        from aiolobac.link.mstp.link import MstpLink

        if not isinstance(link := self._node._link, MstpLink):
            raise SettingsError("watching frames needs an MS/TP link")
        return link.watchers.watch(watcher)

    def _transmit(self, sender: Sender, queued: QueuedMessage, start: Callable[[], bool]) -> None:
        queued.flow, on_settled = sender._flow + queued.flow, queued.on_settled
        queued.on_settled = None
        message = sender.send_nowait(queued, start, 500, "drop" if queued.sheddable else "queue")
        if on_settled is not None:
            message.add_done_callback(lambda _: on_settled(queued))
