"""Recognises frames that arrive again, whether resent or flooded."""

from collections.abc import Hashable

MEMORY = 128
"""Half of the sequence numbers, so that each is forgotten before it comes round again."""


class DuplicateFilter:
    def __init__(self, lifetime: float) -> None:
        self._lifetime = lifetime
        self._expiries: dict[Hashable, float] = {}  # Oldest first.

    def repeats(self, key: Hashable, now: float) -> bool:
        """Whether `key` was seen lately. If not, it now has been."""
        if self._expiries.get(key, now) > now:
            return True
        self._expiries.pop(key, None)
        self._expiries[key] = now + self._lifetime
        if len(self._expiries) > MEMORY:
            del self._expiries[next(iter(self._expiries))]
        return False
