"""What a node needs to know about a medium that exists only inside this process."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from random import Random
from typing import TYPE_CHECKING, Any, Protocol

from aiolobac.link.transport import Connector, ProtocolT

if TYPE_CHECKING:  # the MAC's worker loads this module, and must stay small
    from aiolobac.lowpan.context import ContextTable
    from aiolobac.mstp.station import Station


class Simulation(Connector[ProtocolT]):
    """A simulated medium. Its nodes store nothing, and draw their randomness from its seed."""

    baud: int = 115200
    """On MS/TP, the rate of the nodes that name none."""

    @abstractmethod
    def new_random(self) -> Random:
        """A generator for one more node. The same seed gives the same sequence of them."""

    def share_contexts(self, contexts: "ContextTable") -> None:
        """Each node gives its table of compression contexts, for decoding what it sends."""


def find_simulation(connector: Connector[Any]) -> Simulation[Any] | None:
    """The simulated medium that `connector` is, or that it wraps.

    A connector wraps another if it keeps that one in an attribute, under any name.
    """
    found = [connector]
    for each in found:
        if isinstance(each, Simulation):
            return each
        slots = [getattr(each, name, None) for name in getattr(each, "__slots__", ())]
        for value in *vars(each).values(), *slots:
            if isinstance(value, Connector) and not any(value is other for other in found):
                found.append(value)
    return None


class MacClock(Protocol):
    """The time and one alarm, for a MAC: the host's clock, or a simulated bus's."""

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


class SimulatedMac(Protocol):
    """What a simulated bus needs from a MAC that connects to it."""

    @property
    def station(self) -> "Station": ...

    def use_clock(self, new_clock: Callable[[Callable[[], None]], MacClock]) -> MacClock:
        """Run on the bus's time. Returns the clock, which a port that is reopened keeps."""

    @property
    def is_stopped(self) -> bool:
        """False also while it waits for a lost port to come back."""

    def power_lost(self) -> None:
        """End the node at once, and do not open the port again."""


_connecting: ContextVar[list[SimulatedMac]] = ContextVar("connecting")


@contextmanager
def connecting(mac: SimulatedMac) -> Iterator[None]:
    """Say which MAC opens a port in this block.

    The bus cannot tell that from the protocol it gets, which a wrapper may have replaced.
    """
    macs = [mac]
    token = _connecting.set(macs)
    try:
        yield
    finally:
        macs.clear()  # timers and tasks that began in the block keep a copy of the context
        _connecting.reset(token)


def connecting_mac() -> SimulatedMac | None:
    """The MAC that is opening a port now. None for a listener or a self-test."""
    return next(iter(_connecting.get([])), None)
