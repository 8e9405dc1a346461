"""Logs what a link has to say, without ever repeating itself in a flood."""

import asyncio
import logging
from collections import OrderedDict

from aiolobac.base.events import LinkEvent, LinkEventKind

QUIET_PERIOD = 60.0
MAX_TOPICS = 64

logger = logging.getLogger("aiolobac.link")

_OF_OTHERS = frozenset({LinkEventKind.STATION_JOINED, LinkEventKind.STATION_LEFT})
_ROUTINE = _OF_OTHERS | {LinkEventKind.JOINED, LinkEventKind.PORT_RESTORED}


class LinkLog:
    """One line a minute for each topic. The next line says how many were left out."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._topics: OrderedDict[object, tuple[float, int]] = OrderedDict()
        self._had_company = False

    def event(self, event: LinkEvent) -> None:
        # Some station has to be the first on the bus; being left alone is another matter.
        first = event.kind is LinkEventKind.SOLE_MASTER and not self._had_company
        self._had_company |= event.kind is LinkEventKind.JOINED
        level = logging.INFO if first or event.kind in _ROUTINE else logging.WARNING
        topic = event if event.kind in _OF_OTHERS else (event.kind, level)
        self._log(logger, topic, level, f"{self._name}: {event.message}")

    def record(self, logger_name: str, level: int, message: str) -> None:
        self._log(logging.getLogger(logger_name), message, level, message)

    def _log(self, destination: logging.Logger, topic: object, level: int, message: str) -> None:
        now = asyncio.get_running_loop().time()
        quiet_until, omitted = self._topics.get(topic, (now, 0))
        if now < quiet_until:
            self._topics[topic] = quiet_until, omitted + 1
            return
        self._topics[topic] = now + QUIET_PERIOD, 0
        if len(self._topics) > MAX_TOPICS:
            self._topics.popitem(last=False)
        suffix = f" (and {omitted} more like it since the last report)" if omitted else ""
        destination.log(level, "%s%s", message, suffix)
