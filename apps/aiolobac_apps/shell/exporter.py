"""`--metrics`: answers Prometheus over HTTP.

prometheus_client's own server starts a thread for each connection, without limit, and polls.
"""

import asyncio
import logging
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

from aiolobac import Node, SettingsError
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess
from aiolobac_apps.shell.exits import CommandError

LOOPBACK = "127.0.0.1"
MAX_CLIENTS = 16
"""The oldest gives way."""
MAX_REQUEST_SIZE = 8192
CLIENT_TIMEOUT = 5.0

logger = logging.getLogger("aiolobac.service")

_ADDRESS = re.compile(r"(?:(?:\[(?P<literal>[^]]+)\]|(?P<name>[^][:/\s]*)):)?(?P<port>[0-9]{1,5})")
_REQUEST = re.compile(rb"([A-Z]+) ([^ ?]+)\S* HTTP/1\.[01]\r\n")


def parse_address(text: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(text.strip())
    if match is None or int(match["port"]) > 0xFFFF:
        raise SettingsError(f"--metrics: {text!r} is not PORT, HOST:PORT or [ADDRESS]:PORT")
    return match["literal"] or match["name"] or LOOPBACK, int(match["port"])


class Exporter:
    def __init__(self, address: str) -> None:
        self._host, self._port = parse_address(address)
        try:
            from aiolobac.metrics import NodeCollector  # first, because it says what to install
        except ImportError as error:
            raise CommandError(str(error)) from None
        import prometheus_client

        self._prometheus, self._collector = prometheus_client, NodeCollector
        self._registry = prometheus_client.CollectorRegistry()
        prometheus_client.ProcessCollector(registry=self._registry)
        self._access: NodeAccess | None = None
        self._tasks = TaskScope(lambda error: logger.error("cannot serve metrics", exc_info=error))
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"http://{host}:{self._port}/metrics"

    def add(self, node: Node) -> None:
        self._registry.register(self._collector(node))
        self._access = NodeAccess(node)

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        try:
            server = await asyncio.start_server(
                self._connected, self._host, self._port, limit=MAX_REQUEST_SIZE, backlog=32
            )
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            cause = os.strerror(number) if number > 0 else error
            raise CommandError(f"cannot serve metrics at {self.url}: {cause}") from None
        self._port = server.sockets[0].getsockname()[1]
        try:
            yield
        finally:
            server.close()
            await self._tasks.aclose()

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        present = [task for task in self._clients if not task.cancelling()]
        if len(present) >= MAX_CLIENTS:
            self._count("metrics_too_many_clients")
            present[0].cancel()
        task = self._tasks.start(self._serve(reader, writer))
        self._clients[task] = writer
        task.add_done_callback(self._dismiss)

    def _dismiss(self, task: asyncio.Task[None]) -> None:
        self._clients[task].transport.abort()  # first, since a writer that is dropped open warns
        del self._clients[task]

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(CLIENT_TIMEOUT):
                writer.write(self._respond(await reader.readuntil(b"\r\n\r\n")))
                writer.close()
                await writer.wait_closed()
        except TimeoutError:
            self._count("metrics_client_timeout")
        except asyncio.LimitOverrunError:
            self._count("metrics_bad_request")
        except asyncio.IncompleteReadError as error:
            if error.partial:  # and not a mere check that the port is open
                self._count("metrics_bad_request")
        except OSError:
            pass  # the client has left

    def _respond(self, request: bytes) -> bytes:
        match = _REQUEST.match(request)
        if match is None:
            self._count("metrics_bad_request")
            return _response(HTTPStatus.BAD_REQUEST)
        method, path = match.groups()
        if method not in (b"GET", b"HEAD"):
            return _response(HTTPStatus.NOT_IMPLEMENTED)
        if path not in (b"/metrics", b"/"):
            return _response(HTTPStatus.NOT_FOUND)
        body = self._prometheus.generate_latest(self._registry)
        return _response(HTTPStatus.OK, len(body)) + (body if method == b"GET" else b"")

    def _count(self, reason: str) -> None:
        if self._access is not None:
            self._access.drops[reason] += 1


def _response(status: HTTPStatus, length: int = 0) -> bytes:
    return (
        f"HTTP/1.1 {status.value} {status.phrase}\r\n"
        f"Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        f"Content-Length: {length}\r\nConnection: close\r\n\r\n"
    ).encode()
