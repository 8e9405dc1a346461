"""What passes between the MAC task and its client, in one process or between two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from aiolobac.link.transport import PortRequest
from aiolobac.mstp.service import Event
from aiolobac.mstp.station import StationConfig
from aiolobac.mstp.statistics import RingStatistics


@dataclass(frozen=True, slots=True, kw_only=True)
class MacConfig:
    request: PortRequest
    station: StationConfig
    reconnect: bool
    seed: int


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The MAC's counters since it started."""

    ring: RingStatistics
    drops: Mapping[str, int]


@dataclass(frozen=True, slots=True)
class Failed:
    """The MAC has stopped for good."""

    error: Exception


Report: TypeAlias = Event | Failed
