"""The one list of what does not work in a node. Each part of the node keeps its own entry."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Self

from aiolobac.base.errors import ClosedError
from aiolobac.base.events import Problem
from aiolobac.link.log import ThrottledLog
from aiolobac.link.waiting import Signal

logger = logging.getLogger("aiolobac.health")


class Figure(NamedTuple):
    """One number for `status` and the metrics."""

    name: str
    """In Prometheus's style. A counter's name ends in `_total`, and the rest are gauges."""
    help: str
    value: float
    labels: Mapping[str, str] = {}
    """Their values must come from a small set, and never from the wire."""


class Health:
    """All parts of one node."""

    def __init__(self) -> None:
        self.name = ""
        """The node's port, with which each line in the log begins."""
        self.changed = Signal()
        """Notified when `problems` changes."""
        self.log = ThrottledLog()
        self._parts: list[Part] = []

    def add_part(self, name: str, figures: Callable[[], Iterable[Figure]] | None = None) -> "Part":
        """Add a part, which works until it says otherwise. `name` is a word such as `tun`."""
        self._parts.append(part := Part(self, name, figures or tuple))
        return part

    def end(self, cause: Exception) -> None:
        """The node has ended, so that is its only problem from now on."""
        self.log.flush()
        self._parts.clear()
        self.add_part("node").fail(str(cause), log=not isinstance(cause, ClosedError))

    @property
    def problems(self) -> list[Problem]:
        return [part.problem for part in self._parts if part.problem is not None]

    def figures(self) -> dict[str, list[Figure]]:
        """By the part's name. Where two parts have the same name, their figures are added up."""
        totals: dict[str, dict[object, Figure]] = {}
        for part in self._parts:
            for figure in part.figures():
                known = totals.setdefault(part.name, {})
                key = figure.name, *figure.labels.items()
                earlier = known[key].value if key in known else 0
                known[key] = figure._replace(value=earlier + figure.value)
        return {name: list(known.values()) for name, known in totals.items()}

    @property
    def part_names(self) -> list[str]:
        return list(dict.fromkeys(part.name for part in self._parts))


class Part:
    """Something that can fail while the node runs on, such as the TUN device or the capture."""

    def __init__(self, health: Health, name: str, figures: Callable[[], Iterable[Figure]]) -> None:
        self._health, self.name, self.figures = health, name, figures
        self.problem: Problem | None = None
        self._warned = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def fail(self, message: str, *, log: bool = True, cause: Exception | None = None) -> None:
        """Say that the part does not work, and why. Saying the same again does nothing.

        `log=False` is for a state that is normal for a while, such as starting up.
        """
        if self not in self._health._parts:
            return
        problem = Problem(self.name, message)
        if log and (problem != self.problem or not self._warned):
            self._warned = True
            self._health.log.write(logger, logging.WARNING, self._line(message), self, cause=cause)
        self._set(problem)

    def recover(self, message: str = "works again") -> bool:
        """Say that the part works. This is logged if its failure was, and then returns True."""
        warned, self._warned = self._warned, False
        if warned:
            # A warning, so that whoever saw the failure sees its end too.
            self._health.log.write(logger, logging.WARNING, self._line(message), self, good=True)
        self._set(None)
        return warned

    def crashed(self, error: Exception) -> None:
        """`fail`, for an exception. As a `TaskScope`'s `on_error`, it suits a vital task."""
        self.fail(f"stopped by {error!r}", cause=error)

    def log_error(self, error: Exception) -> None:
        """Log an exception that cost only one message or one client. The part still works."""
        line = self._line("unexpected error")
        self._health.log.write(logger, logging.ERROR, line, (self, type(error)), cause=error)

    def close(self) -> None:
        """Remove the part, with its problem and its figures."""
        if self in self._health._parts:
            self._health._parts.remove(self)
            self._health.changed.notify()

    def _set(self, problem: Problem | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self._health.changed.notify()

    def _line(self, message: str) -> str:
        return ": ".join(filter(None, (self._health.name, self.name, message)))
