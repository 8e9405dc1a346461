"""ICMPv6 echo, from the asking side."""

import asyncio
import errno
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import count

from aiolobac.ipv6.addressing import is_multicast
from aiolobac.ipv6.events import EchoFailed, EchoReceived, Event
from aiolobac.ipv6.wire.icmp import MAX_ECHO_DATA, Echo
from aiolobac.node.driver import Driver, fresh
from aiolobac.node.outbox import Send
from aiolobac.node.sockaddr import socket_error
from aiolobac.node.waiting import Signal

MAX_REPLIES = 1024
_PATTERN = bytes(range(256)) * 256


@dataclass(frozen=True, slots=True)
class EchoReply:
    source: IPv6Address
    size: int
    """Octets of data, as in the request."""
    hop_limit: int
    seconds: float


class Pinger:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._numbers = count(driver.stack.interface.rng.getrandbits(16) << 16 | 1)

    async def ping(
        self, destination: bytes, size: int, timeout: float | None, *, first_only: bool
    ) -> list[EchoReply]:
        if size < 0 or not (timeout is None or timeout >= 0):
            raise ValueError(f"size and timeout must be 0 or more, not {size} and {timeout}")
        if size > MAX_ECHO_DATA:
            message = f"a ping holds {MAX_ECHO_DATA} octets at most, not {size}"
            raise OSError(errno.EMSGSIZE, message)
        driver = self._driver
        key = divmod(next(self._numbers) % (1 << 32), 1 << 16)
        driver.clients[key] = exchange = _Exchange(driver, Echo(*key, _PATTERN[:size]), destination)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    await exchange.run(self, first_only or not is_multicast(destination))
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

    async def run(self, owner: Pinger, first_only: bool) -> None:
        await self._driver.send(Send(owner, None, self._destination, self._transmit))
        while not (first_only and self.replies):
            if self._failure is not None:
                raise fresh(self._failure)
            await self._changed.wait()

    def _transmit(self) -> None:
        self._sent_at = self._driver.loop.time()
        self._driver.stack.send_echo(self._echo, self._destination, self._sent_at)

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
