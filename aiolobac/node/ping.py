"""ICMPv6 echo, from the asking side."""

import asyncio
import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import count
from math import inf

from aiolobac.base.backlog import Kind, Outcome, Ticket
from aiolobac.base.errors import fresh
from aiolobac.ipv6.addressing import is_multicast, text
from aiolobac.ipv6.events import EchoFailed, EchoReceived, Event
from aiolobac.ipv6.wire.icmp import MAX_ECHO_DATA, Echo
from aiolobac.link.waiting import Signal
from aiolobac.node.driver import Driver
from aiolobac.node.sockaddr import socket_error

MAX_REPLIES = 1024
_PATTERN = bytes(range(256)) * 256


@dataclass(frozen=True, slots=True)
class EchoReply:
    source: IPv6Address
    size: int
    """Octets of data, as in the request."""
    hop_limit: int
    seconds: float


class NotSent(TimeoutError):
    """A request's time was up before it had left. The message says why."""


class Pinger:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._numbers = count(driver.stack.interface.rng.getrandbits(16) << 16 | 1)

    async def ping(
        self, destination: bytes, size: int, timeout: float | None, *, first_only: bool
    ) -> list[EchoReply]:
        """The replies within `timeout` of its leaving. It may wait as long again for a ring."""
        if size < 0 or not (timeout is None or timeout >= 0):
            raise ValueError(f"size and timeout must be 0 or more, not {size} and {timeout}")
        if size > MAX_ECHO_DATA:
            message = f"a ping holds {MAX_ECHO_DATA} octets at most, not {size}"
            raise OSError(errno.EMSGSIZE, message)
        driver = self._driver
        key = divmod(next(self._numbers) % (1 << 32), 1 << 16)
        driver.clients[key] = exchange = _Exchange(driver, Echo(*key, _PATTERN[:size]), destination)
        try:
            await exchange.run(timeout, first_only or not is_multicast(destination))
        finally:
            driver.clients.pop(key, None)
        return exchange.replies


class _Exchange:
    def __init__(self, driver: Driver, echo: Echo, destination: bytes) -> None:
        self._driver, self._echo, self._destination = driver, echo, destination
        self.replies: list[EchoReply] = []
        self._sent_at = 0.0
        self._failure: Exception | None = None
        self._changed = Signal()

    async def run(self, timeout: float | None, first_only: bool) -> None:
        loop, flow = self._driver.loop, (Kind.SOCKETS, "ping", self._destination)
        ticket = Ticket(flow, on_settled=lambda _: self._changed.notify())
        try:
            await self._send(ticket, timeout)
            await self._until(lambda: ticket.outcome or self.replies)
        finally:
            ticket.withdraw()
        if ticket.outcome is Outcome.EXPIRED:
            raise self._not_sent(timeout)
        left_at = max(loop.time(), ticket.left_at if ticket.left_at < inf else 0)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(None if timeout is None else left_at + timeout):
                await self._until(lambda: first_only and self.replies)

    async def _send(self, ticket: Ticket, timeout: float | None) -> None:
        driver, destination, start = self._driver, self._destination, self._driver.loop.time()

        def has_room() -> bool:
            memory = driver.link.backlog.has_memory(ticket, 2 * len(self._echo.data))
            return driver.stack.can_hold(None, destination, driver.loop.time()) and memory

        try:
            async with asyncio.timeout(timeout):
                await driver.wait_until(has_room)
        except TimeoutError:
            raise self._not_sent(timeout, "too much else is waiting to be sent") from None
        self._sent_at = now = driver.loop.time()
        ticket.patience = inf if timeout is None else start + timeout - now
        driver.stack.send_echo(self._echo, destination, ticket, now)
        driver.flush()

    async def _until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self._failure is not None:
                raise fresh(self._failure)
            await self._changed.wait()

    def _not_sent(self, timeout: float | None, reason: str | None = None) -> NotSent:
        driver, destination = self._driver, self._destination
        if reason is None:
            unresolved = driver.link.joined and driver.stack.neighbors.is_resolving()
            reason = "nobody has answered for its address" if unresolved else driver.outage
        return NotSent(f"the ping to {text(destination)} was not sent in {timeout:g} s: {reason}")

    # Client

    def handle(self, event: Event) -> None:
        if isinstance(event, EchoFailed) and not is_multicast(self._destination):
            self._failure = socket_error(event.errno, self._destination)
        elif isinstance(event, EchoReceived):
            if event.echo.data != self._echo.data or len(self.replies) >= MAX_REPLIES:
                self._driver.stack.interface.drops["icmp_echo_unexpected"] += 1
                return
            seconds = self._driver.loop.time() - self._sent_at
            source, size = IPv6Address(event.source), len(event.echo.data)
            self.replies.append(EchoReply(source, size, event.hop_limit, seconds))
        self._changed.notify()

    def node_ended(self, cause: Exception) -> None:
        self._failure = cause
        self._changed.notify()
