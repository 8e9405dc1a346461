"""Watches the ring: whether we are in it, who else is, and what keeps us out."""

from collections import Counter
from collections.abc import Callable, Set
from math import inf

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.mstp.frames import MAX_MASTER, Frame, FrameType, Header
from aiolobac.mstp.membership import Membership
from aiolobac.mstp.statistics import RingState
from aiolobac.mstp.timing import N_MIN_OCTETS, N_POLL, octet_time
from aiolobac.mstp.turn_deadline import TurnDeadline

POLLS_WITHOUT_TOKEN = 3
GARBAGE_OCTETS = 64
T_GARBAGE = 2.0
ROUNDS_WITHOUT_POLL = N_POLL + MAX_MASTER + 8  # by then any maintenance sweep has reached us
T_STATION_MEMORY = 5.0

_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER
_JOINED = RingState.JOINED


class RingMonitor:
    """Each finding is reported once, and again only after its cause has gone and come back."""

    def __init__(
        self,
        mac: int,
        baud: int,
        max_master: int,
        report: Callable[[LinkEvent], None],
        counts: Counter[str],
    ) -> None:
        self.mac = mac
        self._baud = baud
        self._max_master = max_master
        self._report = report
        self._counts = counts
        self.state = RingState.LISTENING
        self.rotation: float | None = None
        self.highest_polled = -1
        self._last_token: float | None = None
        self._reported_in_ring = False
        """Whether our latest event was JOINED or SOLE_MASTER, and not TOKEN_LOST."""
        self._round_began = 0.0
        self._masters: dict[int, float] = {}  # when each was last heard; 255 at most
        self._membership = Membership()
        self.turn = TurnDeadline(octet_time(baud), self._masters)
        self._highest_master = max_master
        self._polls_without_token = 0
        self._rounds_without_poll = 0
        self._last_was_poll = False
        self._garbage = 0
        self._garbage_since = self._jammed_until = 0.0
        self._garbage_reported = False

    @property
    def in_ring(self) -> bool:
        return self.state is _JOINED or self.state is RingState.SOLE_MASTER

    @property
    def never_polled(self) -> bool:
        return self._rounds_without_poll >= ROUNDS_WITHOUT_POLL and self.highest_polled < self.mac

    def stations(self, now: float) -> tuple[int, ...]:
        since = now - max(T_STATION_MEMORY, 3 * (self.rotation or 0))
        if self._last_token is not None:  # the ring may have slowed down since `rotation`
            since = min(since, self._round_began)
        return tuple(sorted(mac for mac, heard in self._masters.items() if heard >= since))

    def has_reported(self, others: Set[int]) -> bool:
        """Whether our reports so far say that we are in a ring with exactly these stations."""
        return (
            self.state is _JOINED
            and self.rotation is not None
            and self._membership.is_exactly(others)
        )

    def frame_heard(self, frame: Frame, now: float) -> bool:
        """Return True for an ordinary token, for which `token_heard` is enough from now on."""
        source, destination = frame.source, frame.destination
        if frame.frame_type == _TOKEN:
            if source > self._highest_master and source in self._masters:
                self._max_master_too_low(source)
            self.token_heard(source, now)
            if 0 < (self.mac - source) % 256 < (destination - source) % 256:
                self.token_lost(f"station {source} passes it over us", source)
                self._passed_over(source)
                return False
            return source <= self._highest_master and not frame.data
        self._garbage = 0
        self._count_frame(frame.frame_type, source, frame.octets, now)
        if frame.frame_type == _POLL:
            self.highest_polled = max(self.highest_polled, destination)
            if destination == self.mac:
                self._rounds_without_poll = 0
            elif self._last_was_poll and not self.in_ring:  # a sole master passes no token
                self._passed_over(source)
            self._last_was_poll = True
            self._masters[source] = now
        return False

    def damaged_frame_heard(self, header: Header, octets: bytes, now: float) -> None:
        self._count_frame(header.frame_type, header.source, octets, now)
        # A sole master expects no other master's frames, so these may come from a jamming station.
        if self.state is RingState.SOLE_MASTER or (self._garbage and self._garbage_reported):
            self.garbage_heard(len(octets), now)

    def token_heard(self, source: int, now: float) -> None:
        self._garbage, self._last_was_poll = 0, False
        self._masters[source] = now

    def data_heard(self, source: int, previous: Frame | None, successor: int, now: float) -> None:
        """A newcomer sends data with its first token, which it may take seconds to pass on."""
        given_token = previous and previous.frame_type == _TOKEN and previous.destination == source
        if given_token or source == successor:
            self._masters[source] = now

    def garbage_heard(self, octets: int, now: float) -> None:
        """Octets have arrived that make no valid frame."""
        if not self._garbage:
            self._garbage_since, self._garbage_reported = now, False
        self._garbage += octets
        if octets > N_MIN_OCTETS:  # and not a stray octet as a driver lets go of the line
            self._jammed_until = now + T_GARBAGE
        persistent = self._garbage >= GARBAGE_OCTETS and now - self._garbage_since >= T_GARBAGE
        if persistent and not self._garbage_reported:
            self._garbage_reported = True
            self.token_lost("no frame is valid")
            self._tell(
                LinkEventKind.NO_VALID_FRAMES,
                f"octets arrive but no frame is valid: the baud rate is wrong (ours is "
                f"{self._baud}), or the two data wires are swapped",
            )

    def poll_answered(self, poller: int) -> None:
        self._counts["polls_answered"] += 1
        self._polls_without_token += 1
        if self._polls_without_token == POLLS_WITHOUT_TOKEN:
            self.token_lost("it no longer comes to us")
            self._tell(
                LinkEventKind.TRANSMIT_FAULT,
                f"we answer the polls of station {poller} but never get the token: likely a "
                f"transmit fault, so check the adapter's transmit enable and its latency",
                poller,
            )

    def token_forgone(self) -> None:
        self._counts["tokens_received"] += 1
        self._polls_without_token = self._rounds_without_poll = 0

    def token_used(self, now: float, *, ring_closed: bool) -> None:
        """We have sent with the token that came at `now`.

        `ring_closed` means that we had passed the token on before, so it has come round.
        """
        self._counts["tokens_received"] += 1
        self._polls_without_token = self._rounds_without_poll = 0
        if not ring_closed:
            self._last_token = None
            return
        if self._last_token is not None:
            # Timers are set by this, and a ring can slow down a hundredfold in one round.
            latest = now - self._last_token
            smoothed = self.rotation or latest
            self.rotation = max(latest / 2, smoothed + (latest - smoothed) / 8)
        self._round_began = now - T_STATION_MEMORY if self._last_token is None else self._last_token
        self._last_token = now
        if self.state is not _JOINED:
            self.state, self._reported_in_ring = _JOINED, True
            self._tell(LinkEventKind.JOINED, f"joined the ring as station {self.mac}", self.mac)
        if now >= self._membership.due:
            self._check_members(now)

    @property
    def turn_due(self) -> float:
        return self.turn.due if self._reported_in_ring else inf

    def check_turn(self, now: float) -> None:
        if now >= self.turn_due:
            heard = tuple(sorted(m for m, at in self._masters.items() if at > self.turn.last_turn))
            self.token_lost(
                f"we have had no turn for {now - self.turn.last_turn:.0f} s; another station may "
                f"be stuck, or have a Max_Master below our address {self.mac}",
                *heard,
            )

    def go_offline(self) -> None:
        """Forget the ring, so that the statistics show no old values."""
        self.state, self.rotation, self._reported_in_ring = RingState.OFFLINE, None, False
        self._masters.clear()

    def token_lost(self, reason: str = "the bus has fallen silent", *stations: int) -> None:
        if self._reported_in_ring:
            self._reported_in_ring = False
            self._counts["tokens_lost"] += 1
            self._tell(LinkEventKind.TOKEN_LOST, f"token lost: {reason}", *stations)
            self.state, self._last_token = RingState.JOINING, None
            self._membership.interrupt()

    def frame_sent(self, now: float, *, sole_master: bool) -> None:
        if not sole_master:
            if self.state is not _JOINED:
                self.state = RingState.JOINING
            return
        if self._garbage and self._garbage_reported and now < self._jammed_until:
            return  # we may send, but nobody could understand us
        if self._jammed_until and now >= self._jammed_until:
            self._garbage, self._jammed_until = 0, 0.0
        if now >= self._membership.due:
            self._check_members(now)
        if self.state is not RingState.SOLE_MASTER:
            self.state, self.rotation, self._last_token = RingState.SOLE_MASTER, None, None
            self._reported_in_ring = True
            self._tell(
                LinkEventKind.SOLE_MASTER,
                f"station {self.mac} is the sole master: nobody answers its polls of "
                f"addresses 0 to {self._max_master}",
                self.mac,
            )
            for event in self._membership.all_left():
                self._report(event)

    def _count_frame(self, frame_type: int, source: int, octets: bytes, now: float) -> None:
        if self._reported_in_ring:
            self.turn.frame_heard(frame_type, source, octets, now)

    def _check_members(self, now: float) -> None:
        for event in self._membership.check(self._masters, now):
            self._report(event)

    def _passed_over(self, predecessor: int) -> None:
        self._rounds_without_poll += 1
        if self._rounds_without_poll == ROUNDS_WITHOUT_POLL and self.never_polled:
            polled = self.highest_polled
            seen = f"the highest address polled is {polled}" if polled >= 0 else "nobody is polled"
            self._tell(
                LinkEventKind.NEVER_POLLED,
                f"we are station {self.mac} but {seen}: raise Max_Master on station "
                f"{predecessor}, or take a lower address",
                predecessor,
            )

    def _max_master_too_low(self, station: int) -> None:
        self._highest_master = station
        self._tell(
            LinkEventKind.MAX_MASTER_TOO_LOW,
            f"station {station} is above our max_master of {self._max_master}, "
            f"so we could cut it out of the ring: raise max_master",
            station,
        )

    def _tell(self, kind: LinkEventKind, message: str, *stations: int) -> None:
        self._report(LinkEvent(kind, message, stations))
