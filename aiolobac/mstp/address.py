"""Which address is ours: the search for a free one, and the verdict on a rival for it."""

from random import Random

from aiolobac.mstp.frames import Frame, FrameType

T_CONFLICT_MEMORY = 60.0
FIRST_AUTOMATIC_ADDRESS = 64  # by convention, lower ones are set by hand


class AddressSearch:
    def __init__(self, rng: Random, max_master: int) -> None:
        self._rng = rng
        self._taken: set[int] = set()
        self.highest = max_master
        """The highest address that is worth trying."""

    def overhear(self, frame: Frame, candidate: int) -> None:
        self._taken.add(frame.source)
        # A slave node only ever shows as the destination of a request.
        if frame.frame_type != FrameType.POLL_FOR_MASTER and frame.destination != candidate:
            self._taken.add(frame.destination)

    def choose(self) -> int | None:
        """A random master address that is not known to be taken."""
        free = [address for address in range(self.highest + 1) if address not in self._taken]
        preferred = [address for address in free if address >= FIRST_AUTOMATIC_ADDRESS]
        return self._rng.choice(preferred or free) if free else None


class ConflictJudge:
    def __init__(self) -> None:
        self._last_sighting: float | None = None

    def is_proof(self, now: float, *, in_ring: bool) -> bool:
        """Weigh a frame that bears our address and is not ours."""
        # Noise can forge a header, whose CRC has only eight bits, so a member needs two.
        last, self._last_sighting = self._last_sighting, now
        return not in_ring or (last is not None and now - last < T_CONFLICT_MEMORY)
