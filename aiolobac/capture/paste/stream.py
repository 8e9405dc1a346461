"""The octets that one reading of some lines gives, and the MS/TP frames in them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from aiolobac.base.drops import Dropped
from aiolobac.capture.framing import frames_of_record
from aiolobac.capture.paste.layout import Layout
from aiolobac.capture.paste.lines import TextLine
from aiolobac.capture.paste.notation import TYPO, Notation, Run, Word, octets_of
from aiolobac.capture.paste.repeats import offset_radix, repeats
from aiolobac.capture.radio import RadioFrame
from aiolobac.capture.telnet import Telnet
from aiolobac.mstp.frames import HEADER_SIZE, PREAMBLE, Frame, decode_header
from aiolobac.mstp.receiver import InvalidFrame

_PREAMBLE = PREAMBLE.hex()
_HEADER = 2 * HEADER_SIZE


class Reading(NamedTuple):
    notation: Notation
    layout: Layout
    is_telnet: bool = False


class FoundFrame(NamedTuple):
    """A frame in the text."""

    start: float
    end: float
    """The places of its first and last digit."""
    first: Run
    last: Run
    frame: Frame | InvalidFrame | RadioFrame | None
    """None if a typo makes the frame unreadable."""
    fault: str = ""


class Stream:
    """The hex digits that one notation and layout find in some lines, and the frames in them.

    An index counts in `digits`, and a place counts characters in the whole text. Frames that
    start before the place `done` have been reported already, and are ignored.
    """

    def __init__(
        self,
        reading: Reading,
        lines: list[TextLine],
        rows: list[list[Run]],
        done: float,
        draft: bool,
    ) -> None:
        self.reading = reading
        self.rows = rows
        """All the runs of each line, whether chosen or not."""
        self._lines = lines
        self._draft = draft
        self.stars: list[TextLine] = []
        """The `*` lines for which the number of repeated rows is unknown."""
        self.runs = self._select(lines, rows)
        if reading.is_telnet:
            self.runs = _without_telnet(self.runs)
        self._words = [word for run in self.runs for word in run.words]
        self._owners = [run for run in self.runs for _ in run.words]
        self._indexes = [0, *accumulate([len(word.digits) for word in self._words])]
        self._places = [run.line.start + word.start for run in self.runs for word in run.words]
        self.digits = "".join([word.digits for word in self._words])
        self._begin = self.index(done)
        self.good: list[FoundFrame] = []
        self._others: list[tuple[int, int | None]] = []
        """Each other preamble, and the end of its frame if the header is good."""
        self.unfinished: list[float] = []
        """The places at which a frame may have begun that goes on in text to come."""
        self._covered = 0
        self._gaps: list[tuple[int, int]] = []
        self._search()
        self._has_pieces = any(len(find.first.words) == 1 for find in self.good)

    @property
    def score(self) -> tuple[int, int, int, int]:
        """For sorting: by good frames, then good headers, then preambles, then fewest digits."""
        headers = sum(end is not None for _, end in self._others)
        size = len(self.digits) - self._begin if self._covered or headers else 0
        preambles = sum(self._starts_a_frame(start, start + _HEADER) for start, _ in self._others)
        return self._covered, headers, preambles, -size

    @property
    def is_mostly_good(self) -> bool:
        return 4 * self._covered > 3 * (len(self.digits) - self._begin)

    def unexplained(self) -> list[TextLine]:
        """The lines that this reading does not fully explain as good frames."""
        explained = {run.line.start for run in self.runs}
        for start, end in self._gaps:
            if self.digits[start:end] not in ("", "ff"):
                first, last = self._word(start), self._word(end - 1)
                explained -= {run.line.start for run in self._owners[first : last + 1]}
        return [
            line
            for line, runs in zip(self._lines, self.rows, strict=True)
            if line.start not in explained or _has_several_preambles(runs)
            if line.text.strip() != "*"  # which means nothing without its neighbours
        ]

    def place(self, index: int) -> float:
        at = self._word(index)
        digits, start, end = self._words[at]
        share = (index - self._indexes[at]) / len(digits)
        return self._places[at] + share * (end - start)

    def index(self, place: float) -> int:
        """The index of the first digit after this place."""
        at = bisect_right(self._places, place)
        within = range(self._indexes[max(at - 1, 0)], self._indexes[at])
        return within.start + bisect_right(within, place, key=self.place)

    def find(
        self, start: int, end: int, frame: Frame | InvalidFrame | RadioFrame | None, fault: str = ""
    ) -> FoundFrame:
        first, last = self._owner(start), self._owner(end - 1)
        return FoundFrame(self.place(start), self.place(end - 1), first, last, frame, fault)

    def damaged(self, taken: list[FoundFrame]) -> Iterator[FoundFrame]:
        """The bad frames between those that are taken, which are in order."""
        resume = 0
        for number, (start, end) in enumerate(self._others):
            place = self.place(start)
            after = bisect_right(taken, place, key=lambda find: find.start)
            if start < resume or (after and taken[after - 1].end >= place):
                continue
            stop = min(end or start + _HEADER, len(self.digits))
            if after < len(taken):
                stop = min(stop, self.index(taken[after].start - 1e-6))
            for later in range(number + 1, len(self._others)):
                inner, inner_end = self._others[later]
                if inner >= stop or inner_end or not end:
                    stop = min(stop, inner)
                    break
            if stop - start >= len(_PREAMBLE) and (end or self._starts_a_frame(start, stop)):
                resume = stop
                yield self._damaged(start, stop)

    def leftover(self, after: float, until: float) -> int:
        """How many octets lie between these places, prose and a pad octet apart."""
        start, end = self.index(after), self.index(until)
        if self.digits[start:end] in ("", "ff"):
            return 0
        words = range(self._word(start), bisect_left(self._indexes, end))
        sizes = (
            min(self._indexes[at + 1], end) - max(self._indexes[at], start)
            for at in words
            if not self._owners[at].in_prose
        )
        return sum(sizes) // 2

    def _select(self, lines: list[TextLine], rows: list[list[Run]]) -> list[Run]:
        select = self.reading.layout.select
        chosen = [select(runs) if runs else runs for runs in rows]
        radix = 0
        for at, line in enumerate(lines):
            if at and chosen[at - 1] and line.text.strip() == "*":
                row, count = chosen[at - 1][-1], None
                radix = radix or offset_radix([runs[-1] for runs in chosen if runs])
                if at + 1 < len(lines) and (count := repeats(row, lines[at + 1], radix)):
                    chosen[at] = [Run(line, [Word(row.digits * count, 0, len(line.text))], 0)]
                else:
                    self.stars.append(line)
        return [run for runs in chosen for run in runs]

    def _search(self) -> None:
        digits = self.digits
        resume = gap = self._begin
        while (start := digits.find(_PREAMBLE, resume)) >= 0:
            resume, end = start + len(_PREAMBLE), self._end_of_frame(start)
            if (end or start + _HEADER) > len(digits):
                self.unfinished.append(self.place(start))
            elif end:
                frame = frames_of_record(octets_of(digits[start:end]), 0, self._draft)[0]
                if isinstance(frame, Frame):
                    self.good.append(self.find(start, end, frame))
                    self._covered += end - start
                    self._gaps.append((gap, start))
                    resume = gap = end
                    continue
            self._others.append((start, end))
        self._gaps.append((gap, len(digits)))
        if len(digits) > resume and digits.endswith(("55", "55f", "5"), resume):
            self.unfinished.append(self.place(max(len(digits) - 3, resume)))

    def _end_of_frame(self, start: int) -> int | None:
        header = self.digits[start : start + _HEADER]
        if len(header) < _HEADER or TYPO in header:
            return None
        try:
            end = start + 2 * decode_header(bytes.fromhex(header), draft=self._draft).frame_size
        except Dropped:
            return None
        return None if end == start + _HEADER and self._is_spliced(start, end) else end

    def _is_spliced(self, start: int, end: int) -> bool:
        """True if a stray number completed a cut header, and the 8-bit CRC passed by chance."""
        first, last = self._owner(start), self._owner(end - 1)
        if first is last:
            return False
        if len(set(map(id, self._owners[self._word(start) : self._word(end - 1) + 1]))) > 2:
            return False  # that is a layout
        if first.line is last.line:
            return last.in_prose or bool(last.label)
        return last.in_prose and not (last.label and last.label == first.label)

    def _starts_a_frame(self, start: int, stop: int) -> bool:
        """Whether a preamble without a good header was the start of a frame."""
        at = self._word(start)
        run = self._owners[at]
        if (start - self._indexes[at]) % 2:
            return False
        if run is not (second := self._owner(start + len(_PREAMBLE) - 1)):
            # Lone octets beside a dump are an analyser's list of the fields.
            is_in_pieces = len(run.words) == len(second.words) == 1
            return bool(self.good) and (self._has_pieces or not is_in_pieces)
        is_short = stop - start < _HEADER or run is not self._owner(min(stop, len(self.digits)) - 1)
        is_mentioned = any(map(str.isalpha, run.line.text[run.words[-1].end :][:2]))
        return not (is_short and is_mentioned)

    def _damaged(self, start: int, stop: int) -> FoundFrame:
        digits = self.digits[start:stop]
        if TYPO in digits:
            at = self._word(start + digits.index(TYPO))
            word, line = self._words[at], self._owners[at].line
            text = line.text[word.start : word.end][:20]
            return self.find(start, stop, None, f"line {line.number}: {text!r} is not hexadecimal")
        frame = frames_of_record(bytes.fromhex(digits[: len(digits) & ~1]), 0, self._draft)[0]
        if isinstance(frame, Frame):  # only with a stray number
            stray = self._owner(stop - 1)
            while stop > start + len(_PREAMBLE) and self._owner(stop - 1) is stray:
                stop -= 1
            return self._damaged(start, stop)
        first, last, fault = self._owner(start).line, self._owner(stop - 1).line, ""
        if len(digits) % 2:
            fault = f"line {last.number}: an odd number of hex digits; is it truncated?"
        elif stop == len(self.digits) and frame.reason == "mstp_frame_timeout":
            fault = (
                f"truncated at line {last.number}, "
                f"inside the frame that starts at line {first.number}"
            )
        return self.find(start, stop, frame, fault)

    def _owner(self, index: int) -> Run:
        return self._owners[self._word(index)]

    def _word(self, index: int) -> int:
        return bisect_right(self._indexes, index) - 1


def _without_telnet(runs: list[Run]) -> list[Run]:
    telnet = Telnet()

    def undone(word: Word) -> Word:
        return word._replace(digits=telnet.feed(octets_of(word.digits)).hex())

    plain = (replace(run, words=[w for w in map(undone, run.words) if w.digits]) for run in runs)
    return [run for run in plain if run.words]


def _has_several_preambles(runs: list[Run]) -> bool:
    return len(runs) > 1 and sum(_PREAMBLE in run.digits for run in runs) > 1
