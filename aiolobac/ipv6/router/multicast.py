"""How much of the link multicasts from the uplink may take."""

from math import inf

from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.interface import Interface

SHARE = 0.05
"""Of the link's time, for the multicasts themselves. One source gets half of that."""
ANSWERS_SHARE = 0.25
"""For what they cause, if every host answers each."""
TYPICAL_SIZE = 100
BURST = 8
"""Packets of that size."""
MAX_ANSWERING_HOSTS = 127
MAX_SOURCES = 64


class MulticastBudget:
    """Each packet runs up a debt in seconds, which time pays off."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._paid_at = -inf
        self._paid_by_source = ExpiringMap[bytes, float](interface.clock, MAX_SOURCES)

    def allow(self, source: bytes, size: int, hosts: int) -> bool:
        now = self._interface.clock.now
        debt = max(0, self._paid_at - now)
        own_debt = (self._paid_by_source.get(source) or now) - now
        if max(debt, own_debt) >= BURST * self._cost(TYPICAL_SIZE, hosts):
            return False
        cost = self._cost(size, hosts)
        self._paid_at, own_debt = now + debt + cost, own_debt + 2 * cost
        self._paid_by_source.put(source, now + own_debt, own_debt)
        return True

    def _cost(self, size: int, hosts: int) -> float:
        link = self._interface.link
        answers = min(hosts, MAX_ANSWERING_HOSTS) * TYPICAL_SIZE / ANSWERS_SHARE
        # On a full ring it is our turns that are scarce, and a round trip holds three of them.
        return max(max(size / SHARE, answers) / link.octets_per_second, link.round_trip)
