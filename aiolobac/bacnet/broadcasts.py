"""How much of a trunk the broadcasts from other networks may take, with the answers to them."""

from collections.abc import Hashable

SHARE = 0.05
"""Of the wire, for one host. All hosts together get twice that, so one cannot shut out the rest."""
BURST = 2048
"""Octets that one host may use at once: some forty Who-Is, or two searches of a full trunk."""
TURN = 32
"""What a broadcast costs beyond its own octets: its framing, and a turn of the token."""
REPEATS, REPEAT_PERIOD = 3, 1.0
"""Copies of one message that may pass in so many seconds."""
MAX_REMEMBERED = 256


class _Bucket:
    def __init__(self, rate: float, size: float, now: float) -> None:
        self._rate, self._size = rate, size
        self._level, self._time = size, now

    def level(self, now: float) -> float:
        return min(self._size, self._level + (now - self._time) * self._rate)

    def take(self, octets: int, now: float) -> None:
        # Answers are charged after the fact, so there can be a debt.
        self._level, self._time = max(-self._size / 2, self.level(now) - octets), now


class BroadcastBudget:
    def __init__(self, octets_per_second: float, now: float) -> None:
        self._rate = SHARE * octets_per_second
        self._all = _Bucket(2 * self._rate, 2 * BURST, now)
        self._hosts: dict[Hashable, _Bucket] = {}  # the latest last
        self._copies: dict[Hashable, tuple[float, int]] = {}  # since when, and how many

    def is_repeat(self, content: Hashable, now: float) -> bool:
        """Count a copy, and say whether it is one too many."""
        since, count = self._copies.pop(content, (now, 0))
        if now - since >= REPEAT_PERIOD:
            since, count = now, 0
        self._copies[content] = since, count + 1
        _trim(self._copies)
        return count >= REPEATS

    def admit(self, host: Hashable, octets: int, now: float) -> bool:
        if min(self._all.level(now), self._bucket(host, now).level(now)) <= 0:
            return False
        self.charge(host, octets + TURN, now)
        return True

    def charge(self, host: Hashable, octets: int, now: float) -> None:
        self._all.take(octets, now)
        self._bucket(host, now).take(octets, now)

    def _bucket(self, host: Hashable, now: float) -> _Bucket:
        bucket = self._hosts[host] = self._hosts.pop(host, _Bucket(self._rate, BURST, now))
        _trim(self._hosts)
        return bucket


def _trim(table: dict[Hashable, _Bucket] | dict[Hashable, tuple[float, int]]) -> None:
    if len(table) > MAX_REMEMBERED:
        del table[next(iter(table))]
