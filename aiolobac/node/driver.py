"""Drives the pure stack from a link and an event loop, with one timer."""

import asyncio
import logging
from collections.abc import Callable, Hashable
from math import inf
from typing import Protocol
from weakref import WeakKeyDictionary

from aiolobac.base.errors import ClosedError, fresh
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.ipv6 import events
from aiolobac.ipv6.stack import Stack
from aiolobac.link.interface import Link
from aiolobac.link.waiting import Signal

logger = logging.getLogger("aiolobac.ipv6")


class Client(Protocol):
    """A socket, a ping or an uplink. Its methods must not call the application or the driver."""

    def handle(self, event: events.Event) -> None: ...

    def node_ended(self, cause: Exception) -> None: ...


class LinkWatcher(Protocol):
    def link_event(self, event: LinkEvent) -> None: ...


UPLINK = "uplink"

_OUTAGES = frozenset(
    {
        LinkEventKind.NEVER_POLLED,
        LinkEventKind.NO_VALID_FRAMES,
        LinkEventKind.PORT_LOST,
        LinkEventKind.TOKEN_LOST,
        LinkEventKind.TRANSMIT_FAULT,
        LinkEventKind.WORKER_RESTARTED,
    }
)


class Driver:
    """The link's listener."""

    stack: Stack
    """Set by `start`."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.loop = asyncio.get_running_loop()
        self.failure: Exception | None = None
        """Why the node no longer works: it is closed, or its link has died."""
        self.clients: dict[Hashable, Client] = {}
        """By a socket's binding, a ping's identifier and sequence number, or `UPLINK`."""
        self.link_watchers = WeakKeyDictionary[LinkWatcher, None]()
        """A weak set that keeps its order."""
        self._outage = "this node has not joined the ring yet"
        self.changed = Signal()
        """The link's state or backlog, our addresses, or `failure`."""
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._settling = False
        link.backlog.wake = self._wake

    def start(self, stack: Stack) -> None:
        self.stack = stack
        stack.link_changed(self.loop.time())
        self.flush()

    @property
    def outage(self) -> str:
        """Why we were last out of the ring."""
        return self._outage if self.link.responsive else "the MAC's worker process does not answer"

    def check(self) -> None:
        if self.failure is not None:
            raise fresh(self.failure)

    async def wait_until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            await self.changed.wait()
            self.check()

    def flush(self) -> None:
        """Carry out all that the stack has asked for. Every call into the stack ends with this."""
        if self.failure is not None:
            return
        while outgoing := self.stack.packets_to_send():
            for queued, packets in outgoing:
                self.link.send(queued, packets)
        while (event := self.stack.next_event()) is not None:
            self._dispatch(event)
        if self.stack.deadline != self._timer_at:
            self._set_timer(self.stack.deadline)

    async def leave(self) -> None:
        """Let what is queued go, then say goodbye to the link. The caller limits the time."""
        await self._drain()
        if self.failure is None:
            # Not sooner, or the router would refuse the data that a deregistration overtook.
            self.stack.leave(self.loop.time())
            self.flush()
            await self._drain()

    def close(self) -> None:
        self.link_failed(ClosedError("the node is closed"))

    # LinkListener

    def packet_received(self, packet: bytes, source: bytes, destination: bytes) -> None:
        if self.failure is None:
            self.stack.receive(packet, source, destination, self.loop.time())
            self.flush()

    def link_event(self, event: LinkEvent) -> None:
        if self.failure is None:
            if event.kind in _OUTAGES:
                self._outage = event.message
            self._tell_watchers(event)
            if event.kind not in (LinkEventKind.STATION_JOINED, LinkEventKind.STATION_LEFT):
                self.stack.link_changed(self.loop.time())
            self.flush()

    def link_failed(self, error: Exception) -> None:
        if self.failure is not None:
            return
        self.failure = error
        self._set_timer(inf)
        self.link.backlog.close(mac_is_gone=False)
        clients, self.clients = self.clients, {}
        for client in clients.values():
            client.node_ended(error)
        self.link.health.end(error)
        self.changed.notify()

    async def _drain(self) -> None:
        while self.failure is None and self.link.backlog:
            await self.changed.wait()

    def _wake(self) -> None:
        """Messages end in the middle of other work, so their senders are told from the loop."""
        if not self._settling:
            self._settling = True
            self.loop.call_soon(self._settle)

    def _settle(self) -> None:
        self._settling = False
        if self.failure is None:
            self.stack.advance(self.loop.time())
        self.link.backlog.run()
        self.flush()
        self.changed.notify()

    def _dispatch(self, event: events.Event) -> None:
        key: Hashable
        match event:
            case events.DatagramReceived() | events.DatagramFailed():
                key = event.binding
            case events.EchoReceived() | events.EchoFailed():
                key = event.echo.identifier, event.echo.sequence
            case events.UplinkPacket():
                key = UPLINK
            case events.AddressesChanged():
                self.changed.notify()
                return
            case LinkEvent():
                logger.info("%s", event)
                self._tell_watchers(event)
                return
            case events.Notice(message, warning):
                logger.log(logging.WARNING if warning else logging.INFO, "%s", message)
                return
        if client := self.clients.get(key):
            client.handle(event)
        elif isinstance(event, events.EchoReceived):
            self.stack.interface.drops["icmp_echo_unexpected"] += 1

    def _tell_watchers(self, event: LinkEvent) -> None:
        for watcher in self.link_watchers:
            watcher.link_event(event)
        self.changed.notify()

    def _set_timer(self, when: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer_at = when
        self._timer = None if when == inf else self.loop.call_at(when, self._timer_fired)

    def _timer_fired(self) -> None:
        # A loop may call a little early, and the deadline must count as reached.
        now, self._timer_at = max(self._timer_at, self.loop.time()), inf
        self.stack.advance(now)
        self.flush()
        self.changed.notify()
