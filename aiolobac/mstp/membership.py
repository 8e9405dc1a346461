"""Notices when other stations join or leave the ring."""

from collections.abc import Iterator, Mapping, Set
from math import inf

from aiolobac.base.events import LinkEvent, LinkEventKind

T_CHECK = 1.0
BURST, T_REPORT = 6, 30.0
"""On a trunk that flaps, changes are told this often, after so many that were told at once."""


class Membership:
    """A change counts when two checks agree, because noise can hide a station or invent one."""

    def __init__(self) -> None:
        self.due = -inf
        """When to call `check` again."""
        self._since: float | None = None
        self._previous: set[int] | None = None
        self._members: set[int] | None = None
        self._quiet_until = -inf

    def interrupt(self) -> None:
        """We are out of the ring, so a station that we do not hear may still be in it."""
        self._since = self._previous = None

    def is_exactly(self, stations: Set[int]) -> bool:
        return self._members == stations == self._previous

    def check(self, last_heard: Mapping[int, float], now: float) -> Iterator[LinkEvent]:
        """Call this with the token in hand, when every member has had its turn."""
        since, self._since, self.due = self._since, now, now + T_CHECK
        if since is None:
            return
        present = {station for station, heard in last_heard.items() if heard > since}
        previous, self._previous = self._previous, present
        if self._members is None:
            self._members = present  # those that were here before us are no news
        if previous is None or now < self._quiet_until - (BURST - 1) * T_REPORT:
            return
        joined, left = (present & previous) - self._members, self._members - present - previous
        if joined or left:
            self._members = (self._members | joined) - left
            self._quiet_until = max(self._quiet_until, now) + T_REPORT
        if joined:
            yield LinkEvent(LinkEventKind.STATION_JOINED, f"{_named(joined)} joined the ring")
        if left:
            yield LinkEvent(LinkEventKind.STATION_LEFT, f"{_named(left)} left the ring")


def _named(stations: set[int]) -> str:
    return f"station{'s' * (len(stations) > 1)} {', '.join(map(str, sorted(stations)))}"
