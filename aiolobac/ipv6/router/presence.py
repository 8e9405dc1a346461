"""Which stations can be reached, on a link whose masters pass a token (RFC 8163 section 2)."""

from math import inf

from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface

FIRST_SLAVE_ONLY = 128
RECHECK_DELAY = 2.0
"""The link's list of masters can lag behind a newcomer's first packet."""
MIN_SETTLING_TIME = 5.0
"""After we have joined, the others may need this long to find their places."""


class Presence:
    """Only a known master can be missing. A station that never held the token may be a slave."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._senders: set[int] = set()
        self._masters: set[int] = set()
        self._recheck_timer = Timer(interface.clock, self._recheck)
        self._joined_at = inf

    def link_up(self) -> None:
        self._joined_at = self._interface.clock.now

    def heard(self, station: bytes) -> None:
        """Note that this station has sent us a packet."""
        if len(station) != 1:
            return
        self._senders.add(station[0])
        if station[0] in self._interface.link.stations:
            self._masters.add(station[0])
        else:
            self._masters.discard(station[0])
            if not self._recheck_timer.running:
                self._recheck_timer.start(RECHECK_DELAY)

    def has_left(self, station: bytes) -> bool:
        return len(station) == 1 and station[0] in self._masters and self._is_missing(station[0])

    def is_vacant(self, station: bytes) -> bool:
        """True for a master's address that is not in the ring and has never sent us a packet."""
        mac = station[0]
        return mac < FIRST_SLAVE_ONLY and mac not in self._senders and self._is_missing(mac)

    def _is_missing(self, mac: int) -> bool:
        link = self._interface.link
        settled_at = self._joined_at + max(MIN_SETTLING_TIME, link.round_trip)
        return mac not in link.stations and link.joined and self._interface.clock.now >= settled_at

    def _recheck(self) -> None:
        self._masters.update(self._interface.link.stations)
