"""Finds MS/TP frames in recorded octets, where no silence marks their ends."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from aiolobac.base.drops import Dropped
from aiolobac.capture.records import SNAPPED
from aiolobac.mstp.frames import (
    COBS_TYPES,
    HEADER_SIZE,
    PREAMBLE,
    Frame,
    Header,
    decode_body,
    decode_header,
)
from aiolobac.mstp.receiver import InvalidFrame, Receiver

_BEFORE_PREAMBLE = re.compile(b"(?=" + PREAMBLE + b")")


def frames_of_record(octets: bytes, missing: int, draft: bool) -> list[Frame | InvalidFrame]:
    """What a packet of a capture file holds: at least one frame, good or bad."""
    if not octets.startswith(PREAMBLE):
        snapped = missing and PREAMBLE.startswith(octets)
        return [InvalidFrame(SNAPPED if snapped else "mstp_no_preamble", octets)]
    receiver = Receiver(draft=draft)
    frames = receiver.feed(octets)
    if frames and isinstance(frames[0], InvalidFrame) and frames[0].header is None:
        return [InvalidFrame(frames[0].reason, octets)]
    if cut_off := receiver.abort():
        size = cut_off.header.frame_size if cut_off.header else HEADER_SIZE
        was_whole = len(cut_off.octets) + missing >= size
        frames.append(replace(cut_off, reason=SNAPPED) if was_whole else cut_off)
    return frames


def illegal_header(frame: InvalidFrame) -> Header | None:
    """The header of a frame that is too long for its type, if the header's CRC is good."""
    if frame.reason != "mstp_bad_length":
        return None
    octets = frame.octets
    return Header(octets[2], octets[3], octets[4], int.from_bytes(octets[5:7]))


def oversize_data(frame: InvalidFrame, header: Header) -> bytes | None:
    """The data of such a frame, if a capture has kept all of it and its CRC is good."""
    if header.frame_type in COBS_TYPES or len(frame.octets) < header.frame_size:
        return None
    try:
        return decode_body(header, frame.octets[HEADER_SIZE : header.frame_size])
    except Dropped:
        return None


class Deframer:
    """A `Receiver` that recovers the frames which a cut-off frame has taken for its body.

    On the wire Tframe_abort would have ended that frame. Here the only sign is a bad
    frame with a good header inside it.
    """

    def __init__(self, draft: bool) -> None:
        self._draft = draft
        self._receiver = Receiver(draft=draft)
        self.unfinished = 0
        """After `finish`: the size of a last frame that has no end."""
        self.noise = 0
        """How many octets belonged to no frame. Those after a frame count once it is taken."""

    @property
    def in_frame(self) -> bool:
        return bool(self._receiver.partial)

    def feed(self, octets: bytes) -> Iterator[Frame | InvalidFrame]:
        receiver = self._receiver
        pieces = deque(_BEFORE_PREAMBLE.split(octets))
        while pieces:
            piece = pieces.popleft()
            held, noise = receiver.partial + piece, receiver.noise
            for frame in receiver.feed(piece):
                if isinstance(frame, InvalidFrame) and (inner := self._inner_frame(frame)):
                    yield InvalidFrame("mstp_frame_timeout", frame.octets[:inner], frame.header)
                    receiver.abort()
                    receiver.noise = noise
                    rest = held[held.index(frame.octets) + inner :]
                    pieces.extendleft(reversed(_BEFORE_PREAMBLE.split(rest)))
                    break
                yield frame
            self.noise = receiver.noise

    def finish(self) -> Iterator[Frame | InvalidFrame]:
        while frame := self._receiver.abort():
            inner = self._inner_frame(frame)
            if inner is None:
                self.unfinished = len(frame.octets)
                yield frame
                return
            yield InvalidFrame(frame.reason, frame.octets[:inner], frame.header)
            yield from self.feed(frame.octets[inner:])
        self.noise = self._receiver.noise

    def _inner_frame(self, frame: InvalidFrame) -> int | None:
        """Where a frame starts inside the body of this one."""
        position = frame.octets.find(PREAMBLE, HEADER_SIZE)
        while position >= 0:
            header = frame.octets[position : position + HEADER_SIZE]
            try:
                if len(header) == HEADER_SIZE:
                    decode_header(header, draft=self._draft)
                return position
            except Dropped:
                position = frame.octets.find(PREAMBLE, position + 1)
        return None
