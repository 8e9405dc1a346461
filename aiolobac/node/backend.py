"""What a node's sockets stand on: the stack in this process, or a node in another process."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from math import inf
from random import Random
from typing import Protocol
from weakref import WeakKeyDictionary

from aiolobac.base.backlog import Backlog, QueuedMessage
from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import ClosedError, fresh
from aiolobac.base.events import LinkEvent
from aiolobac.ipv6.events import Event
from aiolobac.ipv6.ports import Binding
from aiolobac.link.health import Health
from aiolobac.link.sending import Sender
from aiolobac.link.waiting import Signal


class Client(Protocol):
    """A socket, a ping or an uplink. Its methods must not call the application or the backend."""

    def handle(self, event: Event) -> None: ...

    def node_ended(self, cause: Exception) -> None: ...


class LinkWatcher(Protocol):
    def link_event(self, event: LinkEvent) -> None: ...


class Backend(ABC):
    """Runs a backlog on the event loop, with one timer, and tells its clients when it ends."""

    drops: DropCounter
    rng: Random

    def __init__(self, backlog: Backlog, health: Health) -> None:
        self.backlog, self.health = backlog, health
        self.loop = asyncio.get_running_loop()
        self.failure: Exception | None = None
        """Why the node no longer works: it is closed, or its link has died."""
        self.clients: dict[Hashable, Client] = {}
        """By a socket's binding, a ping's identifier and sequence number, or another key."""
        self.link_watchers = WeakKeyDictionary[LinkWatcher, None]()
        """A weak set that keeps its order."""
        self.changed = Signal()
        """Notified when the link's state, the backlog, our addresses or `failure` change."""
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._run_is_due = False
        backlog.wake = self._wake

    @property
    @abstractmethod
    def joined(self) -> bool:
        """Whether what the node sends now will leave."""

    @property
    @abstractmethod
    def outage(self) -> str:
        """Why we were last out of the ring."""

    # UDP. Addresses are packed, and each method raises the `OSError` that a socket would.

    @abstractmethod
    def bind(self, host: bytes, port: int, remote: tuple[bytes, int] | None) -> Binding: ...

    @abstractmethod
    def unbind(self, binding: Binding, sender: Sender) -> None:
        """Free the port and leave its groups. What `sender` has queued still leaves."""

    @abstractmethod
    def set_member(self, binding: Binding, group: bytes, member: bool) -> None: ...

    @abstractmethod
    def is_own(self, address: bytes) -> bool: ...

    @abstractmethod
    def source_for(self, destination: bytes) -> bytes: ...

    @abstractmethod
    def send_udp(
        self,
        binding: Binding,
        data: bytes,
        source: bytes | None,
        remote: tuple[bytes, int],
        queued: QueuedMessage,
    ) -> bool:
        """Return False, and do nothing, if there is no room for the datagram now."""

    # Time and life

    @abstractmethod
    def advance(self, now: float) -> None:
        """Do what is due."""

    @abstractmethod
    def flush(self) -> None:
        """Carry out what the last call has led to, and set the timer."""

    def check(self) -> None:
        if self.failure is not None:
            raise fresh(self.failure)

    async def wait_until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            await self.changed.wait()
            self.check()

    async def drain(self) -> None:
        while self.failure is None and self.backlog:
            await self.changed.wait()

    def close(self) -> None:
        self.end(ClosedError("the node is closed"))

    def end(self, cause: Exception) -> None:
        if self.failure is not None:
            return
        self.failure = cause
        self._set_timer(inf)
        self.backlog.close(mac_is_gone=False)
        clients, self.clients = self.clients, {}
        for client in clients.values():
            client.node_ended(cause)
        self.health.end(cause)
        self.changed.notify()

    def _tell_watchers(self, event: LinkEvent) -> None:
        for watcher in self.link_watchers:
            watcher.link_event(event)
        self.changed.notify()

    def _wake(self) -> None:
        """Messages end in the middle of other work, so their senders are told from the loop."""
        if not self._run_is_due:
            self._run_is_due = True
            self.loop.call_soon(self._run_backlog)

    def _run_backlog(self) -> None:
        self._run_is_due = False
        if self.failure is None:
            self.advance(self.loop.time())
        self.backlog.run()
        self.flush()
        self.changed.notify()

    def _set_timer(self, when: float) -> None:
        if when != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer_at = when
            self._timer = None if when == inf else self.loop.call_at(when, self._timer_fired)

    def _timer_fired(self) -> None:
        # A loop may call a little early, and the deadline must count as reached.
        now, self._timer_at = max(self._timer_at, self.loop.time()), inf
        self.advance(now)
        self.flush()
        self.changed.notify()
