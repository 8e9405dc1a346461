"""Chooses invoke IDs, so that a late answer is never taken for another request's (Clause 5.4).

An answer names its request only by the server's address and one octet. So the ID of a request
that may still be answered stays reserved, even when nobody waits for that answer any more.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from math import inf

ID_COUNT = 256


@dataclass(slots=True, eq=False)
class Reservation:
    """One invoke ID at one server. Its owner changes the fields to end the reservation."""

    invoke_id: int
    until: float = inf
    """The ID is free from this time on."""
    answers_due: int = 0
    """Copies of the request that the server may have received, and has not answered."""

    def keep_until(self, time: float) -> None:
        """The request has ended. Its ID stays reserved only if an answer may still come."""
        self.until = time if self.answers_due > 0 else -inf

    def answered(self) -> None:
        self.answers_due -= 1
        if self.until < inf:
            self.keep_until(self.until)


class InvokeIds:
    """Holds at most 256 reservations for each server, and forgets those that have ended."""

    def __init__(self) -> None:
        self._reserved: dict[Hashable, dict[int, Reservation]] = {}

    def reserve(self, server: Hashable, wanted: int, now: float) -> Reservation | None:
        """The first free ID from `wanted` on, or None if all are reserved."""
        self._forget_ended(now)
        reserved = self._reserved.pop(server, {})
        self._reserved[server] = reserved
        for offset in range(ID_COUNT):
            invoke_id = (wanted + offset) % ID_COUNT
            if invoke_id not in reserved or reserved[invoke_id].until <= now:
                reserved[invoke_id] = Reservation(invoke_id)
                return reserved[invoke_id]
        return None

    def find(self, server: Hashable, invoke_id: int) -> Reservation | None:
        return self._reserved.get(server, {}).get(invoke_id)

    def _forget_ended(self, now: float) -> None:
        """Look at two servers, which is more than one call of `reserve` can add."""
        for _ in range(min(2, len(self._reserved))):
            server = next(iter(self._reserved))
            reserved = self._reserved.pop(server)
            if kept := {key: each for key, each in reserved.items() if each.until > now}:
                self._reserved[server] = kept
