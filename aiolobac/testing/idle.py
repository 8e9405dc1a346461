"""Decides when a bus may skip the rotations of its token."""

from collections.abc import Callable, Sequence

from aiolobac.mstp.frames import HEADER_SIZE, FrameType
from aiolobac.mstp.station import Station


def is_token(octets: bytes) -> bool:
    return len(octets) == HEADER_SIZE and octets[2] == FrameType.TOKEN


class IdleDetector:
    """A ring is idle once the token has visited every station in order, and all are idle."""

    def __init__(self, list_stations: Callable[[], Sequence[Station]]) -> None:
        """`list_stations` returns none while something on the bus rules skipping out."""
        self._list_stations = list_stations
        self._stations: dict[int, Station] = {}
        self._others: dict[int, set[int]] = {}
        self._successors: dict[int, int] = {}
        self._passes = 0
        """How many tokens in a row went from a station to its successor."""
        self._holder: int | None = None
        self._last_busy = 0

    def start_over(self) -> None:
        self._passes, self._holder = 0, None

    def _learn_stations(self) -> None:
        stations = self._list_stations()
        self._stations = {station.mac: station for station in stations}
        self._others = {mac: self._stations.keys() - {mac} for mac in self._stations}
        order = sorted(station.mac for station in stations)
        self._successors = dict(zip(order, order[1:] + order[:1], strict=True))
        if len(self._stations) < len(stations):  # two have one address, so no token is in order
            self._successors.clear()

    def is_idle_after(self, octets: bytes) -> bool:
        """Take note of a write that every station has now heard."""
        if not is_token(octets):
            return False
        destination, source = octets[3], octets[4]
        if not self._passes:
            self._learn_stations()
        if self._successors.get(source) != destination or self._holder not in (None, source):
            self.start_over()
            return False
        self._passes, self._holder = self._passes + 1, destination
        if self._passes <= len(self._stations):
            return False
        # The station that was busy last time is the likeliest to be so now.
        for mac in (self._last_busy, *self._stations):
            station = self._stations.get(mac)
            if station and not station.is_idle(self._others[mac]):
                self._last_busy = mac
                return False
        return True
