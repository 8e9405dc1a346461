"""The client's sessions: one for each server address, made by a handshake when it is needed."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import aiocoap
from aiocoap import Message, error
from aiocoap.message import UndecidedRemote

from aiolobac.base.errors import ClosedError, LinkError, NotSent, fresh
from aiolobac.coap.errors import NoAnswer, NotTrusted, UnknownDevice
from aiolobac.coap.names import CORE_PATH, EDHOC_PATH, HOST_SUFFIX, WRONG_DEVICE, name_in

if TYPE_CHECKING:
    from aiolobac.coap.keys import KeyFolder, PublicKey

MAX_SESSIONS = 1024

_T = TypeVar("_T")


class SessionLost(NoAnswer):
    """The answer was not protected. The server has restarted, or someone has forged the answer."""

    def __init__(self, message: str, code: Any = None) -> None:
        super().__init__(message)
        self.code = code


@dataclass(eq=False)
class Session:
    """What we know of the server at one address. Without keys, it has no `key` or `security`."""

    address: str
    """As in a URI, such as `[fe80::ff:fe00:4]`."""
    name: str | None = None
    key: PublicKey | None = None
    security: Any = None
    heard_at: float = -inf
    in_doubt: bool = False
    """The server may be gone, so it should prove itself before the next request."""
    ended: bool = False
    _on_end: dict[Callable[[], None], None] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.name or self.address

    @property
    def silent_for(self) -> float:
        return asyncio.get_running_loop().time() - self.heard_at

    def heard(self) -> None:
        self.heard_at, self.in_doubt = asyncio.get_running_loop().time(), False

    def direct(self, message: Message) -> Message:
        """Change the message so that it goes to this server, protected if there is a key."""
        remote = UndecidedRemote("coap", self.address)
        if self.security is not None:
            from aiocoap.transports.oscore import OSCOREAddress

            remote = OSCOREAddress(self.security, remote)
        if message.remote is not None:
            remote.maximum_block_size_exp = message.remote.maximum_block_size_exp
        host = self.name if message.opt.uri_host and self.security is None else None
        message.remote, message.opt.uri_host = remote, host and host + HOST_SUFFIX
        return message

    @contextmanager
    def when_ended(self, callback: Callable[[], None]) -> Iterator[None]:
        self._on_end[callback] = None
        try:
            yield
        finally:
            del self._on_end[callback]

    def end(self) -> None:
        if not self.ended:
            self.ended = True
            for callback in list(self._on_end):
                callback()


class SharedWork(Generic[_T]):
    """Callers who ask for the same thing at the same time share one result.

    The work runs in the first caller's task. If that is cancelled, the next caller starts again.
    """

    def __init__(self) -> None:
        self._running: dict[str, asyncio.Future[_T | Exception]] = {}

    async def run(self, key: str, work: Callable[[], Awaitable[_T]]) -> _T:
        while (running := self._running.get(key)) is not None:
            await asyncio.wait([running])
            if not running.cancelled():
                if isinstance(shared := running.result(), Exception):
                    raise fresh(shared)
                return shared
        running = self._running[key] = asyncio.get_running_loop().create_future()
        try:
            running.set_result(result := await work())
        except Exception as failure:
            running.set_result(failure)
            raise
        finally:
            running.cancel()
            del self._running[key]
        return result


class Sessions:
    def __init__(self, start_request: Callable[..., Any], keys: KeyFolder | None) -> None:
        """`start_request` is the `request` method of an aiocoap context."""
        self._start_request, self.keys = start_request, keys
        self._by_address: dict[str, Session] = {}
        self._handshakes: SharedWork[Session] = SharedWork()
        self.unanswered = 0
        """How many requests wait for their response."""

    @property
    def all(self) -> Mapping[str, Session]:
        return self._by_address

    async def at(self, address: str, max_silence: float) -> Session:
        """The session with this server. It is tested first if it was silent for too long."""
        session = self._by_address.get(address)
        if self.keys is None and (session is None or session.ended):
            session = self._keep(Session(address))
        if session is None or session.ended or session.in_doubt or session.silent_for > max_silence:
            session, _ = await self.contact(address)
        return session

    async def contact(self, address: str, query: str | None = None) -> tuple[Session, Message]:
        """Exchange a harmless request with the server, after a handshake if one is needed.

        With a `query`, the request is for the server's links that match it.
        """
        request = Message(code=aiocoap.GET, uri_path=CORE_PATH)
        if query:
            request.opt.uri_query = [query]
        elif query is None and self.keys is None:
            request.opt.uri_query = ["ep=*"]
        elif query is None:
            request.opt.uri_path = EDHOC_PATH  # a protected "4.04 Not Found" is proof enough
        if self.keys is None:
            return await self._contact_without_keys(address, request)
        for _ in range(3):
            response = None

            async def shake_hands() -> Session:
                nonlocal response
                session, response = await self._shake_hands(address, request)
                return session

            try:
                session = self._by_address.get(address)
                if session is None or session.ended:
                    session = await self._handshakes.run(address, shake_hands)
                return session, response or await self.ask(session, request)
            except SessionLost as failure:
                lost = failure
        raise NoAnswer(str(lost))

    async def ask(self, session: Session, message: Message, blockwise: bool = True) -> Message:
        return await self.response_to(self.start(session, message, blockwise), session)

    def start(self, session: Session, message: Message, blockwise: bool = True) -> Any:
        return self._start_request(session.direct(message.copy()), blockwise)

    async def response_to(self, request: Any, session: Session) -> Message:
        self.unanswered += 1
        try:
            response = await request.response
        except error.Error as failure:
            raise self.explain(failure, session) from failure
        finally:
            self.unanswered -= 1
        if not self._is_trusted(session):
            raise UnknownDevice(f"the key of {session} was revoked before its answer came")
        if response.code == aiocoap.PROXYING_NOT_SUPPORTED and response.payload == WRONG_DEVICE:
            session.end()
            raise SessionLost(f"another device now has the address of {session}")
        session.heard()
        return response

    def explain(self, failure: Exception, session: Session) -> Exception:
        """Note what a request's failure says about its session, and return the error to raise."""
        if session.key is not None:
            from aiocoap.oscore import NotAProtectedMessage, ProtectionInvalid

            if isinstance(failure, NotAProtectedMessage | ProtectionInvalid):
                session.end()
                plain = getattr(failure, "plain_message", None)
                text = f"the answer from {session} was not protected, so it may have restarted"
                return SessionLost(text, plain and plain.code)
        if isinstance(failure, NotSent) or not isinstance(failure, error.NetworkError):
            return fresh(failure)
        session.in_doubt = True
        if isinstance(cause := failure.__cause__, ClosedError | LinkError):
            return fresh(cause)
        reason = f": {cause.strerror or cause}" if isinstance(cause, OSError) else ""
        return NoAnswer(f"no answer from {session}{reason}")

    def trust_changed(self) -> None:
        for session in list(self._by_address.values()):
            if not self._is_trusted(session):
                session.end()

    def _is_trusted(self, session: Session) -> bool:
        if self.keys is None or session.key is None:
            return True
        listed = self.keys.trusted.get(session.key.name)
        return listed is not None and listed.point == session.key.point

    def _keep(self, session: Session) -> Session:
        if (older := self._by_address.pop(session.address, None)) is not None:
            older.end()
        if len(self._by_address) >= MAX_SESSIONS:
            stalest = min(self._by_address.values(), key=lambda each: each.heard_at)
            self._by_address.pop(stalest.address).end()
        self._by_address[session.address] = session
        return session

    async def _contact_without_keys(
        self, address: str, request: Message
    ) -> tuple[Session, Message]:
        response = await self.ask(Session(address), request)
        name, session = name_in(response), self._by_address.get(address)
        if session is None or session.ended or session.name not in (None, name):
            session = self._keep(Session(address))
        session.name = name
        session.heard()
        return session, response

    async def _shake_hands(self, address: str, request: Message) -> tuple[Session, Message]:
        """Message 3 travels with `request` (RFC 9668).

        Nobody else can use the session until that is answered, so nothing overtakes message 3.
        """
        from aiolobac.coap.handshake import BadMessage, Initiator, UnknownKey

        assert self.keys is not None
        initiator, own = Initiator(self.keys), self.keys.name
        first = Message(code=aiocoap.POST, uri_path=EDHOC_PATH, payload=initiator.message_1)
        second = await self.ask(Session(address), first, blockwise=False)
        if not second.code.is_successful():
            raise UnknownDevice(
                f"{address} answered our handshake with {second.code}, so it may have no keys; "
                f"a program with keys sends nothing in clear text"
            )
        try:
            key, security = initiator.finish(second.payload)
        except UnknownKey:
            raise UnknownDevice(
                f"{own} does not trust the key of the device at {address}"
            ) from None
        except BadMessage:
            raise UnknownDevice(f"the device at {address} could not prove who it is") from None
        session = Session(address, key.name, key, security)
        try:
            response = await self.ask(session, request)
        except SessionLost as failure:
            if failure.code != aiocoap.BAD_REQUEST:
                raise
            refusal = NotTrusted(
                f"{own} is not trusted by {key.name}; run `aiolobac keys trust` there"
            )
            refusal.device = key.name
            raise refusal from None
        return self._keep(session), response
