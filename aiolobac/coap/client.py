"""Takes a request to the right device in the right session, and decides if it may be repeated."""

import asyncio
from math import inf
from typing import Any

import aiocoap
from aiocoap import Message, error

from aiolobac.base.errors import NotSent
from aiolobac.coap.directory import Directory, ip_of, parse_host
from aiolobac.coap.errors import NoAnswer
from aiolobac.coap.names import CORE_PATH, EDHOC_PATH, is_name
from aiolobac.coap.sessions import Session, SessionLost
from aiolobac.link.tasks import TaskScope

_RECENT = 1.0
"""A server that has answered within this many seconds is taken to have its session still."""
_REPEATABLE = aiocoap.GET, aiocoap.FETCH, aiocoap.PUT, aiocoap.DELETE  # RFC 7252 section 5.1


class Client:
    def __init__(self, directory: Directory, tasks: TaskScope) -> None:
        self._directory, self._sessions, self._tasks = directory, directory.sessions, tasks

    async def exchange(self, host: str, message: Message, blockwise: bool) -> Message:
        options = message.opt
        if message.code not in _REPEATABLE or options.if_match or options.if_none_match:
            # It can be sent only once, so first make sure that the server is still the same.
            can_change = self._sessions.keys is not None or is_name(host)
            session = await self._directory.locate(host, _RECENT if can_change else inf)
            try:
                return await self._sessions.ask(session, message, blockwise)
            except SessionLost as failure:
                raise NoAnswer(f"{failure}; the request may have been carried out") from None
        try:
            return await self._ask_while_session_lasts(host, message, blockwise)
        except SessionLost:
            pass
        try:
            return await self._ask_while_session_lasts(host, message, blockwise)
        except (SessionLost, NotSent) as failure:  # its first copy may have been carried out
            raise NoAnswer(f"no answer from {host} that we can believe") from failure

    async def _ask_while_session_lasts(
        self, host: str, message: Message, blockwise: bool
    ) -> Message:
        session, loop = await self._directory.locate(host), asyncio.get_running_loop()
        search = None
        if is_name(host):
            search = self._tasks.start(self._search_if_silent(host, session))
        try:
            async with asyncio.timeout(None) as limit:
                with session.when_ended(lambda: limit.reschedule(loop.time())):
                    return await self._sessions.ask(session, message, blockwise)
        except TimeoutError:
            if limit.expired():
                raise SessionLost(f"the session with {host} has ended") from None
            raise
        finally:
            if search is not None:
                search.cancel()

    async def _search_if_silent(self, name: str, session: Session) -> None:
        """The board may have been swapped for one with another address."""
        waited = 0.0
        while waited < (usual := self._directory.usual_wait):
            await asyncio.sleep(usual - waited)
            waited = usual
        while not session.ended:
            try:
                await self._directory.locate(name, waited)
            except (error.Error, OSError):
                return  # the request fails by itself
            await asyncio.sleep(30)

    def host_of(self, message: Message) -> str:
        """The name or address that a request is for."""
        if message.remote is None or message.remote.scheme != "coap":
            raise ValueError("a request needs a URI that begins with coap://")
        host = parse_host(message.remote.hostinfo)
        if self._sessions.keys is not None and not is_name(host) and ip_of(host).is_multicast:
            raise ValueError("a request to a group cannot be protected; ask each device by itself")
        return host

    def take_over(self, context: aiocoap.Context) -> None:
        """Give requests that are made straight on the context our names and our sessions."""
        find, start = context.find_remote_and_interface, context.request

        async def find_with_session(message: Message) -> Any:
            if self._needs_session(message):
                session = await self._directory.locate(self.host_of(message))
                session.direct(message)
            return await find(message)

        def request(request_message: Message, handle_blockwise: bool = True) -> Any:
            def note_failure(response: asyncio.Future[Message]) -> None:
                security = getattr(request_message.remote, "security_context", None)
                if security and not response.cancelled() and (failure := response.exception()):
                    for session in list(self._sessions.all.values()):
                        if session.security is security and isinstance(failure, Exception):
                            self._sessions.explain(failure, session)

            started = start(request_message, handle_blockwise)
            started.response.add_done_callback(note_failure)
            return started

        context.find_remote_and_interface, context.request = find_with_session, request

    def _needs_session(self, message: Message) -> bool:
        remote, options = message.remote, message.opt
        if remote is None or hasattr(remote, "security_context") or options.oscore is not None:
            return False
        if is_name(remote.hostinfo.lower()):
            return True
        is_discovery = message.code == aiocoap.GET and options.uri_path == CORE_PATH
        return self._sessions.keys is not None and not (
            is_discovery or options.uri_path == EDHOC_PATH
        )
