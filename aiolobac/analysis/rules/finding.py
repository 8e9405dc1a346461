"""A finding, and the wording that the rules share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from aiolobac.analysis.station import Station
from aiolobac.analysis.timing import Period

PATTERN = 3
"""How often a thing must happen before it is blamed on a station."""


@dataclass(frozen=True, slots=True)
class Finding:
    kind: str
    severity: Literal["fault", "advice"]
    seen: str
    cure: str
    stations: tuple[int, ...] = ()
    """The stations at fault."""
    affected: tuple[int, ...] = ()
    """Stations that it concerns through no fault of their own."""
    effects: tuple["Finding", ...] = ()
    """The other findings that this one explains."""
    period: Period | None = None

    @property
    def about(self) -> tuple[int, ...]:
        return tuple(sorted({*self.stations, *self.affected}))

    @property
    def message(self) -> str:
        return f"{self.seen} {self.cure}"


def fault_of(kind: str, stations: Sequence[Station], fault: str, cure: str) -> Iterator[Finding]:
    """One finding for all the stations, if any, that have the same fault."""
    if macs := tuple(station.mac for station in stations):
        yield Finding(kind, "fault", f"{name_stations(macs).capitalize()} {fault}", cure, macs)


def standing_out(
    everyone: Sequence[Station], failures: Callable[[Station], int], tries: Callable[[Station], int]
) -> list[Station]:
    """The stations that fail far more often than the others. Noise would hit all alike."""
    all_failures, all_tries = sum(map(failures, everyone)), sum(map(tries, everyone))
    found = []
    for station in everyone:
        failed, tried = failures(station), tries(station)
        expected = tried * (all_failures - failed) / max(all_tries - tried, 1)
        is_clear = 2 * failed >= tried or failed == all_failures
        if failed >= 4 * expected + (PATTERN if is_clear else 3 * PATTERN):
            found.append(station)
    return found


def name_stations(macs: Sequence[int]) -> str:
    return f"station{'s' * (len(macs) > 1)} {format_addresses(macs)}"


def format_addresses(addresses: Iterable[int]) -> str:
    """Sorted addresses as `1, 4-9, 12`."""
    runs = groupby(enumerate(addresses), lambda pair: pair[1] - pair[0])
    spans = [[mac for _, mac in run] for _, run in runs]
    return ", ".join(f"{span[0]}-{span[-1]}" if span[2:] else str(span)[1:-1] for span in spans)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
