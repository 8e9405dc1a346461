"""Chooses the one address by which each station is known, for example in its `.local` name."""

from collections.abc import Callable
from functools import partial

from aiolobac.base.backlog import QueuedMessage
from aiolobac.ipv6.addressing import is_routable
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.neighbors import MAX_SOLICIT
from aiolobac.ipv6.retry import Retry
from aiolobac.ipv6.router.registry import Registry
from aiolobac.ipv6.wire.nd import NeighborSolicitation

MAX_PROBES_PER_STATION = 4
MAX_ROUNDS, ROUND_PAUSE = 4, 10.0


class Directory:
    """A station is known by its oldest address, so that a younger, temporary one stays private.

    When a controller is replaced, the old one's address stays registered for many minutes. So when
    a station registers another address, we ask whether it still has its older ones. We ask again
    after it restarts, because the old controller may still have been there the first time. An
    address that it no longer answers for is passed over, but stays registered (RFC 6775 section 6).
    """

    def __init__(self, interface: Interface, registry: Registry) -> None:
        self._interface, self._registry = interface, registry
        self._passed_over: set[bytes] = set()
        self._restarted: set[bytes] = set()  # only stations that are in the registry
        self._checks: dict[bytes, _Check] = {}  # by station
        registry.on_registered = self._registered

    def stations(self, prefix: bytes) -> dict[bytes, bytes]:
        """Each station's address, under this prefix if it has one there."""
        entries = [each for each in self._registry.entries.items() if is_routable(each[0])]
        entries.sort(key=lambda each: (each[0] in self._passed_over, each[0][:8] != prefix))
        addresses: dict[bytes, bytes] = {}
        for address, registration in entries:
            addresses.setdefault(registration.link_address, address)
        return addresses

    def advertised(self, station: bytes, address: bytes) -> None:
        """The station has answered a neighbour solicitation for this address."""
        if check := self._checks.get(station):
            check.answered(address)

    def restarted(self, station: bytes) -> None:
        """The station is looking for a router, as it does after a restart."""
        known = {entry.link_address for entry in self._registry.entries.values()}
        self._restarted = (self._restarted | {station}) & known

    def _registered(self, station: bytes, address: bytes, is_new: bool) -> None:
        if is_routable(address) and station in self._restarted:
            self._restarted.remove(station)
            is_new = True
        if address in self._passed_over:  # the old controller is back
            self._passed_over.remove(address)
            self._registry.revise()
        elif not is_new:
            return
        others = [
            other
            for other, entry in self._registry.entries.items()
            if entry.link_address == station and other[:8] == address[:8] and other != address
            if other not in self._passed_over
        ]
        if others and is_routable(address):
            if earlier := self._checks.get(station):
                earlier.stop()
            done = partial(self._checked, station)
            others = others[:MAX_PROBES_PER_STATION]
            self._checks[station] = _Check(
                self._interface, self._registry, station, others, address, done
            )

    def _checked(self, station: bytes, lost: set[bytes]) -> None:
        del self._checks[station]
        if lost:
            self._passed_over = (self._passed_over | lost) & self._registry.entries.keys()
            self._registry.revise()


class _Check:
    """Finds which of a station's `older` addresses it has lost.

    Silence may also mean that the station is off, or never answers. So it counts only if the
    station afterwards answers for its `newest` address. If it does not, we try again later, and
    wait for as long as it is out of the ring.
    """

    def __init__(
        self,
        interface: Interface,
        registry: Registry,
        station: bytes,
        older: list[bytes],
        newest: bytes,
        done: Callable[[set[bytes]], None],
    ) -> None:
        self._interface, self._station, self._newest, self._done = interface, station, newest, done
        self._registry, self._unanswered = registry, dict.fromkeys(older)
        self._probes: dict[bytes, Retry] = {}
        self._rounds, self._pause = 0, Timer(interface.clock, self._start_round)
        self._start_round()

    def answered(self, address: bytes) -> None:
        self._unanswered.pop(address, None)
        if address in self._probes:
            self._probe_ended(address, was_answered=True)

    def stop(self) -> None:
        for probe in self._probes.values():
            probe.stop()
        self._pause.stop()

    def _start_round(self) -> None:
        if not self._unanswered or self._newest not in self._registry.entries:
            self._done(set())
        elif self._registry.presence.has_left(self._station):
            self._pause.start(ROUND_PAUSE)
        else:
            self._rounds += 1
            for address in self._unanswered:
                self._probe(address)

    def _probe(self, address: bytes) -> None:
        give_up = partial(self._probe_ended, address, was_answered=False)
        # A late answer for an older address still counts, until the newest is answered for.
        send, is_last = partial(self._solicit, address), address == self._newest
        self._probes[address] = Retry(self._interface, send, give_up, long_last_wait=is_last)
        self._probes[address].start(MAX_SOLICIT)

    def _probe_ended(self, address: bytes, *, was_answered: bool) -> None:
        self._probes.pop(address).stop()
        if self._probes:
            return
        if address != self._newest and self._unanswered:
            self._probe(self._newest)
        elif was_answered or not self._unanswered:
            self._done(set(self._unanswered))
        elif self._rounds < MAX_ROUNDS:
            self._pause.start(ROUND_PAUSE)
        else:
            self._done(set())

    def _solicit(self, address: bytes, queued: QueuedMessage) -> None:
        options = self._interface.probe_options(self._station)
        message = NeighborSolicitation(address, options=options)
        self._interface.send_nd(message, address, self._station, queued=queued)
