"""The ways of spelling octets. Each finds the runs of numbers in a line.

Octets are handled as hex digits throughout, since a line may be wrapped between the two of one.
"""

import binascii
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from aiolobac.capture.paste.lines import TextLine

TYPO = "?"
"""Replaces each digit of a word that stands among hex numbers, but is not hex."""

_MAX_ROW = 64  # the octets in a row of a dump with an ASCII column
_LETTERS = re.compile(r"[^\W\d_]+")
_NOT_ALPHANUMERIC = re.compile(r"[^0-9A-Za-z]+")
_BREAK = re.compile(r"[^\W_]|\0")
_FIELD_MARK = re.compile(r"[:=>\])]\s|[,;(\[<#/]")
_TYPO = re.compile(r"\s{0,2}([,:-]?)\s?(?:0x)?([\w?]{2})\1\s{0,2}")
_WORD_BEFORE = re.compile(r"[^\W\d_][ #-]?\Z")
_WORD_AFTER = re.compile(r" [^\W\d_]")


class Word(NamedTuple):
    digits: str
    start: int
    end: int
    """Indexes in its line."""


@dataclass(slots=True)
class Run:
    """Numbers of one style that follow each other."""

    line: TextLine
    words: list[Word]
    index: int
    """The index of its first word among the words of the line."""
    label: str = ""
    """The letters between it and the number before."""
    in_prose: bool = False
    """Whether it is short, and reads as part of a sentence."""

    @property
    def digits(self) -> str:
        return "".join([word.digits for word in self.words])


@dataclass(frozen=True, eq=False)
class Notation:
    signs: tuple[re.Pattern[str], ...]
    """What a text must hold, if it is to hold a preamble."""
    runs: Callable[[TextLine], list[Run]]

    def may_be_in(self, text: str) -> bool:
        return all(sign.search(text) for sign in self.signs)


def octets_of(digits: str) -> bytes:
    """The octets that these digits spell. Empty if the digits are not whole octets."""
    return b"" if len(digits) % 2 or TYPO in digits else bytes.fromhex(digits)


_Convert: TypeAlias = Callable[[str], str]
"""From a number as it is written to hex digits, or to nothing if it is no octet."""


def _numbers(signs: list[str], word: str, convert: _Convert, *, any_width: bool) -> Notation:
    """`word` has two groups: a mark such as 0x, and the number."""
    pattern = re.compile(word, re.I | re.A)

    def runs(line: TextLine) -> list[Run]:
        words, styles = [], []
        for match in pattern.finditer(line.masked):
            if digits := convert(match[2]):
                words.append(Word(digits, *match.span()))
                styles.append((bool(match[1]), 0 if any_width else max(len(match[2]), 2)))
        return _group(line, words, styles)

    return Notation(tuple(re.compile(sign, re.I) for sign in signs), runs)


def _group(line: TextLine, words: list[Word], styles: list[tuple[bool, int]]) -> list[Run]:
    text = line.masked
    starts = [word.start for word in words] + [len(text)]
    gaps = [
        text[end:start] for end, start in zip([0] + [w.end for w in words], starts, strict=True)
    ]
    runs: list[Run] = []
    typos = 0
    for at, word in enumerate(words):
        gap = gaps[at]
        is_alike = at > 1 and styles[at] == styles[at - 1] == styles[at - 2]
        if is_alike and gap == gaps[at - 1] == " ":
            pass  # nearly always, so it is worth knowing at once
        elif at and gap != gaps[at - 1] and _is_column(line, runs[-1].words):
            break
        elif is_alike and (typo := _TYPO.fullmatch(gap)):
            runs[-1].words.append(Word(2 * TYPO, *(words[at - 1].end + i for i in typo.span(2))))
            typos += 1
        elif not (at and _follows(gaps, styles, at)):
            runs.append(Run(line, [], at + typos, "".join(_LETTERS.findall(gap))))
        runs[-1].words.append(word)
    for run in runs:
        start, end = run.words[0].start, run.words[-1].end
        if len(run.words) < 3 and end - start < 8 and not _is_column(line, run.words):
            before = _WORD_BEFORE.search(text, max(start - 2, 0), start)
            run.in_prose = bool(before or _WORD_AFTER.match(text, end))
    return runs


def _follows(gaps: list[str], styles: list[tuple[bool, int]], at: int) -> bool:
    """Whether a word belongs to the run of the one before it."""
    gap = gaps[at]
    if gap != " ":
        if _BREAK.search(gap):
            return False
        if _FIELD_MARK.search(gap) and gap not in (gaps[at - 1], gaps[at + 1]):
            return False
    if styles[at] == styles[at - 1]:
        return True
    # The last group of a dump may be short, and at either side of its cell.
    (is_marked, width), is_shorter = styles[at - 1], styles[at] < styles[at - 1]
    is_last = styles[at + 1 : at + 2] != [styles[at]] or gaps[at + 1] != " "
    in_cell = gap in (" ", " " * min(1 + width - styles[at][1], 8))
    return in_cell and is_last and is_shorter and not is_marked


