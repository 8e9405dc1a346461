"""The Receive Frame state machine (BACnet Clause 9.5.4), working on runs of octets.

The standard steps once an octet. Here the state is the unfinished frame itself:

    nothing held                IDLE
    55                          PREAMBLE
    55 FF and up to five more   HEADER
    a good header and more      DATA, RECEIVE_ENCODED_FIELDS or SKIP_DATA

Every body is taken whole before the hunt for a preamble resumes, so a frame inside another's
data is never seen, which is the purpose of SKIP_DATA. Other stations' frames are reported as
well as ours; the caller sorts them.
"""

from dataclasses import dataclass
from functools import lru_cache

from aiolobac.base.drops import Dropped
from aiolobac.mstp.frames import (
    HEADER_SIZE,
    PAD,
    PREAMBLE,
    Frame,
    Header,
    decode_body,
    decode_header,
)


@dataclass(frozen=True, slots=True)
class InvalidFrame:
    """The standard's ReceivedInvalidFrame, with the reason."""

    reason: str
    octets: bytes
    header: Header | None = None
    """None unless the header itself was good."""


class Receiver:
    """Finds frames in a stream of octets. It holds one frame at most: 2,053 octets."""

    def __init__(self, *, draft: bool = False) -> None:
        self._draft = draft
        self.partial = b""
        """The start of an unfinished frame."""
        self._header: Header | None = None
        self.after_frame = False
        """Whether a pad octet may come next."""
        self.noise = 0
        """How many octets belonged to no frame."""
        self.pads = 0
        """How many frames were followed by the optional pad octet."""

    @property
    def missing(self) -> int:
        """Octets still to come of a frame whose header is here."""
        return 0 if self._header is None else self._header.frame_size - len(self.partial)

    def feed(self, octets: bytes) -> list[Frame | InvalidFrame]:
        """Take the next octets, in pieces of any size, and return the frames that they end."""
        if self.partial:
            octets = self.partial + octets
        elif len(octets) == HEADER_SIZE and (frame := control_frame(octets)):
            self.after_frame = True
            return [frame]
        frames: list[Frame | InvalidFrame] = []
        position = 0
        while True:
            if self._header is None:
                position = self._find_preamble(octets, position)
                if len(octets) - position < HEADER_SIZE:
                    break
                candidate = octets[position : position + HEADER_SIZE]
                try:
                    self._header = decode_header(candidate, draft=self._draft)
                except Dropped as error:  # BadHeader
                    # A frame may start inside these octets, if they are one that was cut off.
                    restart = octets.find(PREAMBLE[:1], position + 2, position + HEADER_SIZE)
                    end = position + HEADER_SIZE if restart < 0 else restart
                    frames.append(InvalidFrame(error.reason, octets[position:end]))
                    position = end
                    continue
            end = position + self._header.frame_size
            if end > len(octets):
                break
            frames.append(self._validate(self._header, octets[position:end]))
            self._header, self.after_frame, position = None, True, end
        self.partial = octets[position:]
        return frames

    def abort(self) -> InvalidFrame | None:
        """Timeout: give up the unfinished frame, after Tframe_abort or at the end of input."""
        partial, header = self.partial, self._header
        self.partial, self._header, self.after_frame = b"", None, False
        if len(partial) < len(PREAMBLE):
            self.noise += len(partial)
            return None
        return InvalidFrame("mstp_frame_timeout", partial, header)

    def _find_preamble(self, octets: bytes, position: int) -> int:
        """EatAnOctet, Preamble1, RepeatedPreamble1, NotPreamble and Preamble2."""
        if position == len(octets):
            return position
        if self.after_frame and octets[position] == PAD:
            self.pads += 1
            position += 1
        self.after_frame = False
        start = octets.find(PREAMBLE, position)
        if start < 0:
            start = len(octets) - octets.endswith(PREAMBLE[:1], position)
        self.noise += start - position
        return start

    def _validate(self, header: Header, octets: bytes) -> Frame | InvalidFrame:
        data = b""  # NoData
        if header.length:
            try:
                data = decode_body(header, octets[HEADER_SIZE:], draft=self._draft)  # GoodCRC
            except Dropped as error:  # BadCRC, FrameTooLong
                return InvalidFrame(error.reason, octets, header)
        return Frame(header.frame_type, header.destination, header.source, data, octets)


@lru_cache(maxsize=512)
def control_frame(octets: bytes) -> Frame | None:
    """A short cut for the usual read: one whole token or poll, the same as last time round."""
    try:
        header = decode_header(octets)
    except Dropped:
        return None
    if header.length or header.frame_type > 7 or not octets.startswith(PREAMBLE):
        return None
    return Frame(header.frame_type, header.destination, header.source, b"", octets)
