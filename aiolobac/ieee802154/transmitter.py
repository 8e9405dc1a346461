"""Which frame goes on the air next, and when (IEEE 802.15.4 sections 7.5.1.3 and 7.5.6.4)."""

from collections import deque
from dataclasses import dataclass

from aiolobac.ieee802154.device import Device
from aiolobac.ieee802154.frames import airtime, decode_frame
from aiolobac.lowpan.link import OutgoingPacket

FRAME_QUEUE_LIMIT = 256
"""Frames that wait for the air before we stop relaying those of others."""

INTERFRAME_SPACING = 640e-6  # macMinLIFSPeriod
ACK_TIMEOUT = 0.02
"""Far more than macAckWaitDuration, since a process answers and not a radio chip."""


@dataclass(slots=True)
class _Entry:
    frame: bytes
    ends_packet: bool = False
    attempts: int = 0
    awaited_ack: int | None = None


class Transmitter:
    """Packets become frames one at a time, so relayed frames never wait behind a backlog."""

    def __init__(self, device: Device, *, retries: int, data_limit: int, urgent_limit: int) -> None:
        self._device = device
        self._retries = retries
        self._data: deque[OutgoingPacket] = deque(maxlen=data_limit)
        self._urgent: deque[OutgoingPacket] = deque(maxlen=urgent_limit)
        self._entries: deque[_Entry] = deque()
        self._mid_packet = False
        self.frames_sent = 0

    @property
    def backlog(self) -> int:
        return len(self._data) + len(self._urgent) + self._mid_packet

    @property
    def urgent_backlog(self) -> int:
        return len(self._urgent)

    def send(self, outgoing: OutgoingPacket) -> None:
        queue = self._urgent if outgoing.urgent else self._data
        if len(queue) == queue.maxlen:
            self._device.drops["link_queue_full"] += 1
        else:
            queue.append(outgoing)

    def relay(self, frame: bytes) -> None:
        if len(self._entries) >= FRAME_QUEUE_LIMIT:
            self._device.drops["mesh_queue_full"] += 1
        else:
            self._entries.append(_Entry(frame))

    def next_frame(self) -> tuple[bytes, float] | None:
        """A frame to send now, and the seconds after which to ask again."""
        if self._entries and self._entries[0].attempts > self._retries:
            self._device.drops["wpan_no_ack"] += 1
            self._finish()
        if not self._mid_packet and (queue := self._urgent or self._data):
            self._entries.extend(map(_Entry, self._device.frames_for(queue.popleft())))
            self._entries[-1].ends_packet = self._mid_packet = True
        if not self._entries:
            return None

        entry = self._entries[0]
        self.frames_sent += 1
        header = decode_frame(entry.frame)
        if not header.ack_request:
            self._finish()
            return entry.frame, airtime(entry.frame) + INTERFRAME_SPACING
        entry.attempts += 1
        entry.awaited_ack = header.sequence
        return entry.frame, airtime(entry.frame) + ACK_TIMEOUT

    def acknowledge(self, sequence: int) -> bool:
        """Take an acknowledgement, and say whether it is the one that we wait for."""
        if not self._entries or self._entries[0].awaited_ack != sequence:
            return False
        self._finish()
        return True

    def clear(self) -> None:
        if self.backlog:
            self._device.drops["closed_unsent"] += self.backlog
        for queue in self._data, self._urgent, self._entries:
            queue.clear()
        self._mid_packet = False

    def _finish(self) -> None:
        if self._entries.popleft().ends_packet:
            self._mid_packet = False
