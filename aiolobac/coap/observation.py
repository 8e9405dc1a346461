"""Follows one resource for as long as the program wants it, whatever happens to its device.

An observation (RFC 7641) can die without a word. So a value is believed only for a limited time,
and the device is asked again before that time is over. News from the ring only makes this quicker.
"""

import asyncio
import zlib
from collections.abc import Callable
from typing import Any, NoReturn

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import MAX_REGULAR_BLOCK_SIZE_EXP

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.coap.directory import Claim, Directory, News, TrustChanged, ip_of, station_of
from aiolobac.coap.errors import NoAnswer, ResponseError
from aiolobac.coap.sessions import Session, SessionLost
from aiolobac.coap.updates import Update
from aiolobac.link.tasks import TaskScope
from aiolobac.node.node import Node

MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL = 15.0, 120.0
MIN_RETRY_PAUSE, MAX_RETRY_PAUSE = 3.0, 60.0
MIN_REGISTRATION_GAP = 1.0
TRANSFER_TIMEOUT = 600.0
"""For a value from a device that has just answered, since the value may be very large."""

_CHECK_OCTETS, _RETRY_OCTETS = 100, 300
_CHECK_SHARE, _CHECK_SHARE_WITHOUT_RING, _RETRY_SHARE = 0.007, 0.02, 0.05
"""The part of the link's time that checks, and attempts to reach offline devices, may take."""
_RETRY_STEP = 10.0
"""How often, in seconds, a pause before a retry is computed again."""
_EARLY = 0.02  # a timer may fire this much before its time
_WE_ARE_ALONE = LinkEventKind.SOLE_MASTER, LinkEventKind.PORT_LOST
_WE_ARE_BACK = LinkEventKind.JOINED, LinkEventKind.PORT_RESTORED


