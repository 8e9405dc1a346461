"""The mark of a medium that exists only inside this process."""

from abc import abstractmethod
from collections.abc import Callable
from random import Random
from typing import Protocol

from aiolobac.link.clock import MacClock
from aiolobac.link.transport import Connector


class Simulation(Connector):
    """A simulated medium. Its nodes store nothing, and draw their randomness from its seed."""

    @abstractmethod
    def new_random(self) -> Random:
        """A generator for one more node. The same seed gives the same sequence of them."""


class HasAddress(Protocol):
    @property
    def mac(self) -> int: ...


class SimulatedSegment(Simulation):
    """A simulated MS/TP segment, which also keeps the time for its stations."""

    baud: int
    """The rate of nodes that name none."""

    @abstractmethod
    def new_clock(self, owner: HasAddress, ring: Callable[[], None]) -> MacClock:
        """The clock for a MAC that is about to connect as the protocol `owner`."""
