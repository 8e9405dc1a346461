"""Limits the share of a trunk that broadcasts from other networks take, with their answers."""

from collections.abc import Hashable
from typing import Any

from aiolobac.base.token_bucket import TokenBucket

SHARE = 0.05
"""Of the wire, for one host. All hosts together get twice that, so one cannot shut out the rest."""
BURST = 2048
"""Octets that one host may use at once: some forty Who-Is, or two searches of a full trunk."""
OVERHEAD = 32
"""What a broadcast costs beyond its own octets: its framing, and a turn of the token."""
REPEATS, REPEAT_PERIOD = 3, 1.0
"""Copies of one message that may pass in so many seconds."""
MAX_REMEMBERED = 256
"""Hosts, and messages."""


class BroadcastBudget:
    def __init__(self, octets_per_second: float) -> None:
        self._rate = SHARE * octets_per_second
        self._all = TokenBucket(2 * BURST, 2 * self._rate)
        self._hosts: dict[Hashable, TokenBucket] = {}  # the latest last
        self._copies: dict[Hashable, tuple[float, int]] = {}  # since when, and how many

    def is_repeat(self, content: Hashable, now: float) -> bool:
        """Count a copy of a message, and say whether it is one too many."""
        since, count = self._copies.pop(content, (now, 0))
        if now - since >= REPEAT_PERIOD:
            since, count = now, 0
        self._copies[content] = since, count + 1
        _trim(self._copies)
        return count >= REPEATS

    def admit(self, host: Hashable, octets: int, now: float) -> bool:
        if min(self._all.level(now), self._bucket(host).level(now)) <= 0:
            return False
        self.charge(host, octets + OVERHEAD, now)
        return True

    def charge(self, host: Hashable, octets: int, now: float) -> None:
        """Answers are charged after they were sent, so a host can be in debt."""
        self._all.charge(now, octets)
        self._bucket(host).charge(now, octets)

    def _bucket(self, host: Hashable) -> TokenBucket:
        bucket = self._hosts[host] = self._hosts.pop(host, TokenBucket(BURST, self._rate))
        _trim(self._hosts)
        return bucket


def _trim(table: dict[Hashable, Any]) -> None:
    if len(table) > MAX_REMEMBERED:
        del table[next(iter(table))]
