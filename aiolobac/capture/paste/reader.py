"""Reads text in several ways at once, and uses the reading whose frames pass their CRCs.

Text is read in batches. A batch keeps only the lines that may hold an unfinished frame. The next
batch starts when there is enough new text to outweigh reading those lines again. So the time is
linear in the size of the text, and memory is bounded.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from math import inf

from aiolobac.capture.paste.layout import Longest, layouts
from aiolobac.capture.paste.lines import LineCutter, TextLine
from aiolobac.capture.paste.notation import HEX, NOTATIONS, Run
from aiolobac.capture.paste.stamps import LogClock
from aiolobac.capture.paste.stream import FoundFrame, Reading, Stream
from aiolobac.capture.paste.unmarked import radio_frames, without_first_octet
from aiolobac.capture.radio import RadioFrame, RadioRecords
from aiolobac.capture.records import CaptureError
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame

MAX_KEPT = 1 << 20
MAX_KEPT_LINES = 1 << 15
"""The characters and lines over which one frame may be spread."""

_LOOK_BACK = 1 << 12  # kept in any case, since a notation may not have shown itself yet
_PLAIN = Reading(HEX, Longest())


class PasteReader:
    """Iterates once over the frames in pieces of text, each with the time of its end, if any.

    A typo within a frame, or an end within one, raises `CaptureError` after all the others.
    """

    def __init__(self, text: Iterable[str], radio: RadioRecords, *, draft: bool) -> None:
        self._text = text
        self._radio = radio
        self._draft = draft
        self._lines: list[TextLine] = []
        self._reading = _PLAIN
        self._done = -1.0
        """All frames up to this place in the text have been reported."""
        self._counted = 0
        """The number of the last line that was accounted for."""
        self._has_preambles = self._has_radio = False
        self._fault = ""
        self.clock = LogClock()
        self.noise = 0
        """How many octets stood among the data and belonged to no frame."""
        self.skipped = 0
        """How many lines held no part of a frame."""
        self.restored = 0
        """How many frames lacked their first octet."""

    @property
    def is_telnet(self) -> bool:
        return self._reading.is_telnet

    def __iter__(self) -> Iterator[tuple[float | None, Frame | InvalidFrame | RadioFrame]]:
        for find in self._found_frames():
            self._fault = self._fault or find.fault
            if find.frame:
                yield self.clock.time(find.last.line, find.last.words[0].start), find.frame
        if self._fault:
            raise CaptureError(self._fault)

    def _found_frames(self) -> Iterator[FoundFrame]:
        cutter, fresh = LineCutter(), 0
        try:
            for text in self._text:
                self._lines += (lines := cutter.feed(text))
                fresh += len(text)
                if lines and 4 * fresh >= lines[-1].end - self._done - 2 * _LOOK_BACK:
                    fresh = 0
                    yield from self._read_batch(final=False)
        except CaptureError as error:  # of the packing around the text
            self._fault = str(error)
        self._lines += cutter.feed("\n")
        if self._lines:
            yield from self._read_batch(final=True)

    def _read_batch(self, *, final: bool) -> Iterator[FoundFrame]:
        lines = self._lines
        streams = self._streams()
        best = streams[0]
        finds, used = _good_frames(streams)
        if finds:
            self._reading, self._has_preambles = best.reading, True
        elif not self._has_preambles and (unmarked := self._unmarked()):
            best, finds = unmarked
            used = []
        wait_from = inf if final else self._wait_from(streams, finds)
        for stream in used:
            finds = _merged(finds, stream.damaged(finds))
        if best.stars and self._done < best.stars[0].start < (inf if final else lines[-1].start):
            self._fault = self._fault or (
                f"line {best.stars[0].number}: cannot tell how many lines '*' stands for; "
                "make the dump with -v"
            )
        for find in finds:
            if find.start >= wait_from or (find.end >= wait_from and _is_damaged(find)):
                break
            self._skip_to(best, find.start - 1e-6, find.first.line.number)
            self._read_up_to(find.last.line.number + 1, skipped=False)
            self._done = find.end
            yield find
        until = inf if final else min(wait_from - 1e-6, lines[-1].end - _LOOK_BACK)
        at = bisect_right(lines, until, key=lambda line: line.end)
        if until > self._done:
            self._skip_to(
                best, until, lines[at].number if at < len(lines) else lines[-1].number + 1
            )
            self._done = until
        # The lines before may be a `*` and the row that it repeats.
        del lines[: max(bisect_left(lines, self._done, key=lambda line: line.end) - 2, 0)]

    def _streams(self) -> list[Stream]:
        """One stream for each possible reading, the best first. The current one wins a tie."""
        current = self._stream(self._reading, self._lines)
        # If the current reading works, try the others only on the lines that it cannot explain.
        is_proven = self._has_preambles and current.is_mostly_good
        lines = current.unexplained() if is_proven else self._lines
        text = "\n".join([line.text for line in lines])
        streams = [] if is_proven else [current]
        for notation in NOTATIONS:
            if notation.may_be_in(text):
                is_parsed = notation is self._reading.notation and not is_proven
                rows = current.rows if is_parsed else list(map(notation.runs, lines))
                readings = (Reading(notation, layout) for layout in layouts(rows))
                streams += [self._stream(r, lines, rows) for r in readings if r != self._reading]
        streams += [
            self._stream(each.reading._replace(is_telnet=True), lines, each.rows)
            for each in streams
            if "55ffff" in each.digits
        ]
        streams.sort(key=lambda stream: stream.score, reverse=True)
        return [current, *streams] if is_proven else streams

    def _stream(
        self, reading: Reading, lines: list[TextLine], rows: list[list[Run]] | None = None
    ) -> Stream:
        rows = rows or list(map(reading.notation.runs, lines))
        return Stream(reading, lines, rows, self._done, self._draft)

    def _unmarked(self) -> tuple[Stream, list[FoundFrame]] | None:
        stream = self._stream(_PLAIN, self._lines)
        finds = [f for f in without_first_octet(stream, self._draft) if f.start > self._done]
        self.restored += len(finds)
        if not finds:
            finds = [find for find in radio_frames(stream, self._radio) if find.start > self._done]
            # Among thousands of lines of any hex, one will have a good FCS.
            size = sum(len(find.frame.octets) for find in finds if find.frame)
            self._has_radio |= bool(finds) and 8 * size >= stream.leftover(self._done, inf)
            if not self._has_radio:
                return None
        return (stream, finds) if finds else None

    def _wait_from(self, streams: list[Stream], good: list[FoundFrame]) -> float:
        """The place from which on we must wait for more text."""
        settled = good[-1].end if good else self._done
        others = (place for stream in streams for place in stream.unfinished if place > settled)
        own = (place for place in streams[0].unfinished if not _is_within(good, place))
        too_old = self._lines[-1].end - MAX_KEPT
        if len(self._lines) > MAX_KEPT_LINES:
            too_old = max(too_old, self._lines[-MAX_KEPT_LINES].start)
        return min((place for place in (*own, *others) if place > too_old), default=inf)

    def _skip_to(self, stream: Stream, until: float, next_line: int) -> None:
        """Count the text up to the place `until`, in line `next_line`, as holding no frame."""
        self.noise += stream.leftover(self._done, until)
        self._read_up_to(next_line, skipped=True)

    def _read_up_to(self, next_line: int, *, skipped: bool) -> None:
        if next_line > self._counted + 1:
            at = bisect_right(self._lines, self._counted, key=lambda line: line.number)
            while at < len(self._lines) and (line := self._lines[at]).number < next_line:
                self.skipped += skipped and line.number > self._counted
                self._counted, at = line.number, at + 1
                self.clock.read(line, has_frame=not skipped)


def _good_frames(streams: list[Stream]) -> tuple[list[FoundFrame], list[Stream]]:
    """The best stream's frames, with its gaps filled from the others; and the streams used."""
    finds, used = streams[0].good, streams[:1]
    for stream in streams[1:]:
        if len(more := _merged(finds, stream.good)) > len(finds):
            finds = more
            used.append(stream)
    return finds, used


def _merged(taken: list[FoundFrame], more: Iterable[FoundFrame]) -> list[FoundFrame]:
    """Add the frames of `more` that overlap none of `taken`, and sort the result."""
    free = []
    for find in more:
        at = bisect_right(taken, find.end, key=lambda each: each.start)
        if not at or taken[at - 1].end < find.start:
            free.append(find)
    return sorted(taken + free, key=lambda find: find.start) if free else taken


def _is_within(finds: list[FoundFrame], place: float) -> bool:
    at = bisect_right(finds, place, key=lambda find: find.start)
    return bool(at) and place <= finds[at - 1].end


def _is_damaged(find: FoundFrame) -> bool:
    return not isinstance(find.frame, Frame | RadioFrame)
