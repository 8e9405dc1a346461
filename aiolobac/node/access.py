"""What the adapters and the border router may do with a node, beyond what any program may."""

from random import Random

from aiolobac.base.drops import DropCounter
from aiolobac.node.node import Node


class NodeAccess:
    def __init__(self, node: Node) -> None:
        self._driver = node._driver
        self.drops: DropCounter = self._driver.stack.interface.drops
        """What is counted here appears in `Node.statistics`."""

    def new_random(self) -> Random:
        """Drawn from the node's own generator, so that a simulation's seed decides the run."""
        return Random(self._driver.stack.interface.rng.getrandbits(64))
