"""The MAC's data service (RFC 8163 Appendix A): what its client asks, and what it is told."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from aiolobac.base.events import LinkEvent
from aiolobac.base.queue import Entry, Settled
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame


class DataRequest(NamedTuple):
    """MA-DATA.request. It reaches the MAC as a part of a queue's `Entry`."""

    frame_type: int
    destination: int
    data: bytes
    reply_to: int | None = None
    """The `request_id` that this answers. In time, it needs no token; late, it waits for one."""


class Withdraw(NamedTuple):
    number: int


@dataclass(frozen=True, slots=True)
class Postpone:
    """Send Reply Postponed now, because no reply will be ready in time."""

    request_id: int


@dataclass(frozen=True, slots=True)
class Accept:
    """Deliver frames of these types, and no others."""

    frame_types: frozenset[int]


@dataclass(frozen=True, slots=True)
class Capture:
    """Report every frame as `Captured`, or stop doing so."""

    wanted: bool


@dataclass(frozen=True, slots=True)
class DataIndication:
    """MA-DATA.indication."""

    frame_type: int
    destination: int
    source: int
    data: bytes
    request_id: int | None = None
    """Set if the sender is holding the bus for our reply."""
    received_at: float = field(default=0.0, compare=False, repr=False)
    """The earliest time at which it can have arrived, on the loop's clock.

    If the program or the MAC was frozen, that is long ago, although the frame was just read.
    """


@dataclass(frozen=True, slots=True)
class AddressSettled:
    """The end of the search for a free address."""

    mac: int


@dataclass(frozen=True, slots=True)
class Captured:
    """A frame that was heard or sent, for a capture file."""

    time: float
    frame: Frame | InvalidFrame


Command: TypeAlias = Entry | Withdraw | Postpone | Accept | Capture
Event: TypeAlias = DataIndication | Settled | AddressSettled | Captured | LinkEvent
