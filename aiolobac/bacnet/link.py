"""What the network layer needs of each of our links: MS/TP, BACnet/IP and BACnet/IPv6."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.network import Arrival, Send
from aiolobac.link.health import Figure
from aiolobac.mstp.npdu import Npdu

MAX_LISTED = 64
"""Routes, peers and foreign devices that `status` and the metrics name one by one."""

Receiver: TypeAlias = Callable[[bytes, Npdu, bool, Arrival], "asyncio.Task[bool] | None"]
"""Takes the sending station, the NPDU, whether it came in a broadcast, and its arrival.

If our own device works on the message, this returns its task, which says whether it succeeded.
"""


class Link(ABC):
    kind: str
    """The standard's name for the network's type: `mstp`, `ipv4` or `ipv6`."""
    address: bytes
    max_npdu, max_apdu = 1497, 1476

    @property
    def round_trip(self) -> float:
        """Seconds that a peer may need for an answer just now, if it must wait for its turn."""
        return 0.0

    @abstractmethod
    def start(self, receive: Receiver) -> None: ...

    @abstractmethod
    def send(self, send: Send, options: SendOptions | None) -> None:
        """Never waits. Raises `CommuncationError` if the node refuses a request."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def properties(self) -> dict[str, Any]:
        """Those of the Network Port object that depend on the link, by bacpypes3's names."""

    def figures(self) -> Iterable[Figure]:
        return ()
