"""What the MAC task needs of a clock, be it the host's or a simulation's."""

from typing import Protocol


class MacClock(Protocol):
    """One alarm, and the time."""

    def now(self) -> float: ...

    def stamp_read(self) -> tuple[float, float]:
        """For octets just read: the time, and the earliest at which they can have arrived."""

    def set_alarm(self, when: float, watch_from: float) -> None:
        """Ring at about `when`, once the port is read dry. It may ring early, or more often.

        `stamp_read` stays accurate for octets that arrive after `watch_from`.
        """

    def keep_watch(self) -> None:
        """After a read that has only put off what the alarm was set for."""

    def nap(self, seconds: float) -> None:
        """Block the event loop, so that octets gather in the port."""

    def reach(self, when: float) -> bool:
        """Return True at `when` if that is very near; otherwise set the alarm for it."""

    def cancel(self) -> None: ...
