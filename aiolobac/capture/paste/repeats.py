"""The `*` that hexdump, xxd and od print in place of rows that repeat the one before."""

import re
from contextlib import suppress
from itertools import pairwise

from aiolobac.capture.paste.lines import TextLine
from aiolobac.capture.paste.notation import Run

MAX_REPEATED = 1 << 13
"""The octets that one `*` may stand for."""

_OFFSET = re.compile(r"\s*([0-9a-f]{4,16})\b(?![^\s:])", re.I)


def offset_radix(rows: list[Run]) -> int:
    """The radix in which the offsets advance by the size of a row."""

    def fits(radix: int) -> tuple[int, bool]:
        steps = sum(
            _distance(row.line, following.line, radix) == len(row.digits) // 2
            for row, following in pairwise(rows)
        )
        # Where nothing tells: od's offsets have seven digits, as have only hexdump's before words.
        word, offset = rows[0].words[0], _OFFSET.match(rows[0].line.text)
        is_od = bool(offset and len(offset[1]) == 7 and word.end - word.start != 4)
        return steps, radix == (8 if is_od else 16)

    return max((16, 8, 10), key=fits)


def repeats(row: Run, following: TextLine, radix: int) -> int | None:
    """How many more of this row a `*` stands for, or None if the offsets do not say."""
    size, distance = max(len(row.digits) // 2, 1), _distance(row.line, following, radix)
    if distance is None or distance % size or not size < distance <= size + MAX_REPEATED:
        return None
    return distance // size - 1


def _distance(line: TextLine, following: TextLine, radix: int) -> int | None:
    start, end = _OFFSET.match(line.text), _OFFSET.match(following.text)
    with suppress(ValueError):
        if start and end:
            return int(end[1], radix) - int(start[1], radix)
    return None
