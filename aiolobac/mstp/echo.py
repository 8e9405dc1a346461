"""Recognises our own frames when the adapter hands them back."""

from collections import deque

from aiolobac.mstp.frames import HEADER_SIZE

MAX_AWAITED = 64
_SOURCE_OFFSET = 4


class EchoFilter:
    """Matches by header, so an echo may come late, in pieces, or with damaged data."""

    def __init__(self) -> None:
        self._awaited: deque[bytes] = deque(maxlen=MAX_AWAITED)
        self.detected = False

    def sent(self, octets: bytes) -> None:
        self._awaited.append(octets[:HEADER_SIZE])

    def consume(self, octets: bytes) -> bool:
        """Whether a frame is an echo. Each frame that we sent accounts for one at most."""
        try:
            self._awaited.remove(octets[:HEADER_SIZE])
        except ValueError:
            return False
        self.detected = True
        return True

    def is_arriving(self, partial: bytes) -> bool:
        """Whether an unfinished frame looks like an echo."""
        if len(partial) >= HEADER_SIZE:
            return partial[:HEADER_SIZE] in self._awaited
        # Up to the source address, anyone's frame can look like ours.
        telling = self.detected or len(partial) > _SOURCE_OFFSET
        return telling and any(header.startswith(partial) for header in self._awaited)
