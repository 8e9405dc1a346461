"""Makes sure that an address is ours before the master node speaks from it.

The standard trusts the installer. We listen first: a station that already has our address
gives itself away by using a token sent to it, so we leave the first such token alone. Two
newcomers with one address would answer in step and never hear each other, so our first
answers are each held back for a random moment.
"""

from random import Random

from aiolobac.mstp.frames import REQUEST_TYPES, Frame, FrameType

T_LISTEN = 0.25
MAX_HESITATION = 0.005  # with the turnaround at 9600 bit/s, still well inside Tusage_delay
HESITANT_TOKENS = 4


class Admission:
    def __init__(self, rng: Random, now: float, *, automatic: bool = False) -> None:
        self._rng = rng
        self._listen_until = now + T_LISTEN
        # A chosen address yields to a configured one, which gets the first poll to itself.
        self._polls_to_skip = int(automatic)
        self._hesitant_tokens = HESITANT_TOKENS
        self.listening = True
        """True until we first speak."""

    @property
    def established(self) -> bool:
        """Whether the address has been ours for long enough to rule out a twin."""
        return not self.listening and not self._hesitant_tokens

    def admits(self, frame: Frame, previous: Frame | None, now: float) -> bool:
        """While listening: whether the master node may act on this frame for our address."""
        listened = now >= self._listen_until
        if frame.frame_type == FrameType.TOKEN:
            return listened and frame == previous  # a retry, so nobody else took it
        if frame.frame_type == FrameType.POLL_FOR_MASTER:
            self._polls_to_skip -= 1
            return listened and self._polls_to_skip < 0
        return listened or frame.frame_type not in REQUEST_TYPES

    def hesitation(self, frame: Frame) -> float:
        """Until established: how long to hold back our answer to this token or poll."""
        if frame.frame_type == FrameType.TOKEN and self._hesitant_tokens:
            self._hesitant_tokens -= 1
        return self._rng.uniform(0, MAX_HESITATION)