class Timing:
    """The intervals of all of a program's observers. They grow so that the link stays free."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.observers: set[Observer] = set()

    def check_interval(self, address: str) -> float:
        """It is shorter where the ring would not tell us that the device has gone."""
        in_ring = self._node.mac is not None and station_of(address) is not None
        share = _CHECK_SHARE if in_ring else _CHECK_SHARE_WITHOUT_RING
        octets = sum(_CHECK_OCTETS + each.size for each in self.observers)
        seconds = octets / (share * self._node.octets_per_second)
        return min(max(seconds, MIN_CHECK_INTERVAL), MAX_CHECK_INTERVAL)

    @property
    def answer_timeout(self) -> float:
        """Time for two retransmissions, also when all observers ask at once."""
        octets = sum(each.size for each in self.observers)
        queue = self._node.round_trip * (1 + len(self.observers))
        return 10 + queue + 2 * octets / self._node.octets_per_second

    def retry_pause(self, others: int = 0) -> float:
        """`others` counts further devices that are being tried again."""
        failing = others + sum(not each.is_online for each in self.observers)
        seconds = failing * _RETRY_OCTETS / (_RETRY_SHARE * self._node.octets_per_second)
        return min(max(seconds, MIN_RETRY_PAUSE), MAX_RETRY_PAUSE)

    async def wait_to_retry(self, others: int = 0) -> None:
        """Sleep for `retry_pause`, which gets shorter if other devices come online meanwhile."""
        waited, pause = 0.0, MAX_RETRY_PAUSE
        while (pause := min(pause, self.retry_pause(others))) > waited:
            until = min(pause, waited + _RETRY_STEP)
            await asyncio.sleep(until - waited)
            waited = until


class Observer:
    def __init__(
        self,
        directory: Directory,
        timing: Timing,
        host: str,
        path: str,
        publish: Callable[[Update], None],
    ) -> None:
        """`path` is as in a URI, and may have a query."""
        self._directory, self._sessions, self._timing = directory, directory.sessions, timing
        self._host, self._path, self._publish = host, path, publish
        self._uri = f"coap://{host}{path}"
        self._request = Message(code=aiocoap.GET, uri=self._uri)
        self._block: tuple[int, bool, int] | None = 0, False, MAX_REGULAR_BLOCK_SIZE_EXP
        """Unless we ask for blocks, aiocoap's servers send a value of any size in one datagram."""
        self._loop = asyncio.get_running_loop()
        self._last: Update | None = None
        self._session: Session | None = None
        self._check_at = 0.0
        self._expiry: asyncio.TimerHandle | None = None
        self._interruption: asyncio.Timeout | None = None
        self.size = 0
        """Of the last value, in octets."""

    @property
    def is_online(self) -> bool:
        return self._last is not None and self._last.online

    async def run(self) -> NoReturn:
        self._timing.observers.add(self)
        self._await_first_answer(self._loop.time())
        try:
            with self._directory.listening(self._hear):
                while True:
                    earliest = self._loop.time() + MIN_REGISTRATION_GAP
                    try:
                        async with asyncio.timeout(None) as self._interruption:
                            await self._attempt()
                    except TimeoutError:
                        pass
                    self._interruption = None
                    await asyncio.sleep(earliest - self._loop.time())
        finally:
            self._timing.observers.discard(self)
            if self._expiry is not None:
                self._expiry.cancel()

    async def _attempt(self) -> None:
        """Register and follow the resource. Return when it is time to register again."""
        try:
            await self._observe()
        except SessionLost:
            return
        except error.Error as failure:
            self._offline(failure)
        except TimeoutError:
            self._no_answer()
        else:
            return
        await self._timing.wait_to_retry()

    async def _observe(self) -> None:
        async with asyncio.timeout(self._timing.answer_timeout):
            session = self._session = await self._directory.locate(self._host)
        request = self._sessions.start(session, self._request.copy(observe=0, block2=self._block))
        try:
            with session.when_ended(self._restart):
                is_awake = session.silent_for < MIN_REGISTRATION_GAP
                async with asyncio.timeout(
                    TRANSFER_TIMEOUT if is_awake else self._timing.answer_timeout
                ):
                    response = await self._sessions.response_to(request, session)
                if response.code == aiocoap.BAD_OPTION and self._block:
                    self._block = None  # this server does not know blocks
                    return
                if not response.code.is_successful():
                    raise ResponseError(self._uri, response)
                self._online(response, is_news=False)
                if response.opt.observe is None:  # it cannot be observed, so we poll it
                    await asyncio.sleep(self._check_at - self._loop.time())
                else:
                    await self._follow(request.observation, session)
        finally:
            if not request.observation.cancelled:
                request.observation.cancel()

    async def _follow(self, observation: Any, session: Session) -> None:
        async with TaskScope(lambda failure: None) as tasks:  # `result` raises the failure
            reader = tasks.start(self._read(observation, session))
            while True:
                await asyncio.wait([reader], timeout=self._check_at - self._loop.time())
                if reader.done():
                    return reader.result()
                if self._loop.time() >= self._check_at - _EARLY and not await self._check(session):
                    return None

    async def _read(self, observation: Any, session: Session) -> None:
        try:
            async for response in observation:
                if response.code == aiocoap.SERVICE_UNAVAILABLE:
                    raise ResponseError(self._uri, response)
                if session.ended or not response.code.is_successful():
                    return  # registering again shows the cause
                session.heard()
                self._online(response, is_news=True)
        except error.NetworkError:
            return
        except ResponseError:
            raise
        except error.Error as failure:
            raise self._sessions.explain(failure, session) from failure

    async def _check(self, session: Session) -> bool:
        """Whether the device still has the value that we have.

        This is a plain GET. Registering again would leave the old observation behind at servers
        that know observations only by their token.
        """
        was_due = self._check_at
        try:
            async with asyncio.timeout(self._timing.answer_timeout):
                response = await self._sessions.ask(session, self._request)
        except TimeoutError:
            if self._check_at == was_due:
                raise
            return True  # a notification has come meanwhile
        if not (self._last and response.code.is_successful()):
            return False
        if is_same := bool(response.payload == self._last.payload):
            self._online(response, is_news=False)
        return is_same

    # What the program is told

    def _online(self, response: Message, *, is_news: bool) -> None:
        self.size = len(response.payload)
        assert self._session is not None
        interval = self._timing.check_interval(self._session.address)
        if not self.is_online:  # devices that come together are then checked at different times
            interval *= 1 - zlib.crc32(self._uri.encode()) % 100 / 200
        self._check_at = self._loop.time() + interval
        self._expire_at(self._check_at + self._timing.answer_timeout)
        update = Update(self._name, self._path, self._uri, True, response.payload, response)
        if is_news or update != self._last:
            self._last = update
            self._publish(update)

    def _offline(self, cause: Exception) -> None:
        if self._expiry is not None:
            self._expiry.cancel()
        if self._last is None or _kind(self._last.error) != _kind(cause):
            self._last = Update(self._name, self._path, self._uri, False, None, error=cause)
            self._publish(self._last)

    def _no_answer(self, reason: str = "") -> None:
        if self._session is not None:
            self._session.in_doubt = True
        self._offline(NoAnswer(f"no answer from {self._name}{reason and ': '}{reason}"))

    def _await_first_answer(self, since: float) -> None:
        # At a start, further observers are still being added, and their requests delay ours.
        deadline = since + max(self._timing.answer_timeout, self._directory.usual_wait)
        if self._loop.time() < deadline - _EARLY:
            self._expiry = self._loop.call_at(deadline, self._await_first_answer, since)
        else:
            self._no_answer()

    def _expire_at(self, when: float) -> None:
        # A timer of its own, so that no series of interruptions can keep an old value alive.
        if self._expiry is not None:
            self._expiry.cancel()
        self._expiry = self._loop.call_at(when, self._no_answer)

    @property
    def _name(self) -> str:
        if not self._host.startswith("["):
            return self._host
        return (self._session and self._session.name) or str(ip_of(self._host))

    # What makes it quicker

    def _hear(self, news: News) -> None:
        address = self._session.address if self._session else self._host
        if isinstance(news, Claim):
            if news.name == self._host or news.address == address:
                self._restart()
        elif isinstance(news, TrustChanged):
            if not self.is_online:
                self._restart()
        elif address.startswith("["):
            self._hear_ring(news, station_of(address))

    def _hear_ring(self, event: LinkEvent, station: int | None) -> None:
        is_named = station in event.stations
        if self._last is None:
            return  # the first attempt is under way
        if not self.is_online:
            if event.kind in _WE_ARE_BACK or (
                event.kind is LinkEventKind.STATION_JOINED and is_named
            ):
                self._restart()
        elif (event.kind is LinkEventKind.STATION_LEFT and is_named) or (
            event.kind in _WE_ARE_ALONE and station != self._directory.node.mac
        ):
            self._no_answer(event.message)
            self._restart()

    def _restart(self) -> None:
        if self._interruption is not None and not self._interruption.expired():
            self._interruption.reschedule(self._loop.time())


def _kind(failure: Exception | None) -> object:
    return failure.code if isinstance(failure, ResponseError) else type(failure)
