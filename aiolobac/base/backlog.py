"""The table of messages that wait to be sent, on the program's side of the send queue.

A message is in this table from `sendto` until it has an outcome, and the table alone keeps order,
keys and deadlines. Each message is in one `State`:

    WAITING_FOR_ROOM -> WAITING_FOR_ADDRESS -> WAITING_FOR_MAC -> HANDED_OVER

Usually it skips the first three. The table also limits memory, so a flood is dropped before it is
compressed or crosses to the MAC's process.
"""

import errno
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from itertools import count
from math import inf
from typing import Any, Protocol, TypeAlias

from aiolobac.base.delays import DelayMeter
from aiolobac.base.drops import DropCounter
from aiolobac.base.queue import Deadlines, Entry, Flow, Outcome, Priority, Settled

__all__ = ["Backlog", "Kind", "Outcome", "Priority", "QueuedMessage", "State"]

MEMORY = 3840 * 1024
"""Octets for all flows together, with each message counted as its data and `OVERHEAD`."""
OVERHEAD = 256
SHEDDABLE_MEMORY = 256 * 1024
"""Further octets, for messages that may be dropped. A slow link sends less before they expire."""
DISCOVERY_ROOM = 160
"""For one peer's neighbour discovery, which must work however small `send_queue` is."""


class Kind(IntEnum):
    """The first step of every flow."""

    DISCOVERY = 0
    SOCKETS = 1
    REPLIES = 2
    FORWARDED = 3
    FRAMES = 4


_PROGRAMS = {
    Outcome.EXPIRED: "send_expired",
    Outcome.SHED: "send_shed",
    Outcome.WITHDRAWN: "send_withdrawn",
    Outcome.REPLACED: "send_replaced",
}
_DROP_REASONS: dict[Hashable, dict[Outcome, str]] = {
    # Neighbour discovery withdraws and replaces only what has become needless.
    Kind.DISCOVERY: {Outcome.EXPIRED: "nd_expired", Outcome.SHED: "nd_queue_full"},
    Kind.SOCKETS: _PROGRAMS,
    Kind.REPLIES: _PROGRAMS | {Outcome.EXPIRED: "icmp_expired", Outcome.SHED: "icmp_congested"},
    Kind.FORWARDED: _PROGRAMS
    | {Outcome.EXPIRED: "uplink_expired", Outcome.SHED: "uplink_queue_full"},
    Kind.FRAMES: _PROGRAMS,
}
_ANY_KIND = {
    Outcome.UNREACHABLE: "nd_unreachable",
    Outcome.CLOSED: "closed_unsent",
    Outcome.UNKNOWN: "worker_died",
}


class State(Enum):
    WAITING_FOR_ROOM = auto()
    WAITING_FOR_ADDRESS = auto()
    """Neighbour discovery is asking for the link address of its next hop."""
    WAITING_FOR_MAC = auto()
    """The MAC's process does not answer, or is being replaced."""
    HANDED_OVER = auto()


Callback: TypeAlias = "Callable[[QueuedMessage], object]"


