"""ICMPv6 echo, from the asking side."""

import asyncio
import errno
import operator
from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import count
from typing import Protocol

from aiolobac.base.answer_timer import AnswerTimer
from aiolobac.base.backlog import Kind, Outcome
from aiolobac.base.errors import NotSent, fresh
from aiolobac.ipv6.addressing import is_multicast, text
from aiolobac.ipv6.events import EchoFailed, EchoReceived, Event
from aiolobac.ipv6.wire.icmp import MAX_ECHO_DATA, Echo
from aiolobac.link.sending import OutgoingMessage, Sender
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


class Ping(Protocol):
    """`Pinger.ping`, here or in another process."""

    async def __call__(
        self, destination: bytes, size: int, timeout: float | None, *, first_only: bool
    ) -> list[EchoReply]: ...


def check_ping(size: int, timeout: float | None) -> None:
    if operator.index(size) < 0 or not (timeout is None or timeout >= 0):
        raise ValueError(f"size and timeout must be 0 or more, not {size} and {timeout}")
    if size > MAX_ECHO_DATA:
        raise OSError(errno.EMSGSIZE, f"a ping holds {MAX_ECHO_DATA} octets at most, not {size}")


class Pinger:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._sender = Sender(driver.loop, driver.backlog, Kind.SOCKETS, driver.check)
        self._numbers = count(driver.stack.interface.rng.getrandbits(16) << 16 | 1)

    async def ping(
        self,
        destination: bytes,
        size: int,
        timeout: float | None,
        *,
        first_only: bool,
        sender: object = None,
    ) -> list[EchoReply]:
        """The replies within `timeout` of the departure. Raises `NotSent` if it never left.

        The pings of different senders take turns.
        """
        check_ping(size, timeout)
        driver = self._driver
        driver.check()
        key = divmod(next(self._numbers) % (1 << 32), 1 << 16)
        echo = Echo(*key, _PATTERN[:size])
        queued = self._sender.new_message(
            destination, offline_timeout=timeout, flow=(sender, destination)
        )

        def start() -> bool:
            try:
                return driver.stack.send_echo(echo, destination, queued, driver.loop.time())
            finally:
                driver.flush()

        driver.clients[key] = ping = _Ping(driver, echo, destination, timeout, first_only)
        try:
            return await ping.wait(await self._sender.send(queued, start))
        finally:
            queued.withdraw()
            driver.clients.pop(key, None)


class _Ping:
    """Collects the replies to one request."""

    def __init__(
        self,
        driver: Driver,
        echo: Echo,
        destination: bytes,
        timeout: float | None,
        first_only: bool,
    ) -> None:
        self._driver, self._echo, self._destination = driver, echo, destination
        self._timeout, self._first_only = timeout, first_only or not is_multicast(destination)
        self._replies: list[EchoReply] = []
        self._started_at = driver.loop.time()
        self._ended: asyncio.Future[Exception | None] = driver.loop.create_future()

    async def wait(self, request: OutgoingMessage) -> list[EchoReply]:
        timer = AnswerTimer(self._driver.loop, self._end, self._not_sent)
        timer.follow(request)
        if self._timeout is not None:
            timer.start(self._timeout)
        try:
            if (error := await self._ended) is not None:
                raise fresh(error)
        finally:
            timer.stop()
        return self._replies

    def _end(self, error: Exception | None = None) -> None:
        if not self._ended.done():
            self._ended.set_result(error)

    def _not_sent(self, request: OutgoingMessage) -> None:
        driver, destination = self._driver, self._destination
        if request.outcome is Outcome.UNREACHABLE:
            self._end(socket_error(errno.EHOSTUNREACH, destination))
        elif request.outcome is Outcome.EXPIRED:
            unresolved = driver.link.joined and driver.stack.neighbors.is_resolving()
            reason = "nobody has answered for its address" if unresolved else driver.outage
            name = f"the ping to {text(destination)}"
            self._end(NotSent(f"{name} was not sent in {self._timeout:g} s: {reason}"))

    # Client

    def handle(self, event: Event) -> None:
        if isinstance(event, EchoFailed) and not is_multicast(self._destination):
            self._end(socket_error(event.errno, self._destination))
        elif isinstance(event, EchoReceived):
            if event.echo.data != self._echo.data or len(self._replies) >= MAX_REPLIES:
                self._driver.stack.interface.drops["icmp_echo_unexpected"] += 1
                return
            seconds = self._driver.loop.time() - self._started_at
            source, size = IPv6Address(event.source), len(event.echo.data)
            self._replies.append(EchoReply(source, size, event.hop_limit, seconds))
            if self._first_only:
                self._end()

    def node_ended(self, cause: Exception) -> None:
        self._end(cause)
