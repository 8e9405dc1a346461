"""What a node needs of a link. MS/TP and IEEE 802.15.4 differ only behind this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from aiolobac.ipv6.parameters import MAX_QUEUED_ND

if TYPE_CHECKING:
    from aiolobac.base.events import LinkEvent
    from aiolobac.lowpan.link import LinkProfile, OutgoingPacket
    from aiolobac.mstp.statistics import RingStatistics

QUEUE_HEADROOM = 64
"""Packets that a link holds beyond `send_queue`, for what cannot wait for room: replies
that the stack makes itself, and the later fragments of a datagram."""

URGENT_QUEUE_LIMIT = MAX_QUEUED_ND
"""Urgent packets that a link holds: enough for a router to answer a whole segment at once."""


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkStatistics:
    frames_sent: int
    """Frames with data; tokens and polls are counted in `ring`."""
    frames_received: int
    backlog: int
    drops: Mapping[str, int]
    ring: RingStatistics | None = None
    """None on a link without a token."""


class LinkListener(Protocol):
    """The node, as its link sees it. Calls come on the node's event loop."""

    def packet_received(self, packet: bytes, source: bytes, destination: bytes) -> None:
        """A whole IPv6 packet has arrived, between these link addresses."""

    def link_event(self, event: LinkEvent) -> None:
        """The link has news, which it has already logged. `Link.joined` may have changed."""

    def link_drained(self) -> None:
        """`Link.backlog` has fallen."""

    def link_failed(self, error: Exception) -> None:
        """The link is dead for good. No further call follows."""


class Link(ABC):
    """Carries whole IPv6 packets between link addresses."""

    profile: LinkProfile
    """Set by `open`."""

    @abstractmethod
    async def open(self, listener: LinkListener) -> None:
        """Open the port and settle our address.

        `listener` is first called on a later turn of the loop than the one in which this
        returns. Whatever happens here, the caller must call `aclose`.
        """

    @abstractmethod
    def send(self, outgoing: OutgoingPacket) -> None:
        """Queue a packet, or count it as dropped if the queue and its headroom are full."""

    @property
    @abstractmethod
    def backlog(self) -> int:
        """Packets queued and not yet sent."""

    @property
    @abstractmethod
    def urgent_backlog(self) -> int:
        """The urgent ones among them, which leave in the order that they came."""

    @property
    @abstractmethod
    def joined(self) -> bool:
        """Whether queued packets are leaving. A `JOINED` or `SOLE_MASTER` event marks the start."""

    @property
    @abstractmethod
    def round_trip(self) -> float:
        """A generous estimate, in seconds, for a short request and its answer just now."""

    @property
    def rivals(self) -> int:
        """How many others may be waiting with us for a neighbour that answers one at a time."""
        return 0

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
