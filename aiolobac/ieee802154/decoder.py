"""Reads everybody's frames, as from a capture."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.ieee802154.frames import Frame, FrameType, decode_frame, lowpan_payload
from aiolobac.ieee802154.profile import iid_of
from aiolobac.lowpan.adaptation import Unpacker
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.dispatch import HeaderStack, parse_stack

_LARGEST_DATAGRAM_SIZE = 0x7FF


@dataclass(frozen=True, slots=True)
class Decoded:
    """As much of one frame as could be read."""

    frame: Frame | None
    stack: HeaderStack | None
    packet: bytes | None
    """The IPv6 packet that this frame holds or completes."""
    drop: str | None
    """Why reading stopped, if it did."""


class Decoder:
    def __init__(self, contexts: Mapping[int, Context]) -> None:
        self.drops: DropCounter = Counter()
        """Every `Decoded.drop`, and the reassemblies that were given up."""
        self._unpacker = Unpacker(
            iid_of, contexts, self.drops, limit=_LARGEST_DATAGRAM_SIZE, restore_checksums=True
        )

    def decode(self, octets: bytes, now: float, *, has_fcs: bool = True) -> Decoded:
        frame = stack = packet = drop = None
        try:
            frame = decode_frame(octets, has_fcs=has_fcs)
            if frame.frame_type == FrameType.DATA and frame.payload:
                stack = parse_stack(lowpan_payload(frame))
                ends = stack.ends(frame.source, frame.destination)
                packet = self._unpacker.unpack(stack, *ends, now)
        except Dropped as dropped:
            drop = dropped.reason
            self.drops[drop] += 1
        return Decoded(frame, stack, packet, drop)

    def finish(self) -> None:
        """Count the packets that are still incomplete as timed out."""
        self._unpacker.expire(float("inf"))
