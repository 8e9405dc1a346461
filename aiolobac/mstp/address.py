"""Finds a free MAC address, and makes sure that no other station has ours."""

from random import Random

from aiolobac.mstp.frames import REQUEST_TYPES, Frame, FrameType

FIRST_AUTOMATIC_ADDRESS = 64  # by convention, lower ones are set by hand
T_CONFLICT_MEMORY = 60.0
T_LISTEN = 0.25
MAX_RANDOM_DELAY = 0.005  # with the turnaround at 9600 bit/s, still well inside Tusage_delay
DELAYED_TOKENS = 4


class AddressSearch:
    """Chooses an address for `mac="auto"`."""

    def __init__(self, rng: Random, max_master: int) -> None:
        self._rng = rng
        self._taken: set[int] = set()
        self.highest = max_master
        """The highest address that is worth trying."""

    def frame_heard(self, frame: Frame, candidate: int) -> None:
        self._taken.add(frame.source)
        # A slave node only ever shows as the destination of a request.
        if frame.frame_type != FrameType.POLL_FOR_MASTER and frame.destination != candidate:
            self._taken.add(frame.destination)

    def choose(self) -> int | None:
        """A random master address that is not known to be taken."""
        free = [address for address in range(self.highest + 1) if address not in self._taken]
        preferred = [address for address in free if address >= FIRST_AUTOMATIC_ADDRESS]
        return self._rng.choice(preferred or free) if free else None


class AddressCheck:
    """Checks that an address is ours before the master node sends from it.

    The standard trusts the installer, but we listen first. A station that already has our
    address shows itself by using a token sent to that address, so we ignore the first such
    token. Two new stations with the same address would answer at the same time and never hear
    each other, so each of our first answers waits for a short random time.
    """

    def __init__(self, rng: Random, now: float, *, automatic: bool = False) -> None:
        self._rng = rng
        self._listen_until = now + T_LISTEN
        # A station that was configured with this address gets the first poll to itself.
        self._polls_to_skip = int(automatic)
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
        if frame.frame_type == FrameType.TOKEN:
            return listened and frame == previous  # a retry, so nobody else took it
        if frame.frame_type == FrameType.POLL_FOR_MASTER:
            self._polls_to_skip -= 1
            return listened and self._polls_to_skip < 0
        return listened or frame.frame_type not in REQUEST_TYPES

    def random_delay(self, frame: Frame) -> float:
        """Until `confirmed`: how long to delay our answer to this token or poll."""
        if frame.frame_type == FrameType.TOKEN and self._tokens_to_delay:
            self._tokens_to_delay -= 1
        return self._rng.uniform(0, MAX_RANDOM_DELAY)

    def proves_conflict(self, now: float, *, in_ring: bool) -> bool:
        """A frame that we did not send has our address as its source. Is that proof?"""
        # Noise can produce a valid header, whose CRC has only eight bits. So a station that is
        # in the ring waits for a second such frame.
        last, self._duplicate_at = self._duplicate_at, now
        return not in_ring or (last is not None and now - last < T_CONFLICT_MEMORY)
