"""The kinds of next hop. `host/routes.py` and `router/registry.py` choose one for a packet."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias


@dataclass(frozen=True, slots=True)
class ToStation:
    """Straight to a link address."""

    link_address: bytes


@dataclass(frozen=True, slots=True)
class ToNeighbor:
    """Through the neighbour cache, which resolves the address and watches that it answers."""

    address: bytes


@dataclass(frozen=True, slots=True)
class ToUplink:
    """Out of a router, to the world beyond the link."""


@dataclass(frozen=True, slots=True)
class ToSelf:
    """Back to one of our own sockets."""


NextHop: TypeAlias = ToStation | ToNeighbor | ToUplink | ToSelf


class Routes(Protocol):
    def next_hop(self, source: bytes, destination: bytes) -> NextHop:
        """The way to another node's unicast address. Raises `OSError` if there is none."""
