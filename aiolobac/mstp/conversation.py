"""Foresees when the client is about to answer a frame, so that the token can wait a moment.

The token can reach us a millisecond after a neighbour's frame, just before the client's answer
does. Passing it on would cost that answer a whole rotation.
"""

T_PROMPT = 0.004  # from a delivery, which leaves most of Tusage_delay to spare
LONG_AGO = float("-inf")


class Conversation:
    def __init__(self) -> None:
        self._window_ends = LONG_AGO
        self._answered = False
        self.answer_due = LONG_AGO
        """Until when a request is worth waiting for: the client answered the last frame so soon."""

    def delivered(self, now: float) -> None:
        self._window_ends = now + T_PROMPT
        self.answer_due = self._window_ends if self._answered else LONG_AGO
        self._answered = False

    def requested(self, now: float) -> None:
        self._answered |= now <= self._window_ends
        self.answer_due = LONG_AGO
