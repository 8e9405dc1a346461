"""Finds the device that has a name, and passes on news of devices that come and go.

Answers to discovery and notices can be forged, so they only say where to try a handshake.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from math import inf
from secrets import token_bytes
from typing import Any, NoReturn, TypeAlias

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import COAP_PORT
from aiocoap.util import hostportjoin, hostportsplit

from aiolobac.base.events import LinkEvent
from aiolobac.coap.errors import NoAnswer, NotTrusted, UnknownDevice
from aiolobac.coap.groups import multicast
from aiolobac.coap.names import CORE_PATH, is_name, name_in
from aiolobac.coap.remote import ALL_COAP_NODES
from aiolobac.coap.sessions import Session, Sessions, SharedWork
from aiolobac.link.tasks import TaskScope
from aiolobac.node.node import Node

NOTICE_PORT = 61631
"""Not CoAP's own port, which a server on the same node may need."""
NOTICE_PAUSES = 0, 3, 10
"""Nothing acknowledges a multicast, so a notice is sent after each of these pauses."""
SEARCH_ROUNDS = 3
MAX_NAMES = 1024
MAX_CANDIDATES = 32
"""How many addresses are tried at the same time for one name."""

_NOTICE_PATH = ".well-known", "rd"  # RFC 9176 section 5.1: "please fetch my links"


@dataclass(frozen=True, slots=True)
class Claim:
    """A server says that it is at this address. Nothing proves it."""

    address: str
    name: str | None
    has_started: bool = False


@dataclass(frozen=True, slots=True)
class TrustChanged:
    pass


News: TypeAlias = Claim | LinkEvent | TrustChanged


def parse_host(text: str) -> str:
    """A device's name, or its address in one standard spelling, from the host part of a URI."""
    if is_name(text.lower()):
        return text.lower()
    try:
        host, port = hostportsplit(text) if text.startswith("[") else (text, None)
        address = IPv6Address(host.partition("%")[0])
    except ValueError:
        raise ValueError(f"{text!r} is neither a device's name nor an IPv6 address") from None
    return str(hostportjoin(str(address), None if port == COAP_PORT else port))


def ip_of(address: str) -> IPv6Address:
    return IPv6Address(hostportsplit(address)[0])


def station_of(address: str) -> int | None:
    """The MS/TP address that an IPv6 address is made from, if any (RFC 8163 section 6)."""
    packed = ip_of(address).packed
    is_local = packed[:15] == IPv6Address("fe80::ff:fe00:0").packed[:15]
    return packed[15] if is_local else None


async def announce(node: Node, name: str | None) -> None:
    """Tell the link that a server has started, so that its observers register again at once."""
    notice = Message(code=aiocoap.POST, uri_path=_NOTICE_PATH)
    notice.opt.uri_query = [f"ep={name}"] if name else []
    notice.mtype, notice.mid, notice.token = aiocoap.NON, 0, token_bytes(4)
    with suppress(OSError):  # the node has ended, which `serve_forever` reports
        async with node.udp() as sock:
            for pause in NOTICE_PAUSES:
                await asyncio.sleep(pause)
                await node.wait_joined()
                await sock.sendto(notice.encode(), (ALL_COAP_NODES[0], NOTICE_PORT))
            await sock.drain()


