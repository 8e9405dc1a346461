"""What other stations say: the receiver's frames, without the echoes of our own."""

from aiolobac.mstp.echo import EchoFilter
from aiolobac.mstp.frames import HEADER_SIZE, SOURCE_OFFSET, Frame
from aiolobac.mstp.line import Line
from aiolobac.mstp.receiver import InvalidFrame, Receiver


class Hearing:
    def __init__(self, *, draft: bool) -> None:
        self.receiver = Receiver(draft=draft)
        self.echo = EchoFilter()
        self.heard_at = 0.0
        self.stranger_speaks = False
        """Whether the latest octets leave another station's frame unfinished."""
        self._echo_so_far = 0

    def control_frame(self, line: Line, now: float, earliest: float) -> bool:
        """`feed`, for a read that looks like another station's token or poll, if it can be one."""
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
        """The frames of others that these octets end. `line` learns of the activity."""
        receiver, echo = self.receiver, self.echo
        self.heard_at = now
        line.heard(now, earliest)
        # Our echo must not pass for the successor using the token (EventCount).
        foreign, self._echo_so_far = len(octets) + self._echo_so_far, 0
        frames = []
        for frame in receiver.feed(octets):
            wire = frame.octets
            ours = len(wire) >= HEADER_SIZE and wire[SOURCE_OFFSET] == mac
            if ours and echo.consume(wire, earliest):
                foreign -= len(wire)
            else:
                echo.frames_heard += type(frame) is Frame
                frames.append(frame)
        self.stranger_speaks = False
        if partial := receiver.partial:
            if echo.is_arriving(partial, earliest):
                self._echo_so_far = len(partial)
            else:  # while we still send, there is time to be sure
                self.stranger_speaks = len(partial) > SOURCE_OFFSET or now >= line.sent_until
        line.event_count += foreign - self._echo_so_far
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
