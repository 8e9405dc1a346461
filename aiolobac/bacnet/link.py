"""What our three links have in common: MS/TP, BACnet/IP and BACnet/IPv6."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Callable, Iterable
from contextlib import suppress
from typing import Any, TypeAlias

from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.network_types import Arrival, Send
from aiolobac.base.drops import Dropped
from aiolobac.link.health import Figure
from aiolobac.link.tasks import TaskScope
from aiolobac.mstp.npdu import Npdu
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_LISTED = 64
"""Routes, peers and foreign devices that `status` and the metrics name one by one."""

Receiver: TypeAlias = Callable[[bytes, Npdu, bool, Arrival], "asyncio.Task[bool] | None"]
"""Takes the sending station, the NPDU, whether it came in a broadcast, and its arrival.

If our own device works on the message, this returns its task, which says whether it succeeded.
"""


class BacnetLink(ABC):
    kind: str
    """The standard's name for the network's type: `mstp`, `ipv4` or `ipv6`."""
    address: bytes
    max_npdu, max_apdu = 1497, 1476

    def __init__(self, node: Node, part: str, incoming: AsyncIterable[Any]) -> None:
        """Drops are counted by `node`, and problems listed there under the name `part`."""
        self._node, self._incoming, self._drops = node, incoming, NodeAccess(node).drops
        self._part = NodeAccess(node).health.add_part(part)
        self._tasks = TaskScope(self._part.crashed)
        self._loop = asyncio.get_running_loop()

    @property
    def round_trip(self) -> float:
        """Seconds that a peer may need for an answer just now, if it must wait for its turn."""
        return self._node.round_trip if NodeAccess(self._node).joined else 0.0

    def start(self, receive: Receiver) -> None:
        self._tasks.start(self._read(receive), name=f"BACnet reader ({self.kind})")

    def close(self) -> None:
        self._tasks.close()
        self._part.close()

    @abstractmethod
    def send(self, send: Send, options: SendOptions | None) -> None:
        """Never waits. Raises `CommuncationError` if the node refuses a request."""

    @abstractmethod
    def properties(self) -> dict[str, Any]:
        """Those of the Network Port object that depend on the link, by bacpypes3's names."""

    def figures(self) -> Iterable[Figure]:
        return ()

    @abstractmethod
    def _receive(self, message: Any, receive: Receiver) -> None:
        """Handle one frame or datagram. Raises `Dropped` if it is unusable."""

    async def _read(self, receive: Receiver) -> None:
        with suppress(OSError):  # the node reports its own end
            async for message in self._incoming:
                try:
                    self._receive(message, receive)
                except Dropped as dropped:
                    self._drops[dropped.reason] += 1
                except Exception as error:  # it must cost this message only
                    self._part.log_error(error)
