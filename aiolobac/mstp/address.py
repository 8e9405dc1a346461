"""Finds a free MAC address, and makes sure that no other station has ours."""

from random import Random

from aiolobac.mstp.frames import MAX_MASTER, REQUEST_TYPES, Frame, FrameType

FIRST_AUTOMATIC_ADDRESS = 64  # by convention, lower ones are set by hand
T_CONFLICT_MEMORY = 60.0
T_LISTEN = 0.25
MAX_RANDOM_DELAY = 0.005  # with the turnaround at 9600 bit/s, still well inside Tusage_delay
DELAYED_TOKENS = 4
VISITOR_DELAY = 0.006, 0.008
"""The range of a visitor's delay in answering a poll. It is above `MAX_RANDOM_DELAY`."""

_TOKEN, _POLL = FrameType.TOKEN, FrameType.POLL_FOR_MASTER


class AddressSearch:
    """Chooses an address for `mac="auto"`, from what it hears on the trunk.

    A station that joins the ring polls each address up to the next master, and holds the token
    all that time. When it leaves, its predecessor does the same. So for a short visit, the best
    address is one just below a master.
    """

    def __init__(self, rng: Random, max_master: int, *, short_visit: bool) -> None:
        self._rng, self._short_visit = rng, short_visit
        self._taken: set[int] = set()
        self._masters: set[int] = set()
        self._token_sources: set[int] = set()
        self.highest = max_master
        """The highest address that is worth trying."""
        self.knows_ring = False
        """Whether we have heard a whole rotation, or been polled by a sole master."""

    def frame_heard(self, frame: Frame, mac: int, *, has_sent: bool) -> bool:
        """Return whether the frame shows an address that we did not know to be taken."""
        known = len(self._taken) + len(self._masters)
        is_token, is_poll = frame.frame_type == _TOKEN, frame.frame_type == _POLL
        self._taken.add(frame.source)
        # A slave node only ever shows as the destination of a request.
        if not is_poll and not (frame.destination == mac and (is_token or has_sent)):
            self._taken.add(frame.destination)
        if (is_token or is_poll) and frame.source <= MAX_MASTER:
            self._masters.add(frame.source)
        if is_token:
            self.knows_ring |= frame.destination in self._token_sources
            self._token_sources.add(frame.source)
        elif is_poll and frame.destination == mac and not self._token_sources:
            self.knows_ring = True
        return len(self._taken) + len(self._masters) > known

    @property
    def last_address(self) -> int:
        """The address after which the ring goes on at 0."""
        return max([self.highest, *self._masters])

    def choose(self) -> int | None:
        """A master address that is not known to be taken."""
        free = [address for address in range(self.highest + 1) if address not in self._taken]
        if not free:
            return None
        if self._short_visit and self._masters:
            # Of two that are equally good, take the one that is further from the master below
            # it. A small gap in the numbers is often a device that is switched off.
            return min(free, key=lambda each: (self.empty_above(each), -self._empty_below(each)))
        return self._rng.choice([each for each in free if each >= FIRST_AUTOMATIC_ADDRESS] or free)

    def empty_above(self, address: int) -> int:
        """How many addresses a station at `address` polls in vain before it finds a master."""
        size = self.last_address + 1
        return min(((master - address - 1) % size for master in self._masters), default=0)

    def _empty_below(self, address: int) -> int:
        size = self.last_address + 1
        return min((address - master - 1) % size for master in self._masters)


class AddressCheck:
    """Checks that an address is ours before the master node sends from it.

    The standard trusts the installer, but we listen first. A station that already has our
    address shows itself by using a token sent to that address, so we ignore the first such
    token. Two new stations with the same address would answer at the same time and never hear
    each other, so each of our first answers waits for a short random time.
    """

    def __init__(self, rng: Random, now: float, *, automatic: bool, short_visit: bool) -> None:
        self._rng = rng
        self._listen_until = now + T_LISTEN
        # A station that was configured with this address gets the first poll to itself.
        # A visitor cannot wait for the second poll, so it answers the first, but later.
        self._polls_to_skip = int(automatic and not short_visit)
        self._answers_late = automatic and short_visit
        self._tokens_to_delay = DELAYED_TOKENS
        self.listening = True
        """True until we first send."""
        self._duplicate_at: float | None = None

    @property
    def confirmed(self) -> bool:
        """Whether the address has been ours for so long that no other station can have it."""
        return not self.listening and not self._tokens_to_delay

    def may_answer(self, frame: Frame, previous: Frame | None, now: float) -> bool:
        """While listening: whether the master node may act on this frame for our address."""
        listened = now >= self._listen_until
        if frame.frame_type == _TOKEN:
            return listened and frame == previous  # a retry, so nobody else took it
        if frame.frame_type == _POLL:
            self._polls_to_skip -= 1
            return listened and self._polls_to_skip < 0
        return listened or frame.frame_type not in REQUEST_TYPES

    def random_delay(self, frame: Frame) -> float:
        """Until `confirmed`: how long to delay our answer to this token or poll."""
        if frame.frame_type == _TOKEN and self._tokens_to_delay:
            self._tokens_to_delay -= 1
        if frame.frame_type == _POLL and self._answers_late:
            return self._rng.uniform(*VISITOR_DELAY)
        return self._rng.uniform(0, MAX_RANDOM_DELAY)

    def proves_conflict(self, now: float, *, in_ring: bool) -> bool:
        """A frame that we did not send has our address as its source. Is that proof?"""
        # Noise can produce a valid header, whose CRC has only eight bits. So a station that is
        # in the ring waits for a second such frame.
        last, self._duplicate_at = self._duplicate_at, now
        return not in_ring or (last is not None and now - last < T_CONFLICT_MEMORY)
