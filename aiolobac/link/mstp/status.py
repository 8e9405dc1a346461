"""Turns a link's events into entries in the node's list of problems, and lines in its log."""

import asyncio
import logging
from math import inf

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.link.health import Health

T_SLOW_JOIN = 60.0
"""Not having joined is logged as a warning after this many seconds."""
T_LONGEST_VISIT = 3600.0
"""A master that stays for longer than this is taken for a part of the trunk, and not a command."""

logger = logging.getLogger("aiolobac.link")

_RING_FAULTS = {
    LinkEventKind.TOKEN_LOST,
    LinkEventKind.NO_VALID_FRAMES,
    LinkEventKind.TRANSMIT_FAULT,
    LinkEventKind.NEVER_POLLED,
}
_ADVICE = {LinkEventKind.MAX_MASTER_TOO_LOW, LinkEventKind.ADDRESS_STALLS_RING}
_CUT_OFF = "the other masters no longer answer: the cable may be cut, or their power may be off"


class RingStatus:
    """The parts `port`, `worker` and `ring` of an MS/TP node."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._port, self.worker, self._ring = map(health.add_part, ("port", "worker", "ring"))
        self._ring.fail("this node has not joined the ring yet", log=False)
        self._timer = asyncio.get_running_loop().call_later(T_SLOW_JOIN, self._warn_if_not_joined)
        self._had_company = self._left_alone = self._expects_company = False
        self._company_since = inf

    @property
    def in_ring(self) -> bool:
        """A station that is cut off still has turns, and slaves may hear it."""
        return self._ring.problem is None or self._ring.problem.message == _CUT_OFF

    def event(self, event: LinkEvent) -> None:
        kind = event.kind
        if kind in (LinkEventKind.JOINED, LinkEventKind.SOLE_MASTER):
            self._joined(event)
        elif kind in _RING_FAULTS:
            self._ring.fail(event.message)
        elif kind in (LinkEventKind.PORT_LOST, LinkEventKind.WORKER_RESTARTED):
            self._ring.fail("this node has left the ring")
            (self._port if kind is LinkEventKind.PORT_LOST else self.worker).fail(event.message)
        elif kind is LinkEventKind.PORT_RESTORED:
            self._port.recover(event.message)
        else:
            level = logging.WARNING if kind in _ADVICE else logging.INFO
            self._log(level, event, (event.stations, level))
        # Commands leave one at a time. Masters that all vanish together were no commands.
        if kind is LinkEventKind.STATION_LEFT and self._left_alone and len(event.stations) > 1:
            self._expects_company = True
            self._ring.fail(_CUT_OFF)

    def worker_started(self) -> None:
        """A new worker process has opened the port."""
        self.worker.recover("a new worker process runs")
        self._port.recover("the port is back")

    def close(self) -> None:
        self._timer.cancel()

    def _joined(self, event: LinkEvent) -> None:
        alone = event.kind is LinkEventKind.SOLE_MASTER
        # Some station has to be the first on the bus. Being left alone later deserves a warning.
        was_left_alone, self._left_alone = self._left_alone, alone and self._had_company
        self._had_company |= not alone
        now = asyncio.get_running_loop().time()
        self._expects_company |= now - self._company_since > T_LONGEST_VISIT
        self._company_since = inf if alone else min(self._company_since, now)
        if alone and self._expects_company:
            self._ring.fail(_CUT_OFF)
            return
        if self._ring.recover(event.message):
            return
        if was_left_alone or self._left_alone:
            self._log(logging.WARNING, event, self._ring, good=not alone)
        else:
            self._log(logging.INFO, event, "joined")

    def _warn_if_not_joined(self) -> None:
        if self._ring.problem is not None:
            self._ring.fail(self._ring.problem.message)

    def _log(self, level: int, event: LinkEvent, topic: object, *, good: bool = False) -> None:
        line = f"{self._health.name}: {event.message}"
        self._health.log.write(logger, level, line, topic, good=good)
