"""Reads octets from hexadecimal as people paste it.

A line is: perhaps an offset or a label, then groups of digits, then perhaps an ASCII column
or a remark. A line of prose is skipped and counted. A line of hex with a typo is an error.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from aiolobac.capture.records import CaptureError

MAX_LINE = 1 << 16
"""A longer line is read in pieces."""
MAX_REPEATED = 1 << 20
"""The octets that one `*` of hexdump or od may stand for."""
MAX_COLUMN = 64

_GAP = r"\s,:;\-_.()\[\]{}<>'\"\ufeff\u200b\x1a"
_GROUP = re.compile(rf"[{_GAP}]*(?:0x|\\x|\$)?([0-9a-f]+)h?(?=[{_GAP}|#/]|\\x|$)", re.I)
_OFFSET = re.compile(r"\s*(?:0x)?([0-9a-f]{3,16})h?(:|\s*\|)?(\s+|$)", re.I)
_PREAMBLE = re.compile(rf"(?:0x|\\x|\b)55h?[{_GAP}]*(?:0x|\\x)?ff", re.I)
_LOG_PREFIX = re.compile(
    r"""(?: \W* (?:\d{4}-\d\d-\d\d[ T])? \d\d:\d\d:\d\d (?:[.,]\d+)? [\]:]? \s+ )?  # a time
        (?: \W{0,3} [RT]x (?:\(\d+\))? [\]\s:<>=-]+ )?  # a direction""",
    re.I | re.X,
)
_RULER = re.compile(r"\s*Offset\b", re.I)
_COMMENT = re.compile(rf"[{_GAP}]*(?:#|//|/\*|\\?$)")
_WORD = re.compile(rf"[^{_GAP}]+")
_NOT_ALPHANUMERIC = re.compile(r"[^0-9A-Za-z]+")


class _Group(NamedTuple):
    digits: str
    end: int