class Directory:
    def __init__(
        self,
        node: Node,
        context: Any,
        sessions: Sessions,
        addresses: Mapping[str, str],
        tasks: TaskScope,
    ) -> None:
        self.node, self.sessions, self.addresses = node, sessions, addresses
        self._context, self._tasks = context, tasks
        self._proved: dict[str, Session] = {}
        self._claimed: dict[str, str] = {}
        self._notices: dict[str, bytes] = {}
        """The token of each address's last notice, by which its repetitions are known."""
        self._searches: SharedWork[Session] = SharedWork()
        self._listeners: dict[Callable[[News], None], None] = {}
        self._is_listening = False

    @property
    def usual_wait(self) -> float:
        """Seconds in which a device that works should answer, given what else we have asked."""
        return 2 + self.node.round_trip * (2 + self.sessions.unanswered)

    async def locate(self, host: str, max_silence: float = inf) -> Session:
        """A session with the device that has this name or address."""
        if not is_name(host):
            return await self.sessions.at(host, max_silence)
        keys = self.sessions.keys
        if keys is not None and host not in keys.trusted:
            raise UnknownDevice(
                f"{host} is an unknown device: {keys.name} trusts no key with that name"
            )
        self._listen()
        known = self._proved.get(host)
        if known and not (known.ended or known.in_doubt or known.silent_for > max_silence):
            return known
        session = await self._searches.run(host, lambda: self._search(host))
        if known is not None and known.address != session.address:
            known.end()  # the device has moved, and so must those who wait for it
        _remember(self._proved, host, session)
        return session

    def learn(self, session: Session) -> Session | None:
        """Note where a name is. Return the session of another working device with that name."""
        if session.name is None:
            return None
        known = self._proved.get(session.name)
        if known is None or known.ended or known.in_doubt:
            _remember(self._proved, session.name, session)
            if known is not None and known is not session:
                known.end()
            return None
        return None if known is session else known

    async def ask_all(self, query: str, on_answer: Callable[[Claim, Message], None]) -> None:
        """Ask every server on the link for its links, once."""

        def take(response: Message) -> None:
            if response.code.is_successful():
                claim = Claim(parse_host(response.remote.hostinfo), name_in(response))
                self._note(claim)
                on_answer(claim, response)

        request = Message(code=aiocoap.GET, uri_path=CORE_PATH, uri_query=[query] if query else [])
        Session(f"[{ALL_COAP_NODES[0]}]").direct(request)
        await multicast(self._context, request, on_response=take)

    @contextmanager
    def listening(self, listener: Callable[[News], None]) -> Iterator[None]:
        self._listen()
        self._listeners[listener] = None
        try:
            yield
        finally:
            del self._listeners[listener]

    def tell(self, news: News) -> None:
        for listener in list(self._listeners):
            listener(news)

    # Searching

    async def _search(self, name: str) -> Session:
        if name in self.addresses:
            return await self.prove(name, self.addresses[name])
        known = self._proved.get(name)
        return await _Search(self, name).run(
            self._claimed.get(name), known.address if known else None
        )

    async def prove(self, name: str, address: str) -> Session:
        """The session at this address, if the device there has this name."""
        session, _ = await self.sessions.contact(address)
        if session.name != name and not (session.name is None and name in self.addresses):
            raise UnknownDevice(f"the device at {address} is {session.name}, and not {name}")
        return session

    # News

    def _listen(self) -> None:
        if not self._is_listening:
            self._is_listening = True
            self._tasks.start(self._follow_ring(), name="CoAP ring events")
            self._tasks.start(self._receive_notices(), name="CoAP notices")

    async def _follow_ring(self) -> None:
        with suppress(OSError):  # the node has ended, which `serve_forever` reports
            async for event in self.node.events():
                self.tell(event)

    async def _receive_notices(self) -> NoReturn:
        while True:
            # Another program on this node may have the port. Without notices we are only slower.
            with suppress(OSError):
                async with self.node.udp(NOTICE_PORT) as sock:
                    sock.join(ALL_COAP_NODES[0])
                    async for datagram in sock:
                        self._take_notice(datagram.data, parse_host(datagram.source[0]))
            await asyncio.sleep(30)

    def _take_notice(self, data: bytes, address: str) -> None:
        try:
            notice = Message.decode(data)
        except (error.UnparsableMessage, ValueError):
            return
        if notice.opt.uri_path != _NOTICE_PATH or self._notices.get(address) == notice.token:
            return
        _remember(self._notices, address, notice.token)
        name = "".join(notice.opt.uri_query[:1]).removeprefix("ep=")
        for session in self.sessions.all.get(address), self._proved.get(name):
            if session is not None:
                session.in_doubt = True
        claim = Claim(address, name if is_name(name) else None, has_started=True)
        self._note(claim)
        self.tell(claim)

    def _note(self, claim: Claim) -> None:
        if claim.name is not None:
            _remember(self._claimed, claim.name, claim.address)


class _Search:
    """Tries every address that may have the name, all at once. The first to prove it wins."""

    def __init__(self, directory: Directory, name: str) -> None:
        self._directory, self._name = directory, name
        self._tasks = TaskScope(self._finish)
        self._result: asyncio.Future[Session | Exception] = asyncio.Future()
        self._attempts: dict[str, asyncio.Task[None]] = {}
        self._claimants: set[str] = set()
        self._failure: Exception = NoAnswer(f"no answer from {name}: it was not found on this link")

    async def run(self, *earlier_addresses: str | None) -> Session:
        async with self._tasks:
            with self._directory.listening(self._hear):
                for address in filter(None, earlier_addresses):
                    self._start_attempt(address)
                self._tasks.start(self._ask_all())
                result = await self._result
        if isinstance(result, Exception):
            raise result
        return result

    async def _ask_all(self) -> None:
        if self._attempts:  # usually the device is where it was, and nobody else need be asked
            await asyncio.wait(self._attempts.values(), timeout=self._directory.usual_wait)
        for _ in range(SEARCH_ROUNDS):
            await self._directory.ask_all(f"ep={self._name}", self._hear)
        if alive := [task for at, task in self._attempts.items() if at in self._claimants]:
            await asyncio.wait(alive)
        self._finish(self._failure)

    def _hear(self, news: News, *_: object) -> None:
        if isinstance(news, Claim) and news.name == self._name and len(self._claimants) < MAX_NAMES:
            self._claimants.add(news.address)
            self._start_attempt(news.address)

    def _start_attempt(self, address: str) -> None:
        if address not in self._attempts and len(self._attempts) < MAX_CANDIDATES:
            self._attempts[address] = self._tasks.start(self._attempt(address))

    async def _attempt(self, address: str) -> None:
        try:
            self._finish(await self._directory.prove(self._name, address))
        except error.Error as cause:
            if isinstance(cause, NotTrusted) and cause.device == self._name:
                self._finish(cause)
            elif isinstance(cause, UnknownDevice) and address in self._claimants:
                self._failure = UnknownDevice(f"{self._name} is an unknown device: {cause}")
        finally:
            del self._attempts[address]

    def _finish(self, result: Session | Exception) -> None:
        if not self._result.done():
            self._result.set_result(result)


def _remember(table: dict[str, Any], key: str, value: object) -> None:
    """Store a value, and forget the oldest if the table is full."""
    table.pop(key, None)
    table[key] = value
    if len(table) > MAX_NAMES:
        del table[next(iter(table))]
