"""What a station knows of the wire: the standard's SilenceTimer and EventCount.

A host reads an octet some time after it arrived, and its writes return long before the octets
have left. So we know only the earliest and the latest time at which a silence began. Timeouts
run from the latest (`silent_since`), and the time limits on our own answers from the `earliest`.
"""

from aiolobac.mstp.timing import TURNAROUND_OCTETS, octet_time


class Line:
    __slots__ = (
        "earliest",
        "event_count",
        "held_until",
        "octet_time",
        "sent_until",
        "silent_since",
        "turnaround",
    )

    def __init__(self, baud: int, now: float) -> None:
        self.octet_time = octet_time(baud)
        self.turnaround = TURNAROUND_OCTETS * self.octet_time
        self.silent_since = now
        self.earliest = now
        self.sent_until = now
        """When our last transmission leaves the wire."""
        self.held_until = now
        """We do not send before this time: after noise, or after a random delay."""
        self.event_count = 0

    @property
    def clear_at(self) -> float:
        """When we may start to send."""
        clear_at = self.silent_since + self.turnaround
        return clear_at if clear_at > self.held_until else self.held_until

    def heard(self, now: float, earliest: float) -> None:
        if now > self.silent_since:
            self.silent_since = now
        if earliest > self.earliest:
            self.earliest = earliest

    def sent(self, size: int, now: float) -> None:
        self.silent_since = self.earliest = self.sent_until = now + size * self.octet_time
        self.event_count = 0

    def expect_pads(self) -> None:
        """Leave room for a pad octet, which may come in a later read than its frame."""
        self.turnaround = (TURNAROUND_OCTETS + 1) * self.octet_time
