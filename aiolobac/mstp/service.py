"""The MAC's data service (RFC 8163 Appendix A): what its client asks, and what it is told."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from aiolobac.base.events import LinkEvent
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame


@dataclass(frozen=True, slots=True)
class DataRequest:
    """MA-DATA.request. Each is answered by one `DataConfirm`, which lets the client bound them."""

    frame_type: int
    destination: int
    data: bytes
    lane: int = 0
    """Lanes take turns, so that one kind of traffic cannot starve another."""
    reply_to: int | None = None
    """The `request_id` that this answers. In time, it needs no token; late, it waits for one."""


@dataclass(frozen=True, slots=True)
class Postpone:
    """Send Reply Postponed now, because no reply will be ready in time."""

    request_id: int


@dataclass(frozen=True, slots=True)
class Accept:
    """Deliver frames of these types, and no others."""

    frame_types: frozenset[int]


@dataclass(frozen=True, slots=True)
class DataIndication:
    """MA-DATA.indication."""

    frame_type: int
    destination: int
    source: int
    data: bytes
    request_id: int | None = None
    """Set if the sender is holding the bus for our reply."""


@dataclass(frozen=True, slots=True)
class DataConfirm:
    """One request of this lane has been written to the port."""

    lane: int


@dataclass(frozen=True, slots=True)
class AddressSettled:
    """The end of the search for a free address."""

    mac: int


@dataclass(frozen=True, slots=True)
class Captured:
    """A frame that was heard or sent, for a capture file."""

    time: float
    frame: Frame | InvalidFrame


Command: TypeAlias = DataRequest | Postpone | Accept
Event: TypeAlias = DataIndication | DataConfirm | AddressSettled | Captured | LinkEvent


class QueuedFrame(NamedTuple):
    """A request, encoded beforehand so that the token does not wait for that."""

    frame: Frame
    lane: int


class SendQueue:
    """Frames that wait for the token. The client bounds it, by counting confirmations."""

    def __init__(self) -> None:
        self._lanes: dict[int, deque[QueuedFrame]] = {}  # in the order of their turns

    def __bool__(self) -> bool:
        return bool(self._lanes)

    def put(self, queued: QueuedFrame) -> None:
        self._lanes.setdefault(queued.lane, deque()).append(queued)

    def put_back(self, queued: QueuedFrame) -> None:
        self._lanes.setdefault(queued.lane, deque()).appendleft(queued)

    def clear(self) -> None:
        self._lanes.clear()

    def take(self) -> QueuedFrame | None:
        for lane, frames in self._lanes.items():
            del self._lanes[lane]
            queued = frames.popleft()
            if frames:
                self._lanes[lane] = frames
            return queued
        return None
