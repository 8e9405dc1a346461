"""How the layers report input that they discard."""

from collections import Counter
from typing import TypeAlias

DropCounter: TypeAlias = Counter[str]
"""Drops by reason. Reasons are literals in the source, never wire data, which bounds it."""


class Dropped(Exception):
    """Input from the wire is unusable. The layer that catches this counts `reason`.

    A reason is in snake case and starts with its layer, as in `iphc_truncated`.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason
