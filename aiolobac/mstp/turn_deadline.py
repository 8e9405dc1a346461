"""When our next turn with the token must have come, if we are still in the ring.

No list of symptoms covers every way to be left out, so we go by progress. A rotation can last
milliseconds or minutes, so the deadline moves with the traffic that we hear. Only traffic that
fits into one rotation moves it: a station that repeats itself, or never stops, does not.
"""

from collections import Counter
from collections.abc import Sized
from math import inf

from aiolobac.mstp.frames import HEADER_SIZE, REQUEST_TYPES, FrameType

T_NO_TURN = 5.0
"""The time allowed for everything that is not counted: tokens, noise, and a frame in progress."""
T_PER_MASTER = 0.05
"""Added to that for each master, for passing the token."""
T_AFTER_FRAME, T_AFTER_REQUEST = 0.15, 0.3
"""The longest silences after a frame: Tusage_timeout with a margin, and Treply_timeout."""
MAX_TURN = 60.0
"""The most that the frames of one station can add, in seconds."""
MAX_SAME_FRAMES, MAX_SAME_POLLS = 32, 2
"""How many equal frames are counted in one rotation."""


class TurnDeadline:
    def __init__(self, octet_time: float, masters: Sized) -> None:
        self._octet_time, self._masters = octet_time, masters
        self.last_turn = -inf
        """The station sets this at each turn. The rest follows later, to keep a token cheap."""
        self._counted_turn = self._due = -inf
        # Both are emptied after a turn. `MAX_TURN` bounds the second, to 400 for each address.
        self._seconds_by_station: dict[int, float] = {}
        self._copies: Counter[bytes] = Counter()

    @property
    def due(self) -> float:
        self._start_rotation()
        return self._due

    def frame_heard(self, frame_type: int, source: int, octets: bytes, now: float) -> None:
        """Count any frame except a token. Its data may be damaged."""
        self._start_rotation()
        used = self._seconds_by_station.get(source, 0)
        if used >= MAX_TURN:
            return
        key = octets[:HEADER_SIZE] + octets[-4:]  # the header, and the data's CRC
        is_poll = frame_type == FrameType.POLL_FOR_MASTER
        if self._copies[key] < (MAX_SAME_POLLS if is_poll else MAX_SAME_FRAMES):
            self._copies[key] += 1
            silence = T_AFTER_REQUEST if frame_type in REQUEST_TYPES else T_AFTER_FRAME
            seconds = len(octets) * self._octet_time + silence
            self._seconds_by_station[source] = used + seconds
            self._due = max(self._due, min(self._due + seconds, now + self._allowance))
        elif is_poll:  # it has been round its addresses again, and left us out each time
            self._seconds_by_station[source] = MAX_TURN

    @property
    def _allowance(self) -> float:
        return T_NO_TURN + T_PER_MASTER * len(self._masters)

    def _start_rotation(self) -> None:
        if self.last_turn != self._counted_turn:
            self._counted_turn, self._due = self.last_turn, self.last_turn + self._allowance
            self._seconds_by_station.clear()
            self._copies.clear()
