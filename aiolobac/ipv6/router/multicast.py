"""Limits the share of the link that multicasts from the uplink may take."""

from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.clock import ExpiringMap
from aiolobac.ipv6.interface import Interface

SHARE = 0.05
"""Of the link's time, for the multicasts themselves. One source gets half of that."""
ANSWERS_SHARE = 0.25
"""Of the link's time, for the answers if every host answers each multicast."""
TYPICAL_SIZE = 100
BURST = 8
"""Packets of the typical size that may pass at once."""
MAX_ANSWERING_HOSTS = 127
MAX_SOURCES = 64
_CAPACITY = 64
"""Far more than `BURST`, so that the largest packet can be charged in full."""


class MulticastBudget:
    """Counts in typical packets. A packet passes unless `BURST` of them are not yet paid for."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._all = TokenBucket(_CAPACITY, per_second=1)
        self._by_source = ExpiringMap[bytes, TokenBucket](interface.clock, MAX_SOURCES)

    def allow(self, source: bytes, size: int, hosts: int) -> bool:
        now, typical = self._interface.clock.now, self._cost(TYPICAL_SIZE, hosts)
        own = self._by_source.get(source) or TokenBucket(_CAPACITY, per_second=1)
        self._all.per_second = own.per_second = 1 / typical  # it follows the link's pace
        if min(self._all.level(now), own.level(now)) <= _CAPACITY - BURST:
            return False
        packets = self._cost(size, hosts) / typical
        self._all.charge(now, packets)
        own.charge(now, 2 * packets)
        self._by_source.put(source, own, (_CAPACITY - own.level(now)) * typical)
        return True

    def _cost(self, size: int, hosts: int) -> float:
        """The seconds that must pass for each such packet."""
        link = self._interface.link
        answers = min(hosts, MAX_ANSWERING_HOSTS) * TYPICAL_SIZE / ANSWERS_SHARE
        # On a full ring it is our turns that are scarce, and a round trip holds three of them.
        return max(max(size / SHARE, answers) / link.octets_per_second, link.round_trip)
