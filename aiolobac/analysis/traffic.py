"""Traffic that wastes a trunk: requests that are sent again, and floods of broadcasts."""

from collections import Counter, defaultdict, deque
from typing import NamedTuple

from aiolobac.analysis.contents.decoded import BacnetMessage
from aiolobac.mstp.frames import BROADCAST, Frame

MAX_OPEN = 64
"""Requests to one station that are remembered. The oldest makes room."""
RETRY_WITHIN = 60.0
"""Seconds. The same request after that has an invoke ID that has come round again."""

STORM_SECONDS = 10
STORM_FROM_ONE = 30
STORM_FROM_ALL, STORM_FROM_EACH = 100, 4
"""One Who-Is makes every device broadcast, so a storm is many broadcasts from the same ones."""
SEARCHES = ("Who-Is", "Who-Has")
_MAX_BROADCASTS = 8192  # more than the wire carries in that time

_Transaction = tuple[int, str | None, str | None, int | None]
"""The client's station and address, the server's address, and the invoke ID."""


class Repeats:
    """Counts confirmed requests that were sent again before any answer."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[int, int]] = Counter()
        """By the stations of the client and the server."""
        self._open: dict[int, dict[_Transaction, tuple[bytes, float]]] = defaultdict(dict)

    def forget(self, server: int | None = None) -> None:
        """An answer from this station, or from any, may have been missed."""
        if server is None:
            self._open.clear()
        else:
            self._open.pop(server, None)

    def add(self, now: float, frame: Frame, message: BacnetMessage) -> bool:
        """True if this frame repeats a request."""
        is_repeat = False
        if frame.destination == BROADCAST:
            return False
        if message.from_server:
            key = frame.destination, message.destination, message.source, message.invoke_id
            self._open[frame.source].pop(key, None)
        elif message.pdu == "confirmed-request":
            waiting = self._open[frame.destination]
            key = frame.source, message.source, message.destination, message.invoke_id
            earlier, when = waiting.pop(key, (b"", now))
            if is_repeat := earlier == frame.data and now - when <= RETRY_WITHIN:
                self.counts[frame.source, frame.destination] += 1
            waiting[key] = frame.data, now
            if len(waiting) > MAX_OPEN:
                del waiting[next(iter(waiting))]
        return is_repeat


class Storm(NamedTuple):
    broadcasts: int
    seconds: float
    stations: tuple[int, ...]
    """Those that sent most searches or, if there were few, most broadcasts."""
    is_search: bool
    commonest: str


class Broadcasts:
    """Finds the worst storm."""

    def __init__(self) -> None:
        self.storm: Storm | None = None
        self._recent: deque[tuple[float, tuple[int, str | None], str]] = deque()
        self._origins: Counter[tuple[int, str | None]] = Counter()
        self._kinds: Counter[str] = Counter()

    def add(self, now: float, mac: int, address: str | None, kind: str) -> bool:
        """True during a storm. `address` is the sender's address behind the router `mac`."""
        recent, origins = self._recent, self._origins
        while recent and (now - recent[0][0] > STORM_SECONDS or len(recent) >= _MAX_BROADCASTS):
            _, old_origin, old_kind = recent.popleft()
            self._kinds[old_kind] -= 1
            origins[old_origin] -= 1
            if not self._kinds[old_kind]:
                del self._kinds[old_kind]
            if not origins[old_origin]:
                del origins[old_origin]
        recent.append((now, (mac, address), kind))
        origins[mac, address] += 1
        self._kinds[kind] += 1
        from_all = len(recent) >= max(STORM_FROM_ALL, STORM_FROM_EACH * len(origins))
        is_storm = from_all or origins[mac, address] >= STORM_FROM_ONE
        if is_storm and len(recent) > (self.storm.broadcasts if self.storm else 0):
            # The stations that only answer a search are not at fault.
            searches = Counter(origin for _, origin, what in recent if what in SEARCHES)
            most_searches = max(searches.values(), default=0)
            is_search = most_searches >= max(STORM_FROM_EACH, max(origins.values()) / 2)
            counts = searches if is_search else origins
            most = max(counts.values())
            senders = tuple(sorted({mac for (mac, _), n in counts.items() if 2 * n > most}))
            commonest = self._kinds.most_common(1)[0][0]
            self.storm = Storm(len(recent), now - recent[0][0], senders, is_search, commonest)
        return is_storm
