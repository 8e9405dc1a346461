"""Frames that have no preamble to be found by. Each must fill its lines, and pass its checks."""

from collections.abc import Iterator
from itertools import accumulate, pairwise

from aiolobac.capture.framing import frames_of_record
from aiolobac.capture.paste.notation import octets_of
from aiolobac.capture.paste.stream import FoundFrame, Stream
from aiolobac.capture.radio import RadioRecords
from aiolobac.ieee802154.frames import MAX_FRAME_SIZE
from aiolobac.mstp.frames import PAD, PREAMBLE, Frame

_MAX_LINES = MAX_FRAME_SIZE


def without_first_octet(stream: Stream, draft: bool) -> Iterator[FoundFrame]:
    """MS/TP frames from a program that took the 55 for a separator."""
    for start, end in pairwise(_bounds(stream)):
        octets = PREAMBLE[:1] + octets_of(stream.digits[start:end])
        frame = frames_of_record(octets, 0, draft)[0]
        if isinstance(frame, Frame) and octets in (frame.octets, frame.octets + bytes([PAD])):
            yield stream.find(start, end, frame)


def radio_frames(stream: Stream, radio: RadioRecords) -> Iterator[FoundFrame]:
    """Each is a line, or several that follow another frame or a line without data."""
    bounds, resume, previous = _bounds(stream), 0, -1
    for at, (run, start) in enumerate(zip(stream.runs, bounds, strict=False)):
        is_first = start == resume or run.line.number > previous + 1
        previous = run.line.number
        for end in bounds[at + 1 : at + 1 + (_MAX_LINES if is_first else 1)]:
            if start < resume or end - start > 2 * MAX_FRAME_SIZE:
                break
            if frame := radio.pasted(octets_of(stream.digits[start:end])):
                resume = end
                yield stream.find(start, end, frame)


def _bounds(stream: Stream) -> list[int]:
    return [0, *accumulate(len(run.digits) for run in stream.runs)]