@dataclass(slots=True, eq=False)
class QueuedMessage:
    """A message in the table. Its sender sets the first group of fields, and the table the rest."""

    flow: Flow = ()
    expires: float = inf
    """It never leaves after this time."""
    offline_timeout: float = inf
    """Seconds that it may wait for its address to be resolved, or for us to be in the ring."""
    key: Hashable = None
    """It takes the place of a waiting message of its flow that has this key."""
    sheddable: bool = False
    """Whether it may be dropped for lack of room, because its sender cannot wait."""
    on_settled: "Callback | None" = None
    destination: Hashable = None
    """A destination that does not answer holds up no other destination of the flow."""

    outcome: Outcome | None = field(default=None, init=False)
    error: OSError | None = field(default=None, init=False)
    """Why it could not be sent when it got room."""
    state: State | None = field(default=None, init=False)
    left_at: float | None = field(default=None, init=False)
    queued_at: float = field(default=inf, init=False)
    contents: Any = field(default=None, init=False, repr=False)
    """Its `start` function, its packets or its parts, in the three states of waiting."""

    _backlog: "Backlog | None" = field(default=None, init=False, repr=False)
    _number: int = field(default=-1, init=False, repr=False)
    _position: int = field(default=-1, init=False, repr=False)  # a replacement inherits it
    _line: Hashable = field(default=None, init=False, repr=False)
    _on_room: "Callback | None" = field(default=None, init=False, repr=False)
    _octets: int = field(default=0, init=False, repr=False)
    _packets: int = field(default=0, init=False, repr=False)
    _handed_at: float = field(default=inf, init=False, repr=False)
    _replaces: int | None = field(default=None, init=False, repr=False)
    _recalled_as: Outcome | None = field(default=None, init=False, repr=False)

    @property
    def may_have_left(self) -> bool:
        return self.outcome is Outcome.LEFT or self.outcome is Outcome.UNKNOWN

    def add_done_callback(self, callback: Callback) -> None:
        """Call this before the message is sent."""
        earlier = self.on_settled
        self.on_settled = callback if earlier is None else lambda m: (earlier(m), callback(m))

    def withdraw(self, outcome: Outcome = Outcome.WITHDRAWN) -> None:
        """Take it back. It gets this outcome, unless it is too late."""
        if self._backlog is not None:
            self._backlog.recall(self, outcome)


_Line: TypeAlias = OrderedDict[int, QueuedMessage]


class QueueService(Protocol):
    """A `SendQueue`, wherever it is. Each entry comes back through `Backlog.report`."""

    def enqueue(self, entry: Entry) -> None: ...

    def withdraw(self, number: int) -> None: ...


