"""The mark of a medium that exists only inside this process."""

from abc import abstractmethod
from random import Random

from aiolobac.link.transport import Connector


class Simulation(Connector):
    """A simulated medium. Its nodes store nothing, and draw their randomness from its seed."""

    @abstractmethod
    def new_random(self) -> Random:
        """A generator for one more node. The same seed gives the same sequence of them."""
