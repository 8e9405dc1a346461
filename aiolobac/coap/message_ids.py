"""Message IDs: those that we give out, and those that we have seen (RFC 7252 4.4 and 4.5)."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from aiolobac.base.drops import DropCounter
from aiolobac.base.token_bucket import TokenBucket

EXCHANGE_LIFETIME = 247.0
"""For this many seconds a peer takes a message with the same ID for a duplicate."""
MAX_REMEMBERED = 8 * 1024 * 1024
"""Octets for recent requests, each counted as its answer and `_ENTRY_SIZE`."""

_ID_COUNT = 0x10000
_BURST = 8192
_TIME_IN_QUEUE = 53.0
_ENTRY_SIZE = 200


class MessageIds:
    """Gives out IDs no faster than they can be used again: 8192 at once, and then 191 a second.

    One counter serves all peers, since a peer may get our messages through a group as well.
    """

    def __init__(self, first: int) -> None:
        self._next = first
        per_second = (_ID_COUNT - _BURST) / (EXCHANGE_LIFETIME + _TIME_IN_QUEUE)
        self._free = TokenBucket(_BURST, per_second)

    def take(self, now: float, *, for_notification: bool) -> int | None:
        """The next ID, or None if the caller must wait. Notifications leave half for the rest."""
        if (for_notification and self._free.level(now) < _BURST / 2) or not self._free.take(now):
            return None
        taken, self._next = self._next, (self._next + 1) % _ID_COUNT
        return taken


@dataclass(slots=True)
class SeenRequest:
    at: float
    answer: bytes = b""
    """The ACK that was sent, which a duplicate gets again."""


class RecentRequests:
    """Remembers each request for `EXCHANGE_LIFETIME`, so that none is carried out twice."""

    def __init__(self, drops: DropCounter) -> None:
        self._seen: OrderedDict[Hashable, SeenRequest] = OrderedDict()
        self._drops, self._octets = drops, 0

    def see(self, key: Hashable, now: float) -> SeenRequest | None:
        """Note a request. If it is a duplicate, return what is known of the first copy."""
        while self._seen:
            oldest = next(iter(self._seen.values()))
            if oldest.at + EXCHANGE_LIFETIME > now:
                if self._octets <= MAX_REMEMBERED:
                    break
                self._drops["coap_request_forgotten_early"] += 1
            self._seen.popitem(last=False)
            self._octets -= _ENTRY_SIZE + len(oldest.answer)
        if (earlier := self._seen.get(key)) is None:
            self._seen[key] = SeenRequest(now)
            self._octets += _ENTRY_SIZE
        return earlier

    def answered(self, key: Hashable, answer: bytes) -> None:
        if (seen := self._seen.get(key)) is not None:
            self._octets += len(answer) - len(seen.answer)
            seen.answer = answer
