"""A router's side of the context life cycle (RFC 6775 section 7.2).

    INTRODUCING -> ACTIVE -> RETIRING -> WITHDRAWN -> the identifier is free
       (C=0)       (C=1)      (C=0)     (lifetime 0)

Nobody compresses with a context until all can read it, and an identifier gets a new prefix only
when the old one has expired even at a host that has missed every advertisement since.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from ipaddress import IPv6Network

from aiolobac.ipv6.clock import Clock, Timer
from aiolobac.ipv6.wire.options import ContextInformation
from aiolobac.lowpan.context import MAX_CONTEXTS, Context, ContextTable

MIN_CONTEXT_CHANGE_DELAY = 300.0
CONTEXT_LIFETIME = 1800


class _Phase(Enum):
    INTRODUCING = auto()
    ACTIVE = auto()
    RETIRING = auto()
    WITHDRAWN = auto()


@dataclass(slots=True)
class _Slot:
    prefix: IPv6Network
    phase: _Phase
    timer: Timer


class ContextPlan:
    """Keeps a context for the router's prefix, at the lowest identifier that it can have.

    Context 0 is an octet cheaper in every packet, so after a renumbering the new prefix moves
    there once the old one has left.
    """

    def __init__(self, clock: Clock, table: ContextTable, changed: Callable[[], None]) -> None:
        self._clock, self._table, self._changed = clock, table, changed
        self._static = {identifier: context.prefix for identifier, context in table.items()}
        self._slots: dict[int, _Slot] = {}
        self._prefix: IPv6Network | None = None

    def options(self) -> list[ContextInformation]:
        options = [
            ContextInformation(identifier, prefix, True, CONTEXT_LIFETIME)
            for identifier, prefix in self._static.items()
        ]
        for identifier, slot in self._slots.items():
            lifetime = 0 if slot.phase is _Phase.WITHDRAWN else CONTEXT_LIFETIME
            active = slot.phase is _Phase.ACTIVE
            options.append(ContextInformation(identifier, slot.prefix, active, lifetime))
        return options

    def serve(self, prefix: IPv6Network, introduction: float = MIN_CONTEXT_CHANGE_DELAY) -> None:
        """Retire the contexts of other prefixes, and bring one in for this."""
        self._prefix = prefix
        self._retire_all_but(lambda _, slot: slot.prefix == prefix)
        if prefix in self._static.values():
            return
        for identifier in range(MAX_CONTEXTS):
            slot = self._slots.get(identifier)
            if slot and slot.prefix == prefix and slot.phase in (_Phase.INTRODUCING, _Phase.ACTIVE):
                return
            if identifier not in self._static and (slot is None or slot.prefix == prefix):
                timer = slot.timer if slot else Timer(self._clock, partial(self._step, identifier))
                self._slots[identifier] = _Slot(prefix, _Phase.INTRODUCING, timer)
                self._enter(identifier, _Phase.INTRODUCING, introduction)
                return

    def _retire_all_but(self, keep: Callable[[int, _Slot], bool]) -> None:
        for identifier, slot in self._slots.items():
            if slot.phase in (_Phase.INTRODUCING, _Phase.ACTIVE) and not keep(identifier, slot):
                self._enter(identifier, _Phase.RETIRING, CONTEXT_LIFETIME)

    def _enter(self, identifier: int, phase: _Phase, duration: float | None) -> None:
        slot = self._slots[identifier]
        slot.phase = phase
        self._table.set(identifier, Context(slot.prefix, compress=phase is _Phase.ACTIVE))
        if duration is not None:
            slot.timer.start(duration)

    def _step(self, identifier: int) -> None:
        match self._slots[identifier].phase:
            case _Phase.INTRODUCING:
                self._enter(identifier, _Phase.ACTIVE, None)
                self._retire_all_but(lambda other, _: other <= identifier)
            case _Phase.RETIRING:
                self._enter(identifier, _Phase.WITHDRAWN, MIN_CONTEXT_CHANGE_DELAY)
            case _:
                del self._slots[identifier]
                self._table.discard(identifier)
                if self._prefix is not None:
                    self.serve(self._prefix)
        self._changed()
