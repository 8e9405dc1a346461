"""The node's end of the control socket. While nobody is connected it has no task and no timer."""

import asyncio
import logging
import math
import socket
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Address
from pathlib import Path
from typing import Any

from aiolobac.base.errors import LobacError, NotSent
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess
from aiolobac.node.control import places
from aiolobac.node.control.feed import Feed
from aiolobac.node.control.listening import ListeningSocket, find_group, is_trusted
from aiolobac.node.control.probe import probe
from aiolobac.node.control.protocol import (
    MAX_REQUEST_SIZE,
    BadMessage,
    ControlError,
    Message,
    MessageReader,
    encode,
)
from aiolobac.node.control.report import Reporter
from aiolobac.node.node import Node

# Each kind of client has room of its own, so that no crowd can keep a health check out.
MAX_CALLERS = 32
"""Those that have yet to ask, or to read their answer. The oldest gives way."""
MAX_PINGS = 64
MAX_WATCHERS = 8
MAX_ATTACHED = 16
CLIENT_TIMEOUT = 5.0
"""Seconds for a client to ask, and again to read the answer."""
ACCEPT_PAUSE = 1.0

logger = logging.getLogger("aiolobac.control")


@dataclass(eq=False, slots=True)
class _Client:
    sock: socket.socket
    pinging: bool = False
    feed: Feed | None = None
    attached: bool = False


class _Refused(Exception):
    def __init__(self, reason: str, explanation: str) -> None:
        self.reason, self.explanation = reason, explanation


