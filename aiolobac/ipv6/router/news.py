"""Tells the operator of hosts that come and go, and never in a flood."""

from dataclasses import dataclass, replace

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.ipv6.clock import ExpiringMap, RateLimit, Timer
from aiolobac.ipv6.interface import Interface

STATION_BURST, QUIET_PERIOD = 6, 60.0
"""So many changes of one station are told at once. Then its latest is, once in each period."""
MAX_STATIONS = 256
"""Also the burst for all together, so that a whole trunk can start."""
MEMORY = STATION_BURST * QUIET_PERIOD


@dataclass(slots=True)
class _Story:
    limit: RateLimit
    untold: int = 0
    latest: LinkEvent | None = None


class HostNews:
    def __init__(self, interface: Interface) -> None:
        self._interface, clock = interface, interface.clock
        self._stories = ExpiringMap[bytes, _Story](clock, MAX_STATIONS)
        self._limit = RateLimit(clock, MAX_STATIONS, per_second=1 / 10)
        self._timer = Timer(clock, self._catch_up)

    def tell(self, kind: LinkEventKind, station: bytes, what: str) -> None:
        story = self._stories.get(station) or _Story(
            RateLimit(self._interface.clock, STATION_BURST, 1 / QUIET_PERIOD)
        )
        self._stories.put(station, story, MEMORY)
        name = station[0] if len(station) == 1 else station.hex(":")
        story.latest = LinkEvent(kind, f"station {name} {what}")
        story.untold += 1
        self._try(story)

    def _try(self, story: _Story) -> None:
        if story.latest is None:
            return
        if not (story.limit.allow() and self._limit.allow()):
            if not self._timer.running:
                self._timer.start(QUIET_PERIOD)
            return
        more = f" (and {story.untold - 1} more changes before that)" if story.untold > 1 else ""
        self._interface.events.append(replace(story.latest, message=story.latest.message + more))
        story.latest, story.untold = None, 0

    def _catch_up(self) -> None:
        for _, story in self._stories.items():
            self._try(story)
