"""Finds the frames of other stations, also on an adapter that hands back what we send."""

from collections import deque
from typing import TypeAlias

from aiolobac.mstp.frames import HEADER_SIZE, SOURCE_OFFSET, Frame
from aiolobac.mstp.line import Line
from aiolobac.mstp.receiver import InvalidFrame, Receiver

MAX_AWAITED = 64
# Another station with our address would send the same frames as we do. So until the adapter has
# shown that it echoes, we expect an echo only for a short time.
T_FIRST_ECHO = 0.15
MAX_OVERTAKING_FRAMES = 2


_SentFrame: TypeAlias = tuple[bytes, float, int]
"""Its header, when it ended, and how many frames of others we had heard by then."""


class EchoFilter:
    """Compares headers only, so an echo may come late, in pieces, or with damaged data."""

    def __init__(self) -> None:
        self._awaited: deque[_SentFrame] = deque(maxlen=MAX_AWAITED)
        self.detected = False
        self.frames_heard = 0
        """The owner counts the valid frames of other stations here."""

    def sent(self, octets: bytes, ends_at: float) -> None:
        self._awaited.append((octets[:HEADER_SIZE], ends_at, self.frames_heard))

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
        long_enough = self.detected or len(partial) > SOURCE_OFFSET
        return long_enough and self._match(partial[:HEADER_SIZE], earliest) is not None

    def _match(self, start: bytes, earliest: float) -> _SentFrame | None:
        awaited = self._awaited
        while awaited and not self.detected and self._overdue(awaited[0], earliest):
            awaited.popleft()
        return next((frame for frame in awaited if frame[0].startswith(start)), None)

    def _overdue(self, frame: _SentFrame, earliest: float) -> bool:
        _, ended_at, frames_heard = frame
        overtaken = self.frames_heard - frames_heard > MAX_OVERTAKING_FRAMES
        return overtaken or earliest > ended_at + T_FIRST_ECHO


class EchoFreeReceiver:
    """A `Receiver` that leaves out the echoes of our own frames."""

    def __init__(self, *, draft: bool) -> None:
        self.receiver = Receiver(draft=draft)
        self.echo = EchoFilter()
        self.heard_at = 0.0
        self.other_station_transmitting = False
        """Whether the latest octets leave another station's frame unfinished."""
        self._echo_so_far = 0

    def feed_token(self, line: Line, now: float, earliest: float) -> bool:
        """Like `feed`, for a read that is another station's token. False inside another frame."""
        if self.receiver.partial:
            return False
        self.receiver.after_frame = True
        self.heard_at = now
        self.echo.frames_heard += 1
        line.heard(now, earliest)
        line.event_count += HEADER_SIZE
        return True

    def feed(
        self, octets: bytes, mac: int, line: Line, now: float, earliest: float
    ) -> list[Frame | InvalidFrame]:
        """Return the frames of others that these octets complete, and update `line`."""
        receiver, echo = self.receiver, self.echo
        self.heard_at = now
        line.heard(now, earliest)
        # Our echo must not pass for the successor using the token (EventCount).
        from_others, self._echo_so_far = len(octets) + self._echo_so_far, 0
        frames = []
        for frame in receiver.feed(octets):
            wire = frame.octets
            ours = len(wire) >= HEADER_SIZE and wire[SOURCE_OFFSET] == mac
            if ours and echo.consume(wire, earliest):
                from_others -= len(wire)
            else:
                echo.frames_heard += type(frame) is Frame
                frames.append(frame)
        self.other_station_transmitting = False
        if partial := receiver.partial:
            if echo.is_arriving(partial, earliest):
                self._echo_so_far = len(partial)
            else:  # while we are still sending, we can wait for the source address
                self.other_station_transmitting = (
                    len(partial) > SOURCE_OFFSET or now >= line.sent_until
                )
        line.event_count += from_others - self._echo_so_far
        if receiver.pads:
            line.expect_pads()
        return frames

    def sent(self, octets: bytes, ends_at: float) -> InvalidFrame | None:
        """We have begun to send. The line is half duplex, so another's frame cannot go on."""
        self.echo.sent(octets, ends_at)
        return self.abort() if self.receiver.partial and not self._echo_so_far else None

    def abort(self) -> InvalidFrame | None:
        """Give up the unfinished frame, and return it unless it was an echo."""
        invalid, was_echo, self._echo_so_far = self.receiver.abort(), self._echo_so_far, 0
        return None if was_echo else invalid
