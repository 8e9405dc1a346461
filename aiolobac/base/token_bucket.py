"""Limits how often something may happen."""

from math import inf


class TokenBucket:
    """Allows `burst` at once, and then `per_second`. It starts full."""

    def __init__(self, burst: float, per_second: float) -> None:
        self.burst, self.per_second = burst, per_second
        self._level, self._time = burst, -inf

    def level(self, now: float) -> float:
        """How much may be taken now. It is negative while there is a debt."""
        return min(self.burst, self._level + (now - self._time) * self.per_second)

    def take(self, now: float, amount: float = 1) -> bool:
        """Take `amount` if that much is there."""
        if enough := self.level(now) >= amount:
            self.charge(now, amount)
        return enough

    def charge(self, now: float, amount: float) -> None:
        """Take `amount` even if it is not there. The debt is at most half of `burst`."""
        self._level, self._time = max(-self.burst / 2, self.level(now) - amount), now
