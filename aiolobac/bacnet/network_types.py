"""The types of the network layer (Clause 6): its messages, ports and routes, and its actions."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from aiolobac.base.drops import Dropped
from aiolobac.mstp.npdu import MALFORMED, Npdu


class MessageType(IntEnum):
    """Clause 6.2.4. The others are for network security, which was withdrawn, and for vendors."""

    WHO_IS_ROUTER = 0x00
    I_AM_ROUTER = 0x01
    I_COULD_BE_ROUTER = 0x02
    REJECT = 0x03
    ROUTER_BUSY = 0x04
    ROUTER_AVAILABLE = 0x05
    INITIALIZE_ROUTING_TABLE = 0x06
    INITIALIZE_ROUTING_TABLE_ACK = 0x07
    ESTABLISH_CONNECTION = 0x08
    DISCONNECT_CONNECTION = 0x09
    WHAT_IS_NETWORK_NUMBER = 0x12
    NETWORK_NUMBER_IS = 0x13


class RejectReason(IntEnum):
    """Clause 6.4.4."""

    OTHER = 0
    NO_ROUTE = 1
    BUSY = 2
    UNKNOWN_TYPE = 3
    TOO_LONG = 4
    SECURITY = 5
    BAD_ADDRESS = 6


_DROP_REASONS = {
    RejectReason.NO_ROUTE: "bacnet_no_route",
    RejectReason.BUSY: "bacnet_router_busy",
    RejectReason.UNKNOWN_TYPE: MALFORMED,
    RejectReason.TOO_LONG: "bacnet_too_long",
    RejectReason.BAD_ADDRESS: "bacnet_bad_address",
}


class Undeliverable(Dropped):
    """A message cannot go where it is addressed."""

    def __init__(self, reject_reason: RejectReason) -> None:
        super().__init__(_DROP_REASONS[reject_reason])
        self.reject_reason = reject_reason


@dataclass(slots=True, eq=False)
class Port:
    network: int | None
    address: bytes
    """Ours on this link, or empty if it is not known. Other stations' have the same length."""
    max_npdu: int
    port_id: int
    """Its number in the routing table, which is also that of its Network Port object."""
    is_learned: bool = False
    """Whether a router told us the network's number, so that another may change it."""


class Route(NamedTuple):
    port: Port
    router: bytes


class Arrival(NamedTuple):
    time: float
    """The earliest time at which the message can have reached this host."""
    host: Hashable
    """The machine that sent it. Machines take turns on a trunk."""


class Incoming(NamedTuple):
    port: Port
    station: bytes
    npdu: Npdu
    in_link_broadcast: bool
    arrival: Arrival


class Send(NamedTuple):
    port: Port
    station: bytes
    """Empty for every station."""
    npdu: Npdu
    forwards: Incoming | None = None
    """The message that this passes on, if it is not our own."""


class Deliver(NamedTuple):
    """An APDU for our own device. Its answer is to come from the address of `asked_at`."""

    incoming: Incoming
    asked_at: Port


class Search(NamedTuple):
    """Send these questions. If no `Found` follows in time, call `end_search`."""

    network: int
    questions: list[Send]


class Found(NamedTuple):
    network: int


class Rejected(NamedTuple):
    """A router has refused a message of our own device."""

    network: int
    reason: int


class Conflict(NamedTuple):
    """Another router disagrees about one of our network numbers."""

    incoming: Incoming
    claim: str


Action: TypeAlias = Send | Deliver | Search | Found | Rejected | Conflict
