"""Finds every resource that matches a query, now or later, and starts an observer for each.

Discovery only says which addresses to ask. With keys, the names and paths come from protected
answers, so a forged answer cannot put one resource in the place of another.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import chain, repeat
from typing import NoReturn

from aiocoap import Message, error
from aiocoap.util import linkformat

from aiolobac.base.events import LinkEventKind
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.coap.directory import Claim, Directory, News, TrustChanged, station_of
from aiolobac.coap.errors import NotTrusted, UnknownDevice
from aiolobac.coap.names import CORE_PATH, links_in
from aiolobac.coap.observation import Observer, Timing
from aiolobac.coap.sessions import Session
from aiolobac.coap.updates import Update
from aiolobac.link.health import Part
from aiolobac.link.tasks import TaskScope

FIRST_PAUSES, DISCOVERY_INTERVAL = (5, 15), 300
T_EXTRA_SEARCH = 10
"""Seconds from the end of an outage, or from giving up a silent device, until we search again."""
MAX_RESOURCES = 4096
MAX_DEVICES = 1024
MAX_ATTEMPTS = 3

_logger = logging.getLogger("aiolobac.coap")


class Watcher:
    def __init__(
        self,
        directory: Directory,
        timing: Timing,
        query: str,
        publish: Callable[[Update], None],
        tasks: TaskScope,
        part: Part,
    ) -> None:
        """`part` reports the devices that we should be able to ask, but cannot."""
        self._directory, self._timing, self._query = directory, timing, query
        self._publish, self._tasks, self._part = publish, tasks, part
        self._observed: set[tuple[str, str]] = set()
        self._lists: dict[str, bytes] = {}
        """Each address's last list of links."""
        self._fetching: dict[str, asyncio.Task[None]] = {}
        self._problems: dict[str, str] = {}
        self._warnings: set[str] = set()
        self._wake = asyncio.Event()
        self._had_outage = False
        self._extra_search: asyncio.Task[None] | None = None
        # A noisy ring loses its token often, and every device answers each search.
        self._extra_searches = TokenBucket(burst=3, per_second=1 / DISCOVERY_INTERVAL)

    async def run(self) -> NoReturn:
        pauses = chain(FIRST_PAUSES, repeat(DISCOVERY_INTERVAL))
        with self._part, self._directory.listening(self._hear):
            while True:
                self._wake.clear()
                for name, address in self._directory.addresses.items():
                    self._fetch(Claim(address, name))
                try:
                    await self._directory.ask_all(self._query, self._answered)
                except error.NetworkError:  # we are out of the ring, which the node reports
                    await asyncio.sleep(FIRST_PAUSES[0])
                    continue
                with suppress(TimeoutError):
                    async with asyncio.timeout(next(pauses)):
                        await self._wake.wait()

    def _hear(self, news: News) -> None:
        if isinstance(news, Claim):
            if (older := self._fetching.pop(news.address, None)) is not None:
                older.cancel()
            self._fetch(news)
        elif isinstance(news, TrustChanged) or news.kind is LinkEventKind.PORT_RESTORED:
            self._wake.set()
        elif news.kind is LinkEventKind.STATION_JOINED:
            # Servers of other makers send no notice when they start.
            known = {station_of(address) for address in chain(self._lists, self._fetching)}
            if set(news.stations) - known:
                self._wake.set()
        elif news.kind is LinkEventKind.TOKEN_LOST:
            self._had_outage = True
            if self._extra_search is not None:
                self._extra_search.cancel()
                self._extra_search = None
        elif news.kind is LinkEventKind.JOINED and self._had_outage:
            self._had_outage = False
            self._ask_again_soon()  # answers and notices may have been lost

    def _ask_again_soon(self) -> None:
        async def wake() -> None:
            await asyncio.sleep(T_EXTRA_SEARCH)
            self._extra_search = None
            if self._extra_searches.take(asyncio.get_running_loop().time()):
                self._wake.set()

        self._extra_search = self._extra_search or self._tasks.start(wake())

    def _answered(self, claim: Claim, response: Message) -> None:
        if response.payload != self._lists.get(claim.address, b""):
            self._fetch(claim)

    def _fetch(self, claim: Claim) -> None:
        keys = self._directory.sessions.keys
        if keys is not None and claim.name is not None and claim.name not in keys.trusted:
            if not claim.has_started:  # a notice does not say that the device matches
                self._warn(f"{claim.name} is not watched: {keys.name} trusts no key with that name")
        elif len(self._fetching) >= MAX_DEVICES:
            self._warn(f"more than {MAX_DEVICES} devices answer at once, so some must wait")
        elif claim.address not in self._fetching:
            self._fetching[claim.address] = self._tasks.start(self._fetch_list(claim.address))

    async def _fetch_list(self, address: str) -> None:
        """Devices that the user has named, or that refuse our key, are tried for ever."""
        is_given, failures = address in self._directory.addresses.values(), 0
        self._lists.pop(address, None)
        while True:
            # The longer limits are for a long list on a slow trunk.
            limit = (8 + self._directory.usual_wait + len(self._fetching)) * (1 + failures)
            try:
                async with asyncio.timeout(limit):
                    self._take_list(*await self._directory.sessions.contact(address, self._query))
                break
            except (error.Error, TimeoutError) as failure:
                reason = str(failure) or f"no answer from {address}"
                if is_given or isinstance(failure, NotTrusted):
                    self._report(address, reason)
                elif (failures := failures + 1) == MAX_ATTEMPTS or isinstance(
                    failure, UnknownDevice
                ):
                    self._warn(f"{address} is not watched: {reason}")
                    if not isinstance(failure, UnknownDevice):
                        self._ask_again_soon()
                    break
            await self._timing.wait_to_retry(len(self._problems))
        self._report(address, None)
        del self._fetching[address]

    def _take_list(self, session: Session, response: Message) -> None:
        if len(self._lists) >= MAX_DEVICES:
            del self._lists[next(iter(self._lists))]
        self._lists[session.address] = response.payload
        given = {address: name for name, address in self._directory.addresses.items()}
        host = session.name or given.get(session.address, session.address)
        if (twin := self._directory.learn(session)) is not None:
            self._warn(f"{twin.address} and {session.address} are both {host}; one is watched")
        for link in links_in(response):
            if (host, link.href) in self._observed or not _matches(link, self._query):
                continue
            if len(self._observed) >= MAX_RESOURCES:
                self._warn(f"more than {MAX_RESOURCES} resources match, so some are not watched")
                return
            try:
                observer = Observer(self._directory, self._timing, host, link.href, self._publish)
            except ValueError:
                self._warn(f"{host} lists {link.href!r}, which is not a path")
                continue
            self._observed.add((host, link.href))
            self._tasks.start(observer.run())

    def _report(self, address: str, problem: str | None) -> None:
        if problem is None:
            self._problems.pop(address, None)
        else:
            self._problems[address] = problem
        if not self._problems:
            self._part.recover()
            return
        first, *others = self._problems.values()
        self._part.fail(first + (f" (and {len(others)} more)" if others else ""))

    def _warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < MAX_DEVICES:
            self._warnings.add(text)
            _logger.warning("%s", text)


def _matches(link: linkformat.Link, query: str) -> bool:
    """The filter of RFC 6690 section 4.1, which a server is free to ignore."""
    if not link.href.startswith("/") or link.href == "/" + "/".join(CORE_PATH):
        return False  # a server speaks only for its own resources
    if not query:
        return True
    key, _, pattern = query.partition("=")
    values = [value or "" for name, value in [*link.attr_pairs, ("href", link.href)] if name == key]
    words = [*values, *(word for value in values for word in value.split())]
    if pattern.endswith("*"):
        return any(word.startswith(pattern[:-1]) for word in words)
    return pattern in words