class Backlog:
    """A sender calls `admit`, and then `submit` once it knows the link address.

    A sender that can wait asks `has_room` first, and otherwise calls `wait_for_room`.
    """

    def __init__(self, room: int, queue: QueueService, memory: int = MEMORY) -> None:
        self._room, self._queue, self._memory = room, queue, memory
        self._now = -inf
        self._numbers = count()
        self._messages: dict[int, QueuedMessage] = {}
        self._by_key: dict[tuple[Flow, Hashable], QueuedMessage] = {}
        self._by_flow: dict[Flow, int] = {}
        self._kept_octets = 0
        self._sheddable = _Load()
        self._callbacks: deque[tuple[Callback, QueuedMessage]] = deque()
        self._paused = False

        self.unresolved: dict[Any, _Line] = {}
        """The messages that wait for an address, by that address."""
        self._roomless: dict[Hashable, _Line] = {}  # by flow and destination
        self._held: dict[Hashable, _Line] = {}  # one line, while the table is paused
        self._lines = {
            State.WAITING_FOR_ROOM: self._roomless,
            State.WAITING_FOR_ADDRESS: self.unresolved,
            State.WAITING_FOR_MAC: self._held,
        }
        # While a message waits for room, `offline_timeout` runs only if the link is offline.
        self._room_deadlines = Deadlines[QueuedMessage](stalled=True)
        self._other_deadlines = Deadlines[QueuedMessage](stalled=True)
        self._online = False
        self.deadline = inf
        """No message expires earlier. The owner must call `advance` then."""

        self.packets: Counter[Hashable] = Counter()
        """In the queue now, by kind."""
        self.frames_sent = 0
        self.delays = DelayMeter()
        self.drops: DropCounter = Counter()
        self.wake: Callable[[], None] = lambda: None
        """Asks the owner to call `run` soon, and to look at `deadline` again."""

    def __len__(self) -> int:
        return len(self._messages)

    def __iter__(self) -> Iterator[QueuedMessage]:
        return iter(list(self._messages.values()))

    @property
    def ipv6_packets(self) -> int:
        return self.packets.total() - self.packets[Kind.FRAMES]

    # Room

    def is_full(self, flow: Flow) -> bool:
        room = DISCOVERY_ROOM if flow[0] == Kind.DISCOVERY else self._room
        return self._by_flow.get(flow, 0) >= room

    def replaced_by(self, message: QueuedMessage) -> QueuedMessage | None:
        """The older message whose place this one would take."""
        older = None if message.key is None else self._by_key.get((message.flow, message.key))
        return None if older is message else older

    def has_room(self, message: QueuedMessage, size: int) -> bool:
        """Whether it may be admitted now, without overtaking a message that waits for room."""
        if (older := self.replaced_by(message)) is None:
            line = self._roomless and self._roomless.get((message.flow, message.destination))
            if self.is_full(message.flow) or (line and next(iter(line.values())) is not message):
                return False
        elif older.state is State.WAITING_FOR_ROOM:
            return False
        # The second half of the memory is kept for flows that have nothing in the queue.
        limit = self._memory // 2 if message.flow in self._by_flow else self._memory
        return message.sheddable or self._kept_octets + size + OVERHEAD <= limit

    def wait_for_room(
        self, message: QueuedMessage, start: Callable[[], bool], on_room: Callback, now: float
    ) -> None:
        """`run` calls `start` until that finds room and returns True.

        `on_room` is called when this wait is over, for any reason. The caller limits how many
        messages it has waiting.
        """
        self._enter(message, now)
        message._on_room = on_room
        self._move(message, State.WAITING_FOR_ROOM, (message.flow, message.destination), start)

    def admit(self, message: QueuedMessage, size: int, now: float) -> bool:
        """False if it is shed. If it may not be, and there is no memory, that is an `OSError`."""
        octets = size + OVERHEAD
        if not message.sheddable:
            if self._kept_octets + octets > self._memory:
                raise OSError(errno.ENOBUFS, "the send queue has no memory left")
            self._kept_octets += octets
        elif self._make_room(message, octets):
            self._sheddable.add((*message.flow, message), octets)
        else:
            self.settle(message, Outcome.SHED)
            return False
        message._octets = octets
        if message._backlog is None:
            self._enter(message, now)
        if message.state is State.WAITING_FOR_ROOM:
            self._leave_line(message)
        return True

    # Addresses

    def wait_for_address(self, message: QueuedMessage, address: Hashable, packets: Any) -> None:
        self._move(message, State.WAITING_FOR_ADDRESS, address, packets)

    def take_unresolved(self, address: Hashable) -> list[tuple[QueuedMessage, Any]]:
        """Resolution has ended. The caller must submit or settle each message, in this order."""
        taken = [(each, each.contents) for each in self.unresolved.get(address, {}).values()]
        for message, _ in taken:
            self._leave_line(message)
        self.wake()
        return taken

    # The MAC

    def submit(self, message: QueuedMessage, parts: tuple[Any, ...]) -> None:
        """Hand an admitted message to the MAC, unless it has been settled meanwhile."""
        if message._backlog is None:
            return
        message._packets = len(parts)
        self._count(message.flow, message._packets)
        if self._paused:
            self._move(message, State.WAITING_FOR_MAC, None, parts)
        else:
            self._hand_over(message, parts)

    def report(self, settled: Settled) -> None:
        """The MAC says what became of a message."""
        self.frames_sent += settled.parts_sent
        if (message := self._messages.get(settled.number)) is None:
            return
        if settled.outcome is Outcome.LEFT:
            self.delays.add(max(0, settled.started_at - message.queued_at))
            self.settle(message, Outcome.LEFT, settled.left_at)
        elif settled.outcome is Outcome.WITHDRAWN:
            self.settle(message, message._recalled_as or Outcome.WITHDRAWN)
        else:
            self.settle(message, settled.outcome)

    def set_online(self, online: bool, now: float) -> None:
        """Whether the link is sending."""
        self.advance(now)
        self._online = online
        self._follow_outage(now)

    def pause(self, since: float) -> None:
        """The MAC has not answered since then. Hand it nothing, and keep its deadlines for it."""
        if not self._paused:
            self._paused = True
            for message in self._handed_over():
                self._other_deadlines.add(message._number, message, max(since, message._handed_at))
            self._follow_outage(since)

    def resume(self, now: float) -> None:
        if self._paused:
            self.advance(now)
            self._paused = False
            for message in self._handed_over():
                self._other_deadlines.remove(message._number)
            for message in list(self._held.get(None, {}).values()):
                self._hand_over(message, message.contents)
            self._follow_outage(now)

    def lose_handed_over(self) -> None:
        """The MAC's process has died. Sending its messages again could deliver one twice."""
        for message in self._handed_over():
            self.settle(message, Outcome.UNKNOWN)

    # Outcomes

    def recall(self, message: QueuedMessage, outcome: Outcome) -> None:
        """Ask for a message back. It gets this outcome, unless it has left."""
        if message.state is not State.HANDED_OVER:
            self.settle(message, outcome)
        elif message._recalled_as is None:
            self._free_memory(message)
            message._recalled_as = outcome
            self._queue.withdraw(message._number)

    def settle(
        self, message: QueuedMessage, outcome: Outcome, left_at: float | None = None
    ) -> None:
        """End a message that the MAC does not hold, and count it if it is lost."""
        if message.outcome is not None:
            return
        message.outcome, message.left_at = outcome, left_at
        if reason := _DROP_REASONS[message.flow[0]].get(outcome) or _ANY_KIND.get(outcome):
            self.drops[reason] += 1
        if message._backlog is not None:
            self._leave_line(message)
            self._free_memory(message)
            self._count(message.flow, -message._packets)
            del self._messages[message._number]
            if message.key is not None and self._by_key.get((message.flow, message.key)) is message:
                del self._by_key[message.flow, message.key]
            message._backlog = None
        elif message.on_settled is None:
            return
        if message.on_settled is not None:
            self._callbacks.append((message.on_settled, message))
        self.wake()

    def advance(self, now: float) -> None:
        """Give up the messages whose time has run out."""
        self._now = now
        if now >= self.deadline:
            for message in self._room_deadlines.take_due(now) + self._other_deadlines.take_due(now):
                self.recall(message, Outcome.EXPIRED)
                self.settle(message, Outcome.UNKNOWN)  # if a MAC that does not answer holds it
            self._update_deadline()

    def run(self) -> None:
        """Make the callbacks that are due, and start the messages for which there is room now."""
        while self._callbacks:
            callback, message = self._callbacks.popleft()
            callback(message)
        # One message from each line at a time, so that the lines share the room.
        while any([self._start_next(name) for name in list(self._roomless)]):  # noqa: C419
            pass

    def close(self, *, mac_is_gone: bool = True) -> None:
        """The node has ended. A MAC that still runs reports on what it holds."""
        for message in self:
            if mac_is_gone or message.state is not State.HANDED_OVER:
                self.settle(message, Outcome.CLOSED)

    def _enter(self, message: QueuedMessage, now: float) -> None:
        """Add a message. If it replaces another, it takes that one's place in its line."""
        message._backlog, message.queued_at, self._now = self, now, now
        message._number = message._position = next(self._numbers)
        self._messages[message._number] = message
        if message.key is None:
            return
        older = self.replaced_by(message)
        self._by_key[message.flow, message.key] = message
        if older is None:
            return
        if older.state is State.HANDED_OVER:
            message._replaces = older._number  # only the MAC knows whether it has left
            return
        message._replaces = older._replaces
        if older.state is not None:
            message.state, message._line = older.state, older._line
            message._position = older._position
            self._lines[older.state][older._line][older._position] = message
            older.state = None
        self.settle(older, Outcome.REPLACED)

    def _move(self, message: QueuedMessage, state: State, line: Hashable, contents: Any) -> None:
        if (message.state, message._line) != (state, line):
            if message.state is not None:
                self._leave_line(message)
            message.state, message._line = state, line
            self._lines[state].setdefault(line, OrderedDict())[message._position] = message
        message.contents = contents
        waits_for_room = state is State.WAITING_FOR_ROOM
        deadlines = self._room_deadlines if waits_for_room else self._other_deadlines
        deadlines.add(message._number, message, self._now)
        self._update_deadline()

    def _leave_line(self, message: QueuedMessage) -> None:
        if message.state is not None and message.state is not State.HANDED_OVER:
            lines = self._lines[message.state]
            del lines[message._line][message._position]
            if not lines[message._line]:
                del lines[message._line]
        message.state = message.contents = None
        self._room_deadlines.remove(message._number, self._now)
        self._other_deadlines.remove(message._number, self._now)
        if message._on_room is not None:
            self._callbacks.append((message._on_room, message))
            message._on_room = None
            self.wake()

    def _start_next(self, name: Hashable) -> bool:
        if not (line := self._roomless.get(name)):
            return False
        message = next(iter(line.values()))
        try:
            if self.is_full(message.flow) or not message.contents():
                return False
        except OSError as error:
            message.error = error
            self.settle(message, Outcome.UNREACHABLE)
        if name in self._roomless:
            self._roomless[name] = self._roomless.pop(name)  # to the back
        return True

    def _hand_over(self, message: QueuedMessage, parts: tuple[Any, ...]) -> None:
        if message.state is not None:
            self._leave_line(message)
        message.state, message._handed_at = State.HANDED_OVER, self._now
        # A flow may be named by any objects, but only numbers can cross to another process.
        flow = tuple([step if type(step) is Priority else hash(step) for step in message.flow])
        is_forwarded = flow[0] == Kind.FORWARDED
        limits = message.expires, message.offline_timeout, message._replaces, is_forwarded
        self._queue.enqueue(Entry(message._number, flow, parts, *limits))

    def _handed_over(self) -> list[QueuedMessage]:
        return [
            message for message in self._messages.values() if message.state is State.HANDED_OVER
        ]

    def _follow_outage(self, when: float) -> None:
        if self._online and not self._paused:
            self._room_deadlines.resume(when)
        else:
            self._room_deadlines.stall(when)
        self._update_deadline()

    def _update_deadline(self) -> None:
        before = self.deadline
        self.deadline = min(self._room_deadlines.earliest, self._other_deadlines.earliest)
        if self.deadline < before:
            self.wake()

    def _count(self, flow: Flow, packets: int) -> None:
        self.packets[flow[0]] += packets
        if remaining := self._by_flow.pop(flow, 0) + packets:
            self._by_flow[flow] = remaining

    def _free_memory(self, message: QueuedMessage) -> None:
        octets, message._octets = message._octets, 0
        if not message.sheddable:
            self._kept_octets -= octets
        elif octets:
            self._sheddable.add((*message.flow, message), -octets)

    def _make_room(self, message: QueuedMessage, octets: int) -> bool:
        if self.is_full(message.flow) and self.replaced_by(message) is None:
            return False
        while self._sheddable.octets + octets > SHEDDABLE_MEMORY:
            if (loser := self._sheddable.loser(message.flow, octets)) is None:
                return False
            self.recall(loser, Outcome.SHED)
        return True