def _is_column(line: TextLine, words: list[Word]) -> bool:
    """True if the rest of the line is a dump's ASCII column, which can look like hex."""
    if len(words) > _MAX_ROW or len(line.text) - words[-1].end > 8 * _MAX_ROW:
        return False
    column = line.text[words[-1].end :].strip()
    if not 0 < len(column) <= sum([len(word.digits) for word in words]) // 2 + 8:
        return False
    for row in words, words[1:]:  # the first may be an offset
        if octets := octets_of("".join([word.digits for word in row])):
            # Tools differ in what they show for other octets than letters and digits.
            letters = _NOT_ALPHANUMERIC.sub("", octets.decode("latin-1"))
            if letters == _NOT_ALPHANUMERIC.sub("", column):
                return True
    return False


def _strings(sign: str, escape: str) -> Notation:
    """Octets as characters, with escapes for the unprintable. The groups are hex, octal, other."""
    pattern = re.compile(escape)
    quoted = re.compile(r"""(?:(?<!\w)|(?<=\bb))(["'])((?:\\.|(?!\1).)*+)\1?""")

    def character(match: re.Match[str]) -> str:
        if match[1] or match[2]:
            return chr(int(match[1], 16) if match[1] else int(match[2], 8))
        return _CONTROLS.get(match[3], match[3])

    def runs(line: TextLine) -> list[Run]:
        text = line.text
        spans = [match.span(2) for match in quoted.finditer(text)]
        first = pattern.search(text)
        if first and (not spans or first.start() < spans[0][0]):
            spans = [(0, len(text))]
        found: list[Run] = []
        for start, end in spans:
            octets = pattern.sub(character, text[start:end]).encode("latin-1", "replace")
            if octets:
                found.append(Run(line, [Word(octets.hex(), start, end)], len(found)))
        return found

    return Notation((re.compile(sign, re.I),), runs)


_CONTROLS = dict(zip("abtnvfr", "\a\b\t\n\v\f\r", strict=True))
_NOT_HEX = re.compile("[^0-9a-f]")


def _hex(number: str) -> str:
    """A lone digit is an octet, as `%x` prints it."""
    return number.lower().zfill(2) if len(number) < 5 else _NOT_HEX.sub(TYPO, number.lower())


def _little_endian(number: str) -> str:
    is_whole = len(number) in (2, 4, 6, 8, 16) and TYPO not in _hex(number)
    return bytes.fromhex(number)[::-1].hex() if is_whole else ""


def _decimal(number: str) -> str:
    return f"{int(number) & 0xFF:02x}" if -128 <= int(number) <= 255 else ""


def _octal(number: str) -> str:
    """Three digits are an octet, and six a little-endian word."""
    size, value = len(number) // 3, int(number, 8)
    return value.to_bytes(size, "little").hex() if value < 256**size else ""


def _base64(word: str) -> str:
    return binascii.a2b_base64(word + "==").hex() if len(word) % 4 != 1 else ""


_START, _END = r"(?:(?<![0-9a-z])|(?<=\\[nrt]))", r"(?![0-9a-z])"
_HEX_WORD = (
    rf"(?:(0[x\u00d7]|\\x|&h|16#)|{_START})"
    rf"([0-9a-f]+(?=0x|h?{_END})|55ff[0-9a-z]+)(?:h{_END})?"
)

HEX = _numbers([], _HEX_WORD, _hex, any_width=False)
NOTATIONS = (
    HEX,
    # Without lone digits, which may be bits, counts or the number of a channel.
    _numbers(
        ["55", "ff", r"\b[0-9a-f]\b"],
        _HEX_WORD,
        lambda number: _hex(number) if len(number) > 1 else "",
        any_width=False,
    ),
    # Or with them as halves, where a terminal has wrapped a line within an octet.
    _numbers(
        [r"[0-9a-f]{2}[ :,-][0-9a-f]\n[0-9a-f]\b"],
        _HEX_WORD,
        lambda number: _hex(number) if len(number) > 1 else number.lower(),
        any_width=False,
    ),
    _numbers([r"ff55|\b55[0-9a-f]{2}"], _HEX_WORD, _little_endian, any_width=False),
    _numbers(
        [r"\b0?85\b", r"\b255\b|-1\b"],
        rf"(){_START}(-?\d{{1,3}}){_END}",
        _decimal,
        any_width=True,
    ),
    _numbers(
        [r"\b125\b|\b177525\b|\b05[23][0-7]{3}\b", r"377\b|\b177[4-7][0-7]{2}\b"],
        rf"(){_START}((?:[0-7]{{3}}){{1,2}}){_END}",
        _octal,
        any_width=False,
    ),
    _numbers(
        ["01010101", "11111111"],
        rf"{_START}(0b)?([01]{{8}}){_END}",
        lambda number: f"{int(number, 2):02x}",
        any_width=False,
    ),
    _numbers(["(?-i:Vf[89+/])"], r"()([0-9a-z+/]{2,})", _base64, any_width=False),
    _strings(r"\\xff|\\377|\\u00ff", r"\\(?:(?:x|u00)([0-9a-fA-F]{2})|([0-3]?[0-7]{1,2})|(.))"),
    _strings(r"U[<{\[](0x)?ff", r"[<{\[](?:0x)?([0-9a-fA-F]{2})[>}\]]()()"),
)
