"""What passes between the MAC task and its client, in one process or between two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from aiolobac.base.queue import Entry, Outcome, Settled
from aiolobac.link.transport import PortRequest
from aiolobac.mstp.service import DataIndication, DataRequest, Event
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


def flatten(message: Any) -> Any:
    """The busiest messages as plain tuples, since pickle is slow to find a class."""
    if type(message) is Entry:
        return "entry", message.number, message.flow, [*map(tuple, message.parts)], *message[3:]
    if type(message) is DataIndication:
        head = message.frame_type, message.destination, message.source, message.data
        return "data", *head, message.request_id, message.received_at
    if type(message) is Settled:
        return "settled", message.number, message.outcome.value, *message[2:]
    return message


def restore(flat: Any) -> Any:
    if type(flat) is not tuple:
        return flat
    if flat[0] == "entry":
        return Entry(flat[1], flat[2], tuple(map(DataRequest._make, flat[3])), *flat[4:])
    if flat[0] == "data":
        return DataIndication(*flat[1:])
    return Settled(flat[1], Outcome(flat[2]), *flat[3:])