class HexReader:
    """Iterates over the octets of each line that `readline` gives."""

    def __init__(self, readline: Callable[[int], str]) -> None:
        self._readline = readline
        self._offset_width: int | None = None
        self._offset = 0
        self._previous = b""
        self._repeating = False
        self.line_number = 0
        self.skipped = 0
        """How many lines were prose."""

    def __iter__(self) -> Iterator[bytes]:
        for line in self._lines():
            if line.strip() == "*":
                if self._offset_width is None:
                    raise self._error("'*' needs offsets to say how many lines it stands for")
                self._repeating = True
                continue
            line = _without_log_prefix(line)
            if offset := self._match_offset(line):
                yield self._advance(offset[1])
                line = line[offset.end() :]
            groups = self._data(line)
            octets = _octets(groups)
            self._previous = octets or self._previous
            yield octets
            if any(len(digits) % 2 and len(digits) > 1 for digits, _ in groups):
                raise self._error("an odd number of hex digits; is it truncated?")

    def _lines(self) -> Iterator[str]:
        held, fresh = "", True
        while piece := self._readline(MAX_LINE):
            self.line_number += fresh
            line, held = held + piece, ""
            fresh = len(piece) < MAX_LINE or piece.endswith("\n")
            if not fresh:
                # Cut between groups, or inside a long one after an even number of digits.
                tail = len(line) - len(line.rstrip("0123456789abcdefABCDEFxX\\$h"))
                cut = len(line) - (tail if tail < MAX_COLUMN else 2 + tail % 2)
                line, held = line[:cut], line[cut:]
            yield line.rstrip()
        yield held

    def _match_offset(self, line: str) -> re.Match[str] | None:
        match = _OFFSET.match(line)
        if match is None:
            return None
        digits, colon, gap = match.groups()
        if digits.lower().startswith("55ff") and not colon:
            self._offset_width = None
        elif colon or len(digits) == self._offset_width or self._starts_dump(digits, gap, line):
            self._offset_width = len(digits)
            return match
        return None

    def _starts_dump(self, digits: str, gap: str, line: str) -> bool:
        """Whether the first group of a line is an offset, going by its looks alone."""
        others = line.split(maxsplit=3)[1:]
        if not digits.startswith("0") or not others:
            return False
        if not self._previous and not int(digits, 16):
            return True
        stands_apart = len(gap) > 1 and "  " not in line.split(maxsplit=1)[1][: len(others[0]) + 2]
        return len(others) > 1 and (stands_apart or len(digits) > len(others[0]) == 2)

    def _advance(self, digits: str) -> bytes:
        """Move to an offset, and return the lines that a `*` before it left out."""
        octal = len(digits) == 7 and max(digits) < "8"  # od's default
        previous, self._offset = self._offset, int(digits, 8 if octal else 16)
        repeating, self._repeating = self._repeating, False
        if not repeating or not self._previous:
            return b""
        size = self._offset - previous - len(self._previous)
        if not 0 < size <= MAX_REPEATED or size % len(self._previous):
            raise self._error("the offset does not fit the '*' before it")
        return self._previous * (size // len(self._previous))

    def _data(self, line: str) -> list[_Group]:
        """The groups of a line that are data."""
        if _COMMENT.match(line):
            return []
        if groups := _before_remark(line):
            return groups
        preamble = _PREAMBLE.search(line)
        if preamble and _is_label(line[: preamble.start()]):
            line = line[preamble.start() :]
            if groups := _before_remark(line):
                return groups
        elif not _mostly_hex(line) or _RULER.match(line):
            self.skipped += 1
            return []
        groups = _groups(line)
        word = _WORD.findall(line, groups[-1].end if groups else 0)[0]
        raise self._error(f"{word[:20]!r} is not hexadecimal")

    def _error(self, fault: str) -> CaptureError:
        return CaptureError(f"line {self.line_number}: {fault}")


def _without_log_prefix(line: str) -> str:
    match = _LOG_PREFIX.match(line)
    return line[match.end() :] if match else line


def _groups(line: str) -> list[_Group]:
    """The groups of digits with which a line starts."""
    groups: list[_Group] = []
    position = 0
    while match := _GROUP.match(line, position):
        position = match.end()
        groups.append(_Group(match[1], position))
    return groups


def _octets(groups: list[_Group]) -> bytes:
    """A lone digit is an octet, as `%x` prints it. Any other odd group ends the data."""
    whole = []
    for digits, _ in groups:
        whole.append(digits.zfill(2)[: max(len(digits) & ~1, 2)])
        if len(digits) > len(whole[-1]):
            break
    return bytes.fromhex("".join(whole))


def _before_remark(line: str) -> list[_Group]:
    """The groups before an ASCII column, a remark or the end; none if anything else follows."""
    groups = _groups(line)
    if not groups:
        return []
    all_hex = _COMMENT.match(line, groups[-1].end) is not None
    # A column such as `AB.12` reads as hex too, but it spells the octets before it.
    for count, (_, end) in enumerate(groups[:MAX_COLUMN], 1):
        rest = line[end:]
        set_apart = rest.startswith(("  ", "\t", " |")) or not all_hex
        if set_apart and len(rest.strip()) <= end and _spells(rest, _octets(groups[:count])):
            return groups[:count]
    if all_hex:
        return groups
    for count in range(len(groups), 0, -1):
        rest = line[groups[count - 1].end :]
        if rest.startswith(("  ", "\t", " |", " (")):
            return [] if _mostly_hex(rest) else groups[:count]
    return []


def _spells(column: str, octets: bytes) -> bool:
    """Tools differ in what they show for other octets, so compare only letters and digits."""
    letters = _NOT_ALPHANUMERIC.sub("", octets.decode("latin-1"))
    fits = 0 < len(column.strip()) <= len(octets) + 4
    return fits and letters == _NOT_ALPHANUMERIC.sub("", column)


def _is_label(text: str) -> bool:
    """Whether what comes before a preamble is something like `sent 8:` or `frame = {`."""
    return len(_groups(text)) < 2 or not _mostly_hex(text)


def _mostly_hex(text: str) -> bool:
    words = _WORD.findall(text)
    return 2 * sum(len(word) > 1 and bool(_GROUP.fullmatch(word)) for word in words) > len(words)
