"""The neighbour cache: address resolution and unreachability detection.

Read RFC 4861 sections 7.2 and 7.3 before editing this.
"""

from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import partial

from aiolobac.base.backlog import Outcome, QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.ipv6.addressing import solicited_node
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.retry import Retry
from aiolobac.ipv6.wire.nd import NeighborAdvertisement, NeighborSolicitation
from aiolobac.ipv6.wire.packet import Packet

MAX_NEIGHBORS = 256
MAX_WAITING_NEIGHBORS = 64
QUEUE_LIMIT = 8
"""Packets that wait for one neighbour before senders must. A packet's fragments count as one."""

MAX_SOLICIT = 3
DELAY_FIRST_PROBE_TIME = 5.0
REACHABLE_ROUND_TRIPS = 30
"""On a slow ring, ReachableTime grows so that probes take no greater share of it."""


class NeighborState(StrEnum):
    INCOMPLETE = "incomplete"
    REACHABLE = "reachable"
    STALE = "stale"
    DELAY = "delay"
    PROBE = "probe"


class NeighborEntry:
    def __init__(
        self, interface: Interface, address: bytes, give_up: Callable[["NeighborEntry"], None]
    ) -> None:
        self._interface = interface
        self.address = address
        self.link_address = interface.link_address_of(address)
        self.state = NeighborState.STALE if self.link_address else NeighborState.INCOMPLETE
        self._source = interface.addresses.link_local
        self._timer = Timer(interface.clock, self._time_out)
        self._retry = Retry(interface, self._solicit, partial(give_up, self))

    def use(self, source: bytes) -> None:
        """A packet is on its way to this neighbour."""
        if self.state is NeighborState.STALE:
            self._enter(NeighborState.DELAY)
            self._timer.start(max(DELAY_FIRST_PROBE_TIME, self._interface.retransmit_timeout))
        elif self.state is NeighborState.INCOMPLETE and not self._retry.running:
            # With the packet's own source, the neighbour can reply without resolving us.
            if self._interface.addresses.is_usable(source):
                self._source = source
            self._retry.start(MAX_SOLICIT)

    def confirm(self) -> None:
        interface = self._interface
        self._enter(NeighborState.REACHABLE)
        base = max(interface.reachable_time, REACHABLE_ROUND_TRIPS * interface.link.round_trip)
        self._timer.start(base * interface.rng.uniform(0.5, 1.5))

    def learn(self, link_address: bytes) -> None:
        if link_address != self.link_address:
            self.link_address = link_address
            self._enter(NeighborState.STALE)

    def advertised(self, message: NeighborAdvertisement, link_address: bytes | None) -> None:
        """Section 7.2.5."""
        differs = link_address not in (None, self.link_address)
        if self.link_address and differs and not message.override:
            if self.state is NeighborState.REACHABLE:
                self._enter(NeighborState.STALE)
            return
        if link_address:
            self.learn(link_address)
        if message.solicited and self.link_address:
            self.confirm()

    def stop(self) -> None:
        self._timer.stop()
        self._retry.stop()

    def _enter(self, state: NeighborState) -> None:
        self.stop()
        self.state = state

    def _time_out(self) -> None:
        if self.state is NeighborState.DELAY:
            self._enter(NeighborState.PROBE)
            self._retry.start(MAX_SOLICIT)
        else:
            self._enter(NeighborState.STALE)

    def _solicit(self, queued: QueuedMessage) -> None:
        interface = self._interface
        if self.link_address:
            options = interface.probe_options(self.link_address)
            message = NeighborSolicitation(self.address, options=options)
            interface.send_nd(message, self.address, self.link_address, queued=queued)
        else:
            message = NeighborSolicitation(self.address, options=(interface.link_address_option,))
            source = self._source if interface.addresses.is_usable(self._source) else None
            interface.send_nd(message, solicited_node(self.address), source=source, queued=queued)


class NeighborCache:
    def __init__(
        self, interface: Interface, unreachable: Callable[[bytes, list[Packet]], None]
    ) -> None:
        """`unreachable` is told of a lost neighbour, and the start of each packet lost with it."""
        self._interface, self._unreachable = interface, unreachable
        self._entries: dict[bytes, NeighborEntry] = {}  # the least recently used comes first
        self._waiting = interface.backlog.unresolved
        self.before_probe: Callable[[bytes], None] = lambda address: None
        """Told of a neighbour that will be probed soon, unless it proves reachable by then."""

    def __iter__(self) -> Iterator[NeighborEntry]:
        return iter(self._entries.values())

    def is_resolving(self) -> bool:
        return any(entry.link_address is None for entry in self._entries.values())

    def has_room(self, address: bytes, queued: QueuedMessage) -> bool:
        """Whether one more message could wait for this address, if it had to."""
        if waiting := self._waiting.get(address):
            older = self._interface.backlog.replaced_by(queued)
            return len(waiting) < QUEUE_LIMIT or older in waiting.values()
        if len(self._waiting) < MAX_WAITING_NEIGHBORS:
            return True
        known = self._entries.get(address)
        return bool(known.link_address if known else self._interface.link_address_of(address))

    def send(self, address: bytes, fragments: list[Packet], queued: QueuedMessage) -> None:
        """A sender that can wait has asked `has_room`."""
        if queued.sheddable and not self.has_room(address, queued):
            raise Dropped("nd_queue_full")
        if not self._interface.admit(queued, fragments):
            return
        entry = self._entry(address)
        self._use(entry, fragments[0].source)
        if entry.link_address and address not in self._waiting:
            self._interface.transmit(queued, fragments, entry.link_address)
        else:
            self._interface.backlog.wait_for_address(queued, address, fragments)

    def release(self) -> None:
        """Pass on the messages whose neighbours have been resolved."""
        for address in list(self._waiting):
            if link_address := (entry := self._entries[address]).link_address:
                for queued, fragments in self._interface.backlog.take_unresolved(address):
                    self._use(entry, fragments[0].source)
                    self._interface.transmit(queued, fragments, link_address)

    def learn(self, address: bytes, link_address: bytes) -> None:
        """A solicitation, router advertisement or Redirect has named a link address."""
        self._entry(address).learn(link_address)

    def advertised(self, message: NeighborAdvertisement, link_address: bytes | None) -> None:
        if entry := self._entries.get(message.target):
            entry.advertised(message, link_address)

    def _use(self, entry: NeighborEntry, source: bytes) -> None:
        if entry.state is NeighborState.STALE:
            self.before_probe(entry.address)
        entry.use(source)

    def _entry(self, address: bytes) -> NeighborEntry:
        entry = self._entries.pop(address, None)
        if entry is None:
            if len(self._entries) >= MAX_NEIGHBORS:
                idle = next(other for other in self._entries if other not in self._waiting)
                self._entries.pop(idle).stop()
            entry = NeighborEntry(self._interface, address, self._give_up)
        self._entries[address] = entry
        return entry

    def _give_up(self, entry: NeighborEntry) -> None:
        del self._entries[entry.address]
        lost = self._interface.backlog.take_unresolved(entry.address)
        for queued, _ in lost:
            self._interface.backlog.settle(queued, Outcome.UNREACHABLE)
        self._unreachable(entry.address, [fragments[0] for _, fragments in lost])
