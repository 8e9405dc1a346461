"""Reports hosts that register or leave as link events, at a limited rate."""

from dataclasses import dataclass, replace
from ipaddress import IPv6Address

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.clock import ExpiringMap, Timer
from aiolobac.ipv6.interface import Interface

STATION_BURST, QUIET_PERIOD = 6, 60.0
"""This many changes of a station are reported at once. After that, only its latest per period."""
MAX_STATIONS = 256
"""Also the burst for all stations together, so that a whole trunk can start at once."""
FORGET_AFTER = STATION_BURST * QUIET_PERIOD


@dataclass(slots=True)
class _StationEvents:
    limit: TokenBucket
    unreported: int = 0
    latest: LinkEvent | None = None


class HostEventReporter:
    def __init__(self, interface: Interface) -> None:
        self._interface, clock = interface, interface.clock
        self._stations = ExpiringMap[bytes, _StationEvents](clock, MAX_STATIONS)
        self._limit = TokenBucket(MAX_STATIONS, per_second=1 / 10)
        self._timer = Timer(clock, self._report_delayed)

    def report(self, kind: LinkEventKind, station: bytes, address: bytes, what: str) -> None:
        events = self._stations.get(station) or _StationEvents(
            TokenBucket(STATION_BURST, 1 / QUIET_PERIOD)
        )
        self._stations.put(station, events, FORGET_AFTER)
        macs = tuple(station) if len(station) == 1 else ()
        name = station[0] if len(station) == 1 else station.hex(":")
        events.latest = LinkEvent(kind, f"station {name} {what}", macs, (IPv6Address(address),))
        events.unreported += 1
        self._report_latest(events)

    def _report_latest(self, events: _StationEvents) -> None:
        if events.latest is None:
            return
        now = self._interface.clock.now
        if not (events.limit.take(now) and self._limit.take(now)):
            if not self._timer.running:
                self._timer.start(QUIET_PERIOD)
            return
        more = (
            f" (and {events.unreported - 1} more changes before that)"
            if events.unreported > 1
            else ""
        )
        self._interface.events.append(replace(events.latest, message=events.latest.message + more))
        events.latest, events.unreported = None, 0

    def _report_delayed(self) -> None:
        for _, events in self._stations.items():
            self._report_latest(events)
