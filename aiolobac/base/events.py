"""What a node tells its operator: events, and problems."""

from dataclasses import dataclass, field
from enum import StrEnum
from ipaddress import IPv6Address


class LinkEventKind(StrEnum):
    JOINED = "joined"
    TOKEN_LOST = "token_lost"
    SOLE_MASTER = "sole_master"
    PORT_LOST = "port_lost"
    PORT_RESTORED = "port_restored"
    WORKER_RESTARTED = "worker_restarted"
    ADDRESS_CONFLICT = "address_conflict"
    TRANSMIT_FAULT = "transmit_fault"
    NO_VALID_FRAMES = "no_valid_frames"
    NEVER_POLLED = "never_polled"
    MAX_MASTER_TOO_LOW = "max_master_too_low"
    ADDRESS_STALLS_RING = "address_stalls_ring"
    STATION_JOINED = "station_joined"
    STATION_LEFT = "station_left"
    HOST_REGISTERED = "host_registered"
    HOST_EXPIRED = "host_expired"


@dataclass(frozen=True, slots=True)
class LinkEvent:
    """A change in the state of the link, or a diagnosis of it."""

    kind: LinkEventKind
    message: str
    """One line for a person. Programs should go by `kind`."""
    stations: tuple[int, ...] = field(default=(), compare=False)
    """The MS/TP addresses of the stations that it is about."""
    addresses: tuple[IPv6Address, ...] = field(default=(), compare=False)
    """The IPv6 addresses that it is about."""

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True, slots=True)
class Problem:
    """Something that does not work now."""

    part: str
    """Which part of the node has the problem, such as `ring`, `port`, `capture` or `tun`."""
    message: str
    """One line for a person."""

    def __str__(self) -> str:
        return f"{self.part}: {self.message}"
