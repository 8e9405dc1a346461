"""Drives the pure stack from a link and an event loop, with one timer."""

import asyncio
import logging
from collections.abc import Callable, Hashable
from copy import copy
from math import inf
from typing import Protocol
from weakref import WeakKeyDictionary

from aiolobac.base.errors import ClosedError
from aiolobac.base.events import LinkEvent
from aiolobac.ipv6 import events
from aiolobac.ipv6.stack import Stack
from aiolobac.link.interface import Link
from aiolobac.node.outbox import Outbox, Send
from aiolobac.node.waiting import Signal

logger = logging.getLogger("aiolobac.ipv6")


class Client(Protocol):
    """A socket, a ping or an uplink. Its methods must not call the application or the driver."""

    def handle(self, event: events.Event) -> None: ...

    def node_ended(self, cause: Exception) -> None: ...


class LinkWatcher(Protocol):
    def link_event(self, event: LinkEvent) -> None: ...


UPLINK = "uplink"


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
        self.outbox = Outbox(self._has_room, lambda: self.stack.interface.congested)
        self.changed = Signal()
        """The link's state or backlog, our addresses, or `failure`."""
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf

    def start(self, stack: Stack) -> None:
        self.stack = stack
        stack.link_changed(self.loop.time())
        self.flush()

    def check(self) -> None:
        if self.failure is not None:
            raise fresh(self.failure)

    async def wait_until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            await self.changed.wait()
            self.check()

    def try_send(self, send: Send) -> bool:
        """Send at once if there is room. `send.finished` is not called."""
        self.check()
        try:
            if not self._has_room(send) or self.outbox.is_waiting(send.owner, send.destination):
                return False
            send.transmit()
            return True
        finally:
            self.flush()

    async def send(self, send: Send) -> None:
        """Send when there is room. If this is cancelled first, nothing is sent."""
        if self.try_send(send):
            return
        sent: asyncio.Future[Exception | None] = self.loop.create_future()

        def finished(error: Exception | None) -> None:
            if not sent.done():
                sent.set_result(error)

        send.finished, send.abandoned = finished, sent.done
        self.outbox.add(send)
        try:
            error = await sent
        except asyncio.CancelledError:
            self.outbox.remove(send)
            self.changed.notify()
            raise
        if error is not None:
            raise fresh(error)

    def flush(self) -> None:
        """Carry out all that the stack has asked for. Every call into the stack ends with this."""
        if self.failure is not None:
            return
        self._pass_packets()
        if self.outbox:
            self.outbox.run()
            self._pass_packets()
            self.changed.notify()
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
            for watcher in self.link_watchers:
                watcher.link_event(event)
            self.stack.link_changed(self.loop.time())
            self.link_drained()

    def link_drained(self) -> None:
        if self.failure is None:
            self.stack.advance(self.loop.time())
            self.flush()
            self.changed.notify()

    def link_failed(self, error: Exception) -> None:
        if self.failure is not None:
            return
        self.failure = error
        self._set_timer(inf)
        unsent = self.outbox.take_all()
        for send in unsent:
            send.finished(error)
        if lost := len(unsent) + self.stack.neighbors.waiting:
            self.stack.interface.drops["closed_unsent"] += lost
        clients, self.clients = self.clients, {}
        for client in clients.values():
            client.node_ended(error)
        self.changed.notify()

    def _has_room(self, send: Send) -> bool:
        return self.stack.has_room(send.source, send.destination, self.loop.time())

    async def _drain(self) -> None:
        while self.failure is None and (
            self.outbox or self.stack.neighbors.waiting or self.link.backlog
        ):
            await self.changed.wait()

    def _pass_packets(self) -> None:
        for packet in self.stack.packets_to_send():
            self.link.send(packet)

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
            case events.Notice(message, warning):
                logger.log(logging.WARNING if warning else logging.INFO, "%s", message)
                return
        if client := self.clients.get(key):
            client.handle(event)
        elif isinstance(event, events.EchoReceived):
            self.stack.interface.drops["icmp_echo_unexpected"] += 1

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


def fresh(error: Exception) -> Exception:
    """A copy to raise, since one exception raised again and again gathers tracebacks for ever."""
    try:
        twin = copy(error)
    except TypeError:
        return error.with_traceback(None)
    twin.__cause__ = error.__cause__
    return twin
