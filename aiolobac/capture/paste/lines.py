"""Cuts text into lines of bounded length, and hides the numbers that are surely no octets."""

import re
from typing import NamedTuple

MAX_LINE = 1 << 14
"""A longer line is taken in parts."""

_MARGIN = 64
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,32}[A-Za-z]")
# In order of preference: before an escape, or after a separator that is no minus sign.
_CUTS = (re.compile(r"(?<!\\)(?=\\[x0-7])"), re.compile(r"(?<=[^\w\\$&#+/-])|(?<=\w-)"))
_CLOCK = r"""
    (?<![0-9A-Za-z])(?<![0-9A-Fa-f]:)  # not within octets that colons separate
    (?: (?P<date>\d{4}[-/.]\d\d[-/.]\d\d)[ T_-] | \d\d?[-/.]\d\d?[-/.]\d{2,4},?[ ] )?
    (?P<hour>[012]?\d):(?P<minute>[0-5]\d):(?P<second>[0-5]\d)
    (?: (?:\.|[,:](?=\d{3})) (?P<fraction>\d{1,12}) | (?!:?\w|:?\s*$) | (?=Z) )
    (?P<zone>Z|[+-]\d\d:?\d\d\b)? (?:[ ](?P<half>[AP]M)\b)?
"""
_SECONDS = r"""
    (?<![\w.]) (?!\d\d\.\d\d(?!\d))  # nor within octets that dots separate
    (?P<number>\d{1,12}\.\d{1,20}(?:[Ee][-+]\d\d?)?) (?![.0-9A-Fa-f]) (?:[ ]?(?P<unit>[munµμ]?s)\b)?
"""
STAMP = re.compile(rf"(?=\d)(?:{_CLOCK}|{_SECONDS})", re.X | re.A)


class TextLine(NamedTuple):
    number: int
    start: int
    """Its place: how many characters came before it."""
    text: str
    masked: str
    """The text with dates and times replaced by NULs, since their digits are not octets."""

    @property
    def end(self) -> int:
        return self.start + len(self.text)


class LineCutter:
    """Blank lines are counted, and left out."""

    def __init__(self) -> None:
        self._held = ""
        self._number = 1
        self._place = 0

    def feed(self, text: str) -> list[TextLine]:
        lines: list[TextLine] = []
        *whole, last = (self._held + text).split("\n")
        for each in whole:
            self._add(lines, self._add_parts(lines, each))
            self._number += 1
        self._held = self._add_parts(lines, last)
        return lines

    def _add_parts(self, lines: list[TextLine], text: str) -> str:
        """Add parts until what is left, which is returned, is short enough."""
        start = 0
        while len(text) - start > MAX_LINE + 2 * _MARGIN:
            end = start + MAX_LINE
            cuts = (cut.search(text, end, end + _MARGIN) for cut in _CUTS)
            end = next((cut.start() for cut in cuts if cut), end)
            self._add(lines, text[start:end])
            start = end
        return text[start:]

    def _add(self, lines: list[TextLine], text: str) -> None:
        text = _COLOUR.sub("", text)
        if text.strip():
            may_have_stamp = ":" in text or "." in text
            masked = STAMP.sub(lambda stamp: "\0" * len(stamp[0]), text) if may_have_stamp else text
            lines.append(TextLine(self._number, self._place, text, masked))
            self._place += len(text) + 1
