"""What a node needs of a link. MS/TP and IEEE 802.15.4 differ only behind this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from aiolobac.base.backlog import Backlog, QueuedMessage
from aiolobac.link.health import Health

if TYPE_CHECKING:
    from aiolobac.base.events import LinkEvent
    from aiolobac.base.queue import Entry
    from aiolobac.lowpan.link import LinkProfile, OutgoingPacket
    from aiolobac.mstp.statistics import RingStatistics


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkStatistics:
    frames_sent: int
    """Frames with data; tokens and polls are counted in `ring`."""
    frames_received: int
    drops: Mapping[str, int]
    ring: RingStatistics | None = None
    """None on a link without a token."""


class LinkListener(Protocol):
    """The node, as its link sees it. Calls come on the node's event loop."""

    def packet_received(
        self, packet: bytes, source: bytes, destination: bytes, received_at: float | None = None
    ) -> None:
        """A whole IPv6 packet has arrived, between these link addresses.

        `received_at` is the earliest time at which it can have arrived. By default that is now.
        """

    def link_event(self, event: LinkEvent) -> None:
        """The link has news, which it has already logged. `Link.joined` may have changed."""

    def link_failed(self, error: Exception) -> None:
        """The link is dead for good. No further call follows."""


class Link(ABC):
    """Carries whole IPv6 packets between link addresses."""

    profile: LinkProfile
    """Set by `open`."""

    def __init__(self, room: int) -> None:
        self.backlog = Backlog(room, self)
        self.health = Health()

    @abstractmethod
    async def open(self, listener: LinkListener) -> None:
        """Open the port and settle our address.

        `listener` is first called on a later turn of the loop than the one in which this
        returns. Whatever happens here, the caller must call `aclose`.
        """

    def send(self, queued: QueuedMessage, packets: Sequence[OutgoingPacket]) -> None:
        """Queue a packet or its fragments, for a message that `backlog` has admitted."""
        self.backlog.submit(queued, tuple(map(self.to_part, packets)))

    @abstractmethod
    def to_part(self, outgoing: OutgoingPacket) -> Any:
        """The packet as this link's queue holds it."""

    @abstractmethod
    def enqueue(self, entry: Entry) -> None:
        """Put an entry in the queue, and later tell `backlog.report` what became of it."""

    @abstractmethod
    def withdraw(self, number: int) -> None: ...

    @property
    @abstractmethod
    def joined(self) -> bool:
        """Whether queued packets are leaving. A `JOINED` or `SOLE_MASTER` event marks the start."""

    @property
    @abstractmethod
    def round_trip(self) -> float:
        """A generous estimate, in seconds, for a short request and its answer just now."""

    @property
    def responsive(self) -> bool:
        """False while the link's worker process is stopped or stuck."""
        return True

    @property
    def stations(self) -> tuple[int, ...]:
        """The others that take turns with us, on a link that has turns."""
        return ()

    @property
    @abstractmethod
    def octets_per_second(self) -> float:
        """The raw rate of the medium."""

    @abstractmethod
    def statistics(self) -> LinkStatistics: ...

    @abstractmethod
    async def aclose(self) -> None:
        """Leave the link in bounded time, counting what is still queued as dropped.

        Safe to call twice. If cancelled, it still releases everything before it raises.
        """
