"""Which numbers of a line are data, and not offsets, counts, times or remarks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from aiolobac.capture.paste.notation import Run

_CANDIDATES = 3
"""Layouts of each kind to try. This bounds the work, and the chance of a lucky CRC."""


class Layout(Protocol):
    def select(self, runs: list[Run]) -> list[Run]:
        """The data among the runs of one line, of which there is at least one."""


@dataclass(frozen=True)
class Longest:
    """The longest run that is no part of a sentence, or the longest with one of `labels`."""

    labels: frozenset[str] | None = None

    def select(self, runs: list[Run]) -> list[Run]:
        if self.labels is None:
            runs = [run for run in runs if not run.in_prose]
        else:
            runs = [run for run in runs if run.label in self.labels]
        return [max(runs, key=_weight)] if len(runs) > 1 else runs


def _weight(run: Run) -> tuple[bool, bool, int, int]:
    digits = run.digits
    may_be_offset = run.index == 0 and len(run.words) == 1
    return "55ff" in digits, not may_be_offset, len(digits), run.index


@dataclass(frozen=True)
class Column:
    """The number with this index, which counts from the right if it is negative."""

    index: int
    alone: bool
    """If not, with the rest of its run."""

    def select(self, runs: list[Run]) -> list[Run]:
        index = self.index if self.index >= 0 else self.index + _count(runs)
        for run in runs:
            if 0 <= (at := index - run.index) < len(run.words):
                words = run.words[at : at + 1 if self.alone else None]
                return [Run(run.line, words, index, run.label, run.in_prose)]
        return []


@dataclass(frozen=True)
class Aligned:
    """The run that starts so many characters into its line."""

    indent: int

    def select(self, runs: list[Run]) -> list[Run]:
        return [run for run in runs if run.words[0].start == self.indent]


@dataclass(frozen=True)
class Everything:
    def select(self, runs: list[Run]) -> list[Run]:
        return runs


def layouts(rows: list[list[Run]]) -> Iterator[Layout]:
    """The layouts that fit the positions of the preambles in these rows, the simplest first."""
    yield Longest()
    starts: Counter[int] = Counter()
    indents: Counter[int] = Counter()
    first: Counter[int] = Counter()
    second: Counter[int] = Counter()
    labels: dict[bool, set[str]] = {True: set(), False: set()}
    for runs in rows:
        for run in runs:
            for index, word in enumerate(run.words, run.index):
                if word.digits in ("55", "ff"):
                    column = first if word.digits == "55" else second
                    column.update((index, index - _count(runs)))
            digits = run.digits
            if (is_whole := "55ff" in digits) or digits.endswith("55"):
                labels[is_whole].add(run.label)
                indents[run.words[0].start] += 1
                starts.update(range(run.index, run.index + min(len(run.words), _CANDIDATES)))
    if starts:
        yield Longest(frozenset(labels[True] or labels[False]))
        yield Aligned(indents.most_common(1)[0][0])
    yield from (Column(index, alone=False) for index, _ in starts.most_common(_CANDIDATES))
    yield from (Column(index, alone=True) for index, _ in (first & second).most_common(_CANDIDATES))
    if starts or first:
        yield Everything()


def _count(runs: list[Run]) -> int:
    return runs[-1].index + len(runs[-1].words)
