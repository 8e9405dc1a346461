"""Plain tables and a progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.cells import cell_len
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from aiolobac_apps.shell.output import note, printable, rich_console, say

MAX_COLUMN = 40
"""A longer cell is printed whole, and pushes only its own row aside."""
MANY_STEPS = 100


def say_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """One line for each row, never wrapped or cut, so that `grep` finds it."""
    lines = [[printable(cell) for cell in row] for row in (heading, *rows)]
    widths = [
        max(size for size in map(cell_len, column) if size <= MAX_COLUMN)
        for column in zip(*lines, strict=True)
    ]
    for line in lines:
        cells = (c + " " * (width - cell_len(c)) for c, width in zip(line, widths, strict=True))
        say("  ".join(cells).rstrip(), "dim" if line is lines[0] else None)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Gives `advance(title, done, total)`. A log gets a line for each quarter of a long job."""
    if not sys.stderr.isatty():
        yield _note_quarters
        return
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=rich_console(stderr=True), transient=True) as bar:
        task = bar.add_task("", visible=False)

        def advance(title: str, done: int, total: int) -> None:
            if title != bar.tasks[0].description:
                bar.reset(task, description=title, total=total, visible=True)
            bar.update(task, completed=done)

        yield advance


def _note_quarters(title: str, done: int, total: int) -> None:
    if total >= MANY_STEPS and 4 * done // total != 4 * (done - 1) // total:
        note(f"{title}: {done}/{total}")
