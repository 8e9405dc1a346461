"""What the stack tells its caller."""

from dataclasses import dataclass
from typing import TypeAlias

from aiolobac.base.events import LinkEvent
from aiolobac.ipv6.ports import Binding
from aiolobac.ipv6.wire.icmp import Echo


@dataclass(slots=True)
class DatagramReceived:
    binding: Binding
    data: bytes
    source: bytes
    source_port: int
    destination: bytes
    hop_limit: int
    received_at: float = 0.0
    """Set by the stack's owner, who knows how long the packet may have waited to be read."""


@dataclass(frozen=True, slots=True)
class DatagramFailed:
    """A datagram that left `binding` did not arrive."""

    binding: Binding
    errno: int
    destination: bytes
    destination_port: int


@dataclass(frozen=True, slots=True)
class EchoReceived:
    echo: Echo
    source: bytes
    hop_limit: int


@dataclass(frozen=True, slots=True)
class EchoFailed:
    echo: Echo
    errno: int


@dataclass(frozen=True, slots=True)
class AddressesChanged:
    """Our addresses or routers have changed, or a router's registry has."""


@dataclass(frozen=True, slots=True)
class UplinkPacket:
    """A router's packet for the world beyond the link."""

    packet: bytes


@dataclass(frozen=True, slots=True)
class Notice:
    """A line for the log."""

    message: str
    warning: bool


Event: TypeAlias = (
    DatagramReceived
    | DatagramFailed
    | EchoReceived
    | EchoFailed
    | AddressesChanged
    | UplinkPacket
    | Notice
    | LinkEvent
)
