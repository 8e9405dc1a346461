"""Follows each station's own tokens and polls, for its Max_Master and for signs of a duplicate."""

from aiolobac.analysis.station import Station
from aiolobac.analysis.timing import FrameTiming, Gap
from aiolobac.mstp.frames import Frame, FrameType

_SOONEST_RETRY = 0.017
"""Seconds. A device waits at least 20 ms before it sends a token again (Tusage_timeout)."""


class TokenUse:
    def __init__(self, timing: FrameTiming) -> None:
        self._timing = timing
        self.offered: set[int] = set()
        """Stations that were sent a token and have not passed it on. Normally there is one."""
        self._passed_at: dict[int, float] = {}
        """When each of the others passed its token."""
        self._passed_to: dict[int, int] = {}

    def forget(self) -> None:
        """A frame was missed, which may have been a token for any station."""
        self._passed_at.clear()

    def add(self, station: Station, frame: Frame, previous: Frame | None, gap: Gap | None) -> None:
        """Take a token or poll that `station` has sent."""
        if gap and (passed_at := self._passed_at.get(station.mac)) is not None:
            started_by = gap.time - gap.interval + gap.most + self._timing.batch_time
            if started_by - passed_at < _SOONEST_RETRY:
                station.second_uses += 1
                self._timing.note("duplicate_address", station.mac)
        if frame.frame_type == FrameType.POLL_FOR_MASTER:
            in_a_row = previous is not None and previous.frame_type == frame.frame_type
            in_a_row &= previous is not None and previous.source == station.mac
            self._add_poll(station, frame.destination, in_a_row=in_a_row)
            return
        self.offered.discard(station.mac)
        self.offered.add(frame.destination)
        self._passed_to[station.mac] = frame.destination
        self._passed_at.pop(frame.destination, None)
        if gap:
            self._passed_at[station.mac] = gap.time

    def _add_poll(self, station: Station, mac: int, *, in_a_row: bool) -> None:
        last = station.last_poll
        if last is not None:
            # A sweep that ends at station 0 shows its wrap only by starting again.
            restarts = station.successor == 0 and mac == station.mac + 1 and mac <= last
            station.has_wrapped |= mac == 0 or restarts
            if station.mac == 0 and station.successor is None:
                station.has_wrapped |= mac == 1
            # A sweep starts just above the station, just above its lost successor, or at 0.
            starts = 0, station.mac + 1, self._passed_to.get(station.mac, 0) + 1
            if in_a_row and mac <= last and mac not in starts:
                station.backward_polls += 1
                self._timing.note("duplicate_address", station.mac)
        station.last_poll = mac
        station.highest_poll = max(station.highest_poll, mac)
