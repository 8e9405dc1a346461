"""Sends that wait for room."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass


@dataclass(eq=False, slots=True)
class Send:
    owner: Hashable
    source: bytes | None
    destination: bytes
    transmit: Callable[[], None]
    finished: Callable[[Exception | None], None] = lambda error: None
    """Called once if the send has had to wait: after `transmit`, or with why it failed."""
    abandoned: Callable[[], bool] = lambda: False


class Outbox:
    """Takes turns among sockets, and among the destinations of each.

    So neither a busy sender nor a dead neighbour holds up the others. Each owner bounds what it
    puts here: a task has one send at a time, and a transport has its buffer limit.
    """

    def __init__(self, has_room: Callable[[Send], bool], congested: Callable[[], bool]) -> None:
        self._has_room, self._congested = has_room, congested
        self._lanes: dict[tuple[Hashable, bytes], deque[Send]] = {}

    def __bool__(self) -> bool:
        return bool(self._lanes)

    def is_waiting(self, owner: Hashable, destination: bytes) -> bool:
        return (owner, destination) in self._lanes

    def add(self, send: Send) -> None:
        self._lanes.setdefault((send.owner, send.destination), deque()).append(send)

    def remove(self, send: Send) -> None:
        key = send.owner, send.destination
        if send in (lane := self._lanes.get(key, deque())):
            lane.remove(send)
            if not lane:
                del self._lanes[key]

    def take_all(self, owner: Hashable | None = None) -> list[Send]:
        """Remove the sends of one owner, or of all."""
        keys = [key for key in self._lanes if owner in (None, key[0])]
        return [send for key in keys for send in self._lanes.pop(key)]

    def run(self) -> None:
        """Send all that there is room for."""
        progress = True
        while progress and self._lanes:
            progress = False
            for key in list(self._lanes):
                if self._congested():
                    return
                progress |= self._try_lane(key)

    def _try_lane(self, key: tuple[Hashable, bytes]) -> bool:
        lane = self._lanes[key]
        send, failure = lane[0], None
        try:
            if not send.abandoned():
                if not self._has_room(send):
                    return False
                send.transmit()
        except OSError as error:
            failure = error
        lane.popleft()
        del self._lanes[key]
        if lane:
            self._lanes[key] = lane  # to the back of the line
        send.finished(failure)
        return True
