"""Notices when other stations join or leave the ring."""

from collections.abc import Iterator, Mapping, Set
from math import inf

from aiolobac.base.events import LinkEvent, LinkEventKind

T_CHECK = 1.0


class Membership:
    """A change counts when two checks agree, because noise can hide a station or invent one."""

    def __init__(self) -> None:
        self.due = -inf
        """When to call `check` again."""
        self._since: float | None = None
        self._previous: set[int] | None = None
        self._members: set[int] | None = None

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
        if previous is not None:
            members = self._members
            yield from self._change((present & previous) - members, members - present - previous)

    def all_left(self) -> Iterator[LinkEvent]:
        """We have polled every address, and nobody has answered."""
        self.interrupt()
        return self._change(set(), self._members or set())

    def _change(self, joined: set[int], left: set[int]) -> Iterator[LinkEvent]:
        if self._members is not None:
            self._members = (self._members | joined) - left
        if joined:
            yield _event(LinkEventKind.STATION_JOINED, joined, "joined")
        if left:
            yield _event(LinkEventKind.STATION_LEFT, left, "left")


def _event(kind: LinkEventKind, stations: set[int], verb: str) -> LinkEvent:
    ordered = tuple(sorted(stations))
    names = f"station{'s' * (len(ordered) > 1)} {', '.join(map(str, ordered))}"
    return LinkEvent(kind, f"{names} {verb} the ring", ordered)