class ControlServer:
    def __init__(self, node: Node, port: str) -> None:
        self._node, self._port = node, places.absolute(port)
        self._drops = NodeAccess(node).drops
        self._loop = asyncio.get_running_loop()
        self.reporter = Reporter(node, self._port)
        self._group = find_group(node.settings.share)
        self._listening: ListeningSocket | None = None
        self._pause: asyncio.TimerHandle | None = None
        self._tasks = TaskScope(lambda error: logger.error("cannot serve a client", exc_info=error))
        self._clients: dict[_Client, asyncio.Task[None]] = {}

    def start(self, place: Path | None) -> None:
        """Listen at `place`, or in the user's runtime directory. A failure is only logged."""
        try:
            self._listening = ListeningSocket(self._port, place, self._group)
        except (OSError, ValueError, RuntimeError, ControlError) as error:
            logger.warning(
                "%s has no control socket, so `aiolobac status` will not find it: %s",
                self._port,
                error,
            )
        else:
            self._resume()

    async def aclose(self) -> None:
        if self._listening is None:
            return
        if self._pause is not None:
            self._pause.cancel()
        self._loop.remove_reader(self._listening.sock)
        self._listening.close()
        self._listening = None
        await self._tasks.aclose()

    def _resume(self) -> None:
        assert self._listening is not None
        self._loop.add_reader(self._listening.sock, self._accept, self._listening.sock)

    def _accept(self, listening: socket.socket) -> None:
        """One for each turn of the loop, so that a flood leaves the node its share."""
        try:
            sock, _ = listening.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError:  # out of descriptors, and the socket stays readable
            self._drops["control_accept_failed"] += 1
            self._loop.remove_reader(listening)
            self._pause = self._loop.call_later(ACCEPT_PAUSE, self._resume)
            return
        sock.setblocking(False)
        if not is_trusted(sock, self._group):
            with sock:
                self._refuse(sock, "control_other_user", "only its own user and root may ask")
            return
        callers = [
            each for each in self._present() if not (each.pinging or each.feed or each.attached)
        ]
        if len(callers) >= MAX_CALLERS:
            self._evict(callers[0])
        client = _Client(sock)
        task = self._clients[client] = self._tasks.start(self._serve(client))
        task.add_done_callback(lambda _: self._forget(client))

    def _present(self) -> list[_Client]:
        return [client for client, task in self._clients.items() if not task.cancelling()]

    def _evict(self, client: _Client) -> None:
        self._drops["control_too_many_clients"] += 1
        self._clients[client].cancel()

    def _forget(self, client: _Client) -> None:
        del self._clients[client]
        client.sock.close()

    def _refuse(self, sock: socket.socket, reason: str, explanation: str) -> None:
        self._drops[reason] += 1
        with suppress(OSError):
            sock.send(encode(refused=explanation))

    async def _serve(self, client: _Client) -> None:
        try:
            async with asyncio.timeout(CLIENT_TIMEOUT):
                request = await MessageReader(client.sock, MAX_REQUEST_SIZE).read()
            if request is not None and (answer := await self._answer(client, request)):
                async with asyncio.timeout(CLIENT_TIMEOUT):
                    await self._loop.sock_sendall(client.sock, encode(**answer))
        except BadMessage as error:
            self._refuse(client.sock, "control_bad_request", str(error))
        except _Refused as refusal:
            self._refuse(client.sock, refusal.reason, refusal.explanation)
        except TimeoutError:
            self._drops["control_client_timeout"] += 1
        except OSError:
            pass  # the client has left, or the node is ending

    async def _answer(self, client: _Client, request: Message) -> Message | None:
        match request:
            case {"request": "identify"}:
                return self.reporter.identity()
            case {"request": "status"}:
                return self.reporter.status()
            case {"request": "ping"}:
                arguments = _ping_arguments(request)
                if sum(each.pinging for each in self._present()) >= MAX_PINGS:
                    raise _Refused("control_too_many_clients", f"{MAX_PINGS} pings are under way")
                client.pinging = True
                try:
                    return await self._while_connected(client, self._ping(*arguments))
                finally:
                    client.pinging = False
            case {"request": "watch"}:
                self._make_room_to_watch()
                client.feed = Feed(self._node, self.reporter, client.sock)
                return await self._while_connected(client, client.feed.run())
            case {"request": "attach"}:
                await self._attach(client)
                return None
        raise BadMessage("the request must be identify, status, ping, watch or attach")

    async def _attach(self, client: _Client) -> None:
        from aiolobac.node.control.session import Session  # most nodes never need it

        if self._node.settings.share is False:
            explanation = "it runs with share=False, which allows only looking and pinging"
            raise _Refused("control_not_shared", explanation)
        if sum(each.attached for each in self._present()) >= MAX_ATTACHED:
            raise _Refused("control_too_many_clients", f"{MAX_ATTACHED} programs are attached")
        client.attached = True
        await Session(self._node, client.sock).run()

    def _make_room_to_watch(self) -> None:
        if self._node.mac is None:
            raise BadMessage("only an MS/TP link has frames to watch")
        feeds = {each: each.feed for each in self._present() if each.feed}
        if len(feeds) >= MAX_WATCHERS:
            stalled = [client for client, feed in feeds.items() if feed.stalled]
            if not stalled:
                raise _Refused("control_too_many_clients", f"{MAX_WATCHERS} are watching already")
            self._evict(stalled[0])

    async def _while_connected(
        self, client: _Client, work: Coroutine[Any, Any, Message]
    ) -> Message | None:
        """Give the work up when the client leaves, so that no ping goes out after its sender."""
        working = self._loop.create_task(work)
        leaving = self._loop.create_task(self._loop.sock_recv(client.sock, 1))
        try:
            await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
        finally:
            working.cancel()
            leaving.cancel()
            await asyncio.gather(working, leaving, return_exceptions=True)
        if not working.cancelled():
            return working.result()
        if leaving.result():
            raise BadMessage("a connection carries one request")
        return None

    async def _ping(self, destination: IPv6Address, size: int, timeout: float | None) -> Message:
        try:
            replies, timeout = await probe(self._node, destination, size, timeout)
        except NotSent as error:
            return {"not_sent": str(error)}
        except LobacError as error:
            return {"refused": str(error)}
        except OSError as error:
            return {"errno": error.errno, "error": error.strerror or str(error)}
        rows = [[str(each.source), each.size, each.hop_limit, each.seconds] for each in replies]
        return {"replies": rows, "timeout": timeout}


def _ping_arguments(request: Message) -> tuple[IPv6Address, int, float | None]:
    host, size, timeout = (request.get(key) for key in ("destination", "size", "timeout"))
    if isinstance(host, str) and isinstance(size, int) and 0 <= size <= 0xFFFF:
        with suppress(ValueError, TypeError, OverflowError):
            if timeout is None or 0 <= timeout + 0.0 < math.inf:
                return IPv6Address(host), size, timeout
    raise BadMessage("a ping needs an IPv6 destination, a size, and a timeout or null")
