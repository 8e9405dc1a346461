"""Works out whose frame a run of unreadable octets was, and what it may have collided with."""

from aiolobac.analysis.station import Station
from aiolobac.analysis.timing import FrameTiming
from aiolobac.mstp.frames import HEADER_SIZE
from aiolobac.mstp.timing import T_REPLY_DELAY

STRAY_OCTETS = 2
"""An RS-485 driver may put this many octets on the wire as it switches off."""
_LONGEST_CONTROL_FRAME = HEADER_SIZE + 1 + STRAY_OCTETS  # with its pad
_SLOWEST_REPLY = 1.0


class GarbageRuns:
    """A run is all the garbage between two good frames."""

    def __init__(self, timing: FrameTiming) -> None:
        self._timing = timing
        self.count = 0
        self.after_search = 0
        """Runs that began soon after a Who-Is or Who-Has."""
        self._searched_at: float | None = None
        self._sender: Station | None = None
        self._answers_poll = False
        self._octets = 0

    def note_search(self) -> None:
        self._searched_at = self._timing.now

    def begin(self, sender: Station | None, *, answers_poll: bool) -> None:
        """`sender` is the station that had the right to send, if that is known."""
        self.count += 1
        self._sender, self._answers_poll, self._octets = sender, answers_poll, 0
        if sender:
            sender.garbled_answers += 1
            self._timing.note("garbled_answers", sender.mac)
        searched_at, self._searched_at = self._searched_at, None
        if searched_at is not None and self._timing.now is not None:
            self.after_search += self._timing.now - searched_at < T_REPLY_DELAY

    def may_be_reply(self, asked_at: float) -> bool:
        """True if a run that begins now may be a late reply to a request of that time."""
        now = self._timing.now
        return now is not None and T_REPLY_DELAY < now - asked_at < _SLOWEST_REPLY

    def extend(self, octets: int) -> None:
        self._octets += octets

    def end(self) -> None:
        # A damaged token keeps its length, and two in a row have twice that. A length between
        # those means an overlap. After a poll only one reply is due, so any more is a second one.
        if self._sender and self._octets > _LONGEST_CONTROL_FRAME:
            self._sender.overlaps += self._answers_poll or self._octets < 2 * HEADER_SIZE
        self._sender = None
