"""The server's side of `open_coap`. Every request passes here before any resource sees it.

The check comes before aiocoap assembles blocks or starts an observation, and is made for each
message. It refuses whatever it does not know to be allowed.
"""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import aiocoap
from aiocoap import Message, error
from aiocoap.pipe import Pipe, error_to_message

from aiolobac.base.drops import DropCounter
from aiolobac.coap.names import CORE_PATH, EDHOC_PATH, HOST_SUFFIX, WRONG_DEVICE, listing_resource
from aiolobac.coap.site import ServedSite, render

if TYPE_CHECKING:
    from aiolobac.coap.handshake import Responder
    from aiolobac.coap.keys import KeyFolder

MAX_HANDSHAKES = 1024
"""Unfinished ones. They have a table of their own, so they never displace a session."""
MAX_SESSIONS_PER_KEY = 64
MAX_OBSERVATIONS = 1024
"""For each session, and for all clients without a key together."""
MAX_PUBLIC_BODY = 1 << 20
"""The largest request, in octets, that a client without a key may send to a public path."""

_EDHOC_FORMAT = 64
_UNKNOWN_CREDENTIAL = b"\x03\xf5"  # RFC 9528 section 6.4


def caller(request: Message) -> str | None:
    """The proved name of the program that sent this request, or None if it used no key."""
    return next(iter(request.remote.authenticated_claims), None)


class Observations:
    """One client's observations, oldest first, each with the function that answers it."""

    def __init__(self) -> None:
        self.answers: dict[Pipe, Callable[[Message, bool], None]] = {}

    def end(self, code: Any, reason: str, *, keep: int = 0) -> None:
        """End the oldest with this error, so that their observers know."""
        while len(self.answers) > keep:
            answer = self.answers.pop(next(iter(self.answers)))
            answer(Message(code=code, payload=reason.encode()), True)


@dataclass(eq=False)
class _Session:
    responder: Responder
    host: str
    observations: Observations = field(default_factory=Observations)


