"""Which frame goes on the air next, and when (IEEE 802.15.4 sections 7.5.1.3 and 7.5.6.4)."""

from collections import deque
from dataclasses import dataclass

from aiolobac.base.queue import Place, SendQueue
from aiolobac.ieee802154.device import Device
from aiolobac.ieee802154.frames import airtime, decode_frame

FRAME_QUEUE_LIMIT = 256
"""Frames that wait for the air before we stop relaying those of others."""

INTERFRAME_SPACING = 640e-6  # macMinLIFSPeriod
ACK_TIMEOUT = 0.02
"""Far more than macAckWaitDuration, since a process answers and not a radio chip."""


@dataclass(slots=True)
class _Frame:
    frame: bytes
    place: Place | None = None
    """None for another node's frame, which we relay."""
    ends_packet: bool = False
    attempts: int = 0
    awaited_ack: int | None = None


class Transmitter:
    """Packets become frames one at a time, so relayed frames never wait behind a backlog."""

    def __init__(self, device: Device, *, retries: int) -> None:
        self._device = device
        self._retries = retries
        self.queue = SendQueue()
        """Its parts are `OutgoingPacket`s, and each has a turn for all its frames."""
        self._frames: deque[_Frame] = deque()
        self._current: Place | None = None
        self.frames_sent = 0

    def relay(self, frame: bytes) -> None:
        if len(self._frames) >= FRAME_QUEUE_LIMIT:
            self._device.drops["mesh_queue_full"] += 1
        else:
            self._frames.append(_Frame(frame))

    def next_frame(self, now: float) -> tuple[bytes, float] | None:
        """A frame to send now, and the seconds after which to ask again."""
        self.queue.expire(now)
        if self._frames and self._frames[0].attempts > self._retries:
            self._device.drops["wpan_no_ack"] += 1
            self._frames.popleft()
        if self._current is not None and not self.queue.get(self._current.entry.number):
            # Its last frame has not gone, so no receiver can complete it.
            self._frames = deque(each for each in self._frames if each.place is not self._current)
            self._current = None
        if self._current is None and (place := self.queue.head(now)):
            self._current, place.started_at = place, min(place.started_at, now)
            self._frames.extend(_Frame(each, place) for each in self._device.frames_for(place.part))
            self._frames[-1].ends_packet = True
        if not self._frames:
            return None

        waiting = self._frames[0]
        self.frames_sent += 1
        if waiting.ends_packet and waiting.place is not None and not waiting.attempts:
            self.queue.sent(waiting.place, now, now + airtime(waiting.frame))
            self._current = None
        header = decode_frame(waiting.frame)
        if not header.ack_request:
            self._frames.popleft()
            return waiting.frame, airtime(waiting.frame) + INTERFRAME_SPACING
        waiting.attempts += 1
        waiting.awaited_ack = header.sequence
        return waiting.frame, airtime(waiting.frame) + ACK_TIMEOUT

    def acknowledge(self, sequence: int) -> bool:
        """Take an acknowledgement, and say whether it is the one that we wait for."""
        if not self._frames or self._frames[0].awaited_ack != sequence:
            return False
        self._frames.popleft()
        return True

    def clear(self) -> None:
        self.queue.clear()
        self._frames.clear()
        self._current = None
