"""Recognises our own frames when the adapter hands them back."""

from collections import deque
from dataclasses import dataclass

from aiolobac.mstp.frames import HEADER_SIZE, SOURCE_OFFSET

MAX_AWAITED = 64
# A twin with our address sends the very frames that we do. So until an adapter has shown that
# it echoes, a frame is awaited only briefly.
T_FIRST_ECHO = 0.15
MAX_OVERTAKING_FRAMES = 2


@dataclass(slots=True)
class _Awaited:
    header: bytes
    ended_at: float
    frames_heard: int


class EchoFilter:
    """Matches by header, so an echo may come late, in pieces, or with damaged data."""

    def __init__(self) -> None:
        self._awaited: deque[_Awaited] = deque(maxlen=MAX_AWAITED)
        self.detected = False
        self.frames_heard = 0
        """The owner counts the valid frames of other stations here."""

    def sent(self, octets: bytes, ends_at: float) -> None:
        self._awaited.append(_Awaited(octets[:HEADER_SIZE], ends_at, self.frames_heard))

    def consume(self, octets: bytes, earliest: float) -> bool:
        """Whether a frame is an echo. Each frame that we sent accounts for one at most."""
        awaited = self._match(octets[:HEADER_SIZE], earliest)
        if awaited is None:
            return False
        while self._awaited.popleft() is not awaited:  # echoes keep their order
            pass
        self.detected = True
        return True

    def is_arriving(self, partial: bytes, earliest: float) -> bool:
        """Whether an unfinished frame looks like an echo."""
        # Up to the source address, anyone's frame can look like ours.
        telling = self.detected or len(partial) > SOURCE_OFFSET
        return telling and self._match(partial[:HEADER_SIZE], earliest) is not None

    def _match(self, start: bytes, earliest: float) -> _Awaited | None:
        awaited = self._awaited
        while awaited and not self.detected and self._overdue(awaited[0], earliest):
            awaited.popleft()
        return next((frame for frame in awaited if frame.header.startswith(start)), None)

    def _overdue(self, frame: _Awaited, earliest: float) -> bool:
        overtaken = self.frames_heard - frame.frames_heard > MAX_OVERTAKING_FRAMES
        return overtaken or earliest > frame.ended_at + T_FIRST_ECHO
