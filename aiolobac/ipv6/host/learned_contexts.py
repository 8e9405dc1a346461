"""A host's side of the 6CO life cycle (RFC 6775 sections 5.4.2 and 5.4.3)."""

from functools import partial

from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.wire.options import ContextInformation
from aiolobac.lowpan.context import MAX_CONTEXTS, Context, ContextTable

DEFAULT_ROUTER_LIFETIME = 1800


class LearnedContexts:
    def __init__(self, interface: Interface, table: ContextTable) -> None:
        self._interface, self._table = interface, table
        self._static = dict(table)
        self._timers = [Timer(interface.clock, lambda: None) for _ in range(MAX_CONTEXTS)]

    def learn(self, option: ContextInformation, router_lifetime: int) -> None:
        identifier, timer = option.identifier, self._timers[option.identifier]
        if identifier in self._static:
            self._compare_with_static(option)
        elif option.lifetime:
            self._table.set(identifier, Context(option.prefix, option.compress))
            grace = 2 * (router_lifetime or DEFAULT_ROUTER_LIFETIME)
            timer.action = partial(self._expire, identifier, grace)
            timer.start(option.lifetime)
        else:
            self._table.discard(identifier)
            timer.stop()

    def _expire(self, identifier: int, grace: float) -> None:
        """Stop compressing with the context, but keep it for a while to decompress."""
        self._table.set(identifier, Context(self._table[identifier].prefix, compress=False))
        timer = self._timers[identifier]
        timer.action = partial(self._table.discard, identifier)
        timer.start(grace)

    def _compare_with_static(self, option: ContextInformation) -> None:
        """A static context stays, but we do not send with one that others read differently."""
        ours = self._static[option.identifier].prefix
        conflict = bool(option.lifetime) and option.prefix != ours
        self._table.set(option.identifier, Context(ours, compress=not conflict))
        if conflict:
            self._interface.drops["nd_context_conflict"] += 1
            self._interface.warn(
                f"context {option.identifier} is {ours} by our settings, "
                f"but a router advertises it as {option.prefix}"
            )
