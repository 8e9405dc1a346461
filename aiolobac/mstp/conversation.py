"""Foresees when the client is about to answer a frame, so that the token can wait a moment.

The token can reach us a millisecond after a neighbour's frame, just before the client's answer
does. Passing it on would cost that answer a whole rotation.
"""

T_PROMPT = 0.004  # from a delivery, which leaves most of Tusage_delay to spare
FORGIVEN = 1
"""Answers that may come late, or not at all, before we stop waiting for the next."""
LONG_AGO = float("-inf")


class Conversation:
    def __init__(self) -> None:
        self._window_ends = LONG_AGO
        self._unanswered = FORGIVEN + 1
        self.answer_due = LONG_AGO
        """Until when a request is worth waiting for: the client has lately answered so soon."""

    def delivered(self, now: float) -> None:
        self._window_ends = now + T_PROMPT
        self.answer_due = self._window_ends if self._unanswered <= FORGIVEN else LONG_AGO
        self._unanswered += 1

    def requested(self, now: float) -> None:
        if now <= self._window_ends:
            self._unanswered = 0
        self.answer_due = LONG_AGO
