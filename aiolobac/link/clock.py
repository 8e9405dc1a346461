"""What the MAC task needs of a clock, be it the host's or a simulation's."""

from typing import Protocol


class MacClock(Protocol):
    """Tells the time, and has one alarm."""

    def now(self) -> float: ...

    def epoch(self) -> float:
        """The Unix time at which `now` was zero."""

    def offset(self) -> float:
        """What to add to a time of the event loop to get this clock's time."""

    def stamp_read(self) -> tuple[float, float]:
        """For octets just read: the time, and the earliest at which they can have arrived."""

    def set_alarm(self, when: float, watch_from: float) -> None:
        """Call back at about `when`, after reading all that the port holds.

        The call may come early, or more than once. `stamp_read` stays accurate for
        octets that arrive after `watch_from`.
        """

    def keep_watch(self) -> None:
        """Call this instead of `set_alarm` after a read that only made the deadline later."""

    def nap(self, seconds: float) -> None:
        """Block the event loop, so that octets gather in the port."""

    def reach(self, when: float) -> bool:
        """Return True at `when` if that is very near; otherwise set the alarm for it."""

    def cancel(self) -> None: ...
