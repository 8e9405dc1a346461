"""Judges a baud rate by listening at it."""

from enum import Enum, auto

from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import Receiver

FRAMES_TO_ACCEPT = 4
T_TRIAL = 0.6  # a live bus is never silent for longer than Tno_token
T_PROMISING = 5.0


class Verdict(Enum):
    RIGHT = auto()
    UNDECIDED = auto()
    WRONG = auto()


class BaudTrial:
    """Counts valid frames. At a wrong rate there are none, bar one in millions of octets."""

    def __init__(self, now: float) -> None:
        self._receiver = Receiver()
        self._started = now
        self._frames = 0
        self.octets = 0

    def feed(self, octets: bytes) -> None:
        self.octets += len(octets)
        self._frames += sum(isinstance(frame, Frame) for frame in self._receiver.feed(octets))

    def verdict(self, now: float) -> Verdict:
        if self._frames >= FRAMES_TO_ACCEPT:
            return Verdict.RIGHT
        patience = T_PROMISING if self._frames else T_TRIAL
        return Verdict.WRONG if now - self._started >= patience else Verdict.UNDECIDED