@dataclass(slots=True, eq=False)
class _Load:
    """A node in the tree of flows, with the memory that it holds. The leaves are messages."""

    octets: int = 0
    parts: "dict[Hashable, _Load]" = field(default_factory=dict)
    _largest: Hashable = None  # remembered, so that refusing a flood is cheap

    def add(self, steps: Flow, octets: int) -> None:
        load = self
        for step in steps:
            load.octets, load._largest = load.octets + octets, None
            part = load.parts.get(step) or load.parts.setdefault(step, _Load())
            if not part.octets + octets:
                del load.parts[step]
                return
            load = part
        load.octets += octets

    def largest(self) -> Hashable:
        """The part that holds most. Among equals, the newest."""
        if self._largest is None:
            self._largest = max(reversed(self.parts), key=lambda step: self.parts[step].octets)
        return self._largest

    def loser(self, flow: Flow, octets: int) -> QueuedMessage | None:
        """The message to drop for a new one in `flow`. None if that flow would hold most."""
        load = self
        for step in flow:
            own, largest = load.parts.get(step), load.parts[load.largest()]
            if largest.octets > (own.octets if own else 0) + octets:
                while not isinstance(key := largest.largest(), QueuedMessage):
                    largest = largest.parts[key]
                return key
            if own is None:
                break
            load = own
        return None