class Guard:
    """The site that the aiocoap context serves. Without `keys`, it lets every request in."""

    def __init__(
        self,
        site: Any,
        name: str | None,
        keys: KeyFolder | None,
        public: Collection[tuple[str, ...]],
        drops: DropCounter,
    ) -> None:
        self._site, self._name, self._listing = site, name, listing_resource(site, name)
        # The context does this for other requests, but it cannot see into protected ones.
        self._protected_site = ServedSite(site, drops)
        self._keys, self._public, self._drops = keys, public, drops
        self._handshakes: dict[bytes, _Session] = {}
        self.sessions: dict[bytes, _Session] = {}
        """By our connection ID. The one that was used last is at the end."""
        self._keyless = Observations()

    async def render_to_pipe(self, pipe: Pipe) -> None:
        request = pipe.request
        is_handshake = request.opt.oscore is None and request.opt.uri_path == EDHOC_PATH
        if self._keys is None or not (is_handshake or request.opt.oscore is not None):
            await self._serve(request, pipe, pipe.add_response, self._keyless, None)
        elif request.remote.is_multicast_locally:
            raise self._refusal("coap_no_key", error.MethodNotAllowed())
        elif is_handshake:
            pipe.add_response(self._shake_hands(request, self._keys), is_last=True)
        else:
            await self._serve_protected(pipe)

    def trust_changed(self) -> None:
        """End the sessions of keys that are no longer trusted."""
        for own_id, session in list(self.sessions.items()):
            if self._rights(session) is None:
                del self.sessions[own_id]
                session.observations.end(aiocoap.UNAUTHORIZED, "your key was revoked")

    def stop(self) -> None:
        for each in self._keyless, *(session.observations for session in self.sessions.values()):
            each.end(aiocoap.SERVICE_UNAVAILABLE, "the server has stopped")

    # Who may do what

    def _rights(self, session: _Session) -> Any:
        """The session's key as it is in the list now, or None."""
        assert self._keys is not None
        peer = session.responder.peer
        listed = self._keys.trusted.get(peer.name)
        return listed if listed is not None and listed.point == peer.point else None

    def _check(self, request: Message, session: _Session | None) -> None:
        options = request.opt
        only_reads = request.code == aiocoap.GET and options.block1 is None
        if options.oscore is not None:
            raise error.BadOption("this server cannot open that protected request")
        host = options.uri_host or ""
        if host.endswith(HOST_SUFFIX) and host.removesuffix(HOST_SUFFIX) != self._name:
            raise self._refusal(
                "coap_wrong_device", error.ProxyingNotSupported(WRONG_DEVICE.decode())
            )
        if self._keys is None:
            return
        if session is not None:
            if (key := self._rights(session)) is None:
                raise self._refusal(
                    "coap_untrusted_key", error.Unauthorized("your key was revoked")
                )
            if key.read_only and not only_reads:
                raise self._refusal("coap_read_only", error.Forbidden(f"{key.name} may only read"))
            return
        # With one of these options, a site may serve something other than the path that we see.
        elsewhere = options.uri_path_abbrev, options.proxy_uri, options.proxy_scheme
        is_open = only_reads if options.uri_path == CORE_PATH else options.uri_path in self._public
        if not is_open or any(option is not None for option in elsewhere):
            raise self._refusal("coap_no_key", error.Unauthorized("this needs a trusted key"))
        if options.block1 is not None and options.block1.start >= MAX_PUBLIC_BODY:
            raise self._refusal("coap_no_key", error.RequestEntityTooLarge())

    def _refusal(self, reason: str, failure: Exception) -> Exception:
        self._drops[reason] += 1
        return failure

    async def _serve(
        self,
        request: Message,
        outer: Pipe,
        answer: Callable[[Message, bool], None],
        observations: Observations,
        session: _Session | None,
    ) -> None:
        """Everything that the site says or raises goes to `answer`, and nowhere else."""

        def on_event(event: Any) -> bool:
            if event.message is None or outer in ended:
                return False
            if not event.is_last and outer not in observations.answers:
                observations.end(
                    aiocoap.TOO_MANY_REQUESTS, "too many observations", keep=MAX_OBSERVATIONS - 1
                )
                observations.answers[outer] = answer
            answer(event.message, event.is_last)
            return not event.is_last

        def on_end() -> None:
            ended.add(outer)
            observations.answers.pop(outer, None)

        ended: set[Pipe] = set()
        outer.on_interest_end(on_end)
        plain = Pipe(request, outer.log)
        plain.on_event(on_event)
        inner = error_to_message(plain, outer.log)
        try:
            self._check(request, session)
            if request.opt.uri_path == CORE_PATH:
                await self._listing.render_to_pipe(inner)
            else:
                await render(self._protected_site if session else self._site, inner)
        except Exception as failure:
            inner.add_exception(failure)

    # Sessions

    async def _serve_protected(self, pipe: Pipe) -> None:
        from aiocoap.transports.oscore import OSCOREAddress

        from aiolobac.coap.handshake import BadMessage

        try:
            session, request, request_id = self._unprotect(pipe.request)
        except BadMessage as failure:
            pipe.add_response(self._rejection(failure), is_last=True)
            return
        context = session.responder.context
        request.remote = OSCOREAddress(context, pipe.request.remote)

        def answer(response: Message, is_last: bool) -> None:
            if not is_last and self._rights(session) is None:  # it was revoked while rendering
                response, is_last = Message(code=aiocoap.UNAUTHORIZED), True
            # RFC 8613 section 4.1.3.5.2: the inner Observe option is empty.
            inner = response.copy(observe=None if is_last else 0, no_response=None)
            protected, _ = context.protect(inner, request_id)
            if not is_last:
                protected.opt.observe = context.sender_sequence_number % (1 << 24)
            pipe.add_response(protected, is_last=is_last)

        await self._serve(request, pipe, answer, session.observations, session)

    def _unprotect(self, protected: Message) -> tuple[_Session, Message, Any]:
        from aiocoap import oscore

        from aiolobac.coap.handshake import checking

        with checking():
            own_id = oscore.verify_start(protected)[oscore.COSE_KID]
        if (session := self.sessions.get(own_id)) is not None:
            request, request_id = session.responder.unprotect(protected)
            self.sessions[own_id] = self.sessions.pop(own_id)
        elif protected.opt.edhoc and (session := self._handshakes.pop(own_id, None)):
            request, request_id = session.responder.unprotect(protected)
            self._admit(own_id, session)
        else:
            raise self._no_session()
        if not request.code.is_request():
            raise error.BadRequest
        return session, request, request_id

    def _shake_hands(self, request: Message, keys: KeyFolder) -> Message:
        from aiolobac.coap import handshake

        if request.code != aiocoap.POST or request.opt.block1 is not None:
            raise error.MethodNotAllowed
        try:
            if request.payload.startswith(handshake.FIRST_MESSAGE_PREFIX):
                own_id = self._unused_id()
                responder = handshake.Responder(keys, request.payload, own_id)
                self._make_room_for_handshake()
                self._handshakes[own_id] = _Session(responder, request.remote.host)
                return Message(code=aiocoap.CHANGED, payload=responder.message_2)
            own_id, message_3 = handshake.split_third_message(request.payload)
            if (session := self._handshakes.pop(own_id, None)) is None:
                raise self._no_session()
            message_4 = session.responder.finish(message_3)
        except handshake.BadMessage as failure:
            return self._rejection(failure)
        self._admit(own_id, session)
        return Message(code=aiocoap.CHANGED, payload=message_4)

    def _no_session(self) -> Exception:
        return self._refusal("coap_no_session", error.Unauthorized("Security context not found"))

    def _rejection(self, failure: Exception) -> Message:
        from aiolobac.coap.handshake import UnknownKey

        if isinstance(failure, UnknownKey):
            self._drops["coap_untrusted_key"] += 1
            payload = _UNKNOWN_CREDENTIAL
            return Message(code=aiocoap.BAD_REQUEST, payload=payload, content_format=_EDHOC_FORMAT)
        self._drops["coap_not_verified"] += 1
        return Message(code=aiocoap.BAD_REQUEST, payload=b"Decryption failed")

    def _unused_id(self) -> bytes:
        # Random, so that a client's session from before our restart is unlikely to match.
        for _ in range(100):
            own_id = secrets.token_bytes(2)
            if own_id not in self.sessions and own_id not in self._handshakes:
                return own_id
        raise error.ServiceUnavailable("too many sessions")

    def _make_room_for_handshake(self) -> None:
        """The host with the most unfinished handshakes loses its oldest."""
        if len(self._handshakes) >= MAX_HANDSHAKES:
            counts = Counter(session.host for session in self._handshakes.values())
            del self._handshakes[max(self._handshakes.items(), key=lambda x: counts[x[1].host])[0]]
            self._drops["coap_handshake_displaced"] += 1

    def _admit(self, own_id: bytes, session: _Session) -> None:
        """A key with too many sessions loses its stalest, if possible one that observes nothing."""
        name = session.responder.peer.name
        same = [each for each, other in self.sessions.items() if other.responder.peer.name == name]
        if len(same) >= MAX_SESSIONS_PER_KEY:
            stalest = min(same, key=lambda each: bool(self.sessions[each].observations.answers))
            displaced = self.sessions.pop(stalest)
            displaced.observations.end(aiocoap.TOO_MANY_REQUESTS, "too many sessions")
        self.sessions[own_id] = session
