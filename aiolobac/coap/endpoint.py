"""`open_coap`: a CoAP client and server in one, with names, keys and lasting observations."""

from __future__ import annotations

import asyncio
import os
import re
import weakref
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from ipaddress import IPv6Address
from typing import TYPE_CHECKING, Any, NoReturn
from urllib.parse import urlsplit

import aiocoap
from aiocoap import Message, defaults, error, resource

from aiolobac.base.errors import ClosedError, LobacError, SettingsError, fresh
from aiolobac.coap.client import Client
from aiolobac.coap.context import create_context
from aiolobac.coap.directory import Directory, TrustChanged, announce, ip_of, parse_host
from aiolobac.coap.errors import KeyFolderError, NoAnswer, ResponseError
from aiolobac.coap.guard import Guard
from aiolobac.coap.names import check_name, is_name
from aiolobac.coap.observation import Observer, Timing
from aiolobac.coap.sessions import Sessions
from aiolobac.coap.updates import Inbox, Update, Updates
from aiolobac.coap.upload import upload
from aiolobac.coap.watcher import Watcher
from aiolobac.link.health import Figure, Part
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

if TYPE_CHECKING:
    from aiolobac.coap.keys import KeyFolder

RELOAD_INTERVAL = 2.0
REQUEST_TIMEOUT = 600.0


@asynccontextmanager
async def open_coap(
    node: Node,
    resources: Mapping[str, Any] | Any = None,
    *,
    keys: str | os.PathLike[str] | None = None,
    public: Collection[str] = (),
    name: str | None = None,
    addresses: Mapping[str, str | IPv6Address] | None = None,
) -> AsyncIterator[CoapEndpoint]:
    """A CoAP client on `node` and, given `resources`, a server too.

    `resources` maps paths to aiocoap resources, or is an aiocoap site. `keys` is a folder from
    `aiolobac keys new`. With it, every request is protected, and the server refuses clients
    without a trusted key, except for discovery and the paths in `public`. `name` is for a server
    without keys. `addresses` says where to find devices that are beyond a router.
    """
    if not isinstance(node, Node):
        raise TypeError(f"open_coap needs the node of `async with open_lobac(...)`, not {node!r}")
    folder = None if keys is None else _open_keys(keys, name)
    if name is not None:
        check_name(name)
    name = folder.name if folder else name
    if isinstance(public, str):
        raise SettingsError(f"public takes a list of paths, such as [{public!r}]")
    given = {check_name(device): _address(at) for device, at in (addresses or {}).items()}
    guard = None
    if resources is not None:
        paths = set(map(_segments, public))
        guard = Guard(_site(resources), name, folder, paths, NodeAccess(node).drops)
    async with AsyncExitStack() as stack:
        context = await create_context(node, guard)
        stack.push_async_callback(context.shutdown)
        endpoint = CoapEndpoint(node, context, name, folder, guard, given)
        stack.push_async_callback(endpoint._close)
        yield endpoint


class CoapEndpoint:
    """What `open_coap` gives. A URI has a name, as in `coap://room-4/setpoint`, or an address."""

    def __init__(
        self,
        node: Node,
        context: aiocoap.Context,
        name: str | None,
        keys: KeyFolder | None,
        guard: Guard | None,
        addresses: Mapping[str, str],
    ) -> None:
        self.name = name
        self.context = context
        """The aiocoap context. Its requests take names too, and are protected like ours."""
        self._node, self._guard, self._health = node, guard, NodeAccess(node).health
        self._part = self._health.add_part("coap", self._figures)
        self._tasks = TaskScope(self._fail)
        self._sessions = Sessions(context.request, keys)
        self._directory = Directory(node, context, self._sessions, addresses, self._tasks)
        self._timing = Timing(node)
        self._inboxes: weakref.WeakSet[Inbox] = weakref.WeakSet()
        self._failure: Exception | None = None
        self._ended = asyncio.Event()
        self._client = Client(self._directory, self._tasks)
        self._client.take_over(context)
        self._tasks.start(self._wait_for_node(), name="CoAP endpoint")
        if guard is not None:
            self._tasks.start(announce(node, name), name="CoAP notice")
        if keys is not None:
            self._tasks.start(self._reload(keys, self._health.add_part("keys")), name="CoAP keys")

    async def serve_forever(self) -> NoReturn:
        """Wait until this endpoint or its node ends, and raise the reason."""
        await self._ended.wait()
        assert self._failure is not None
        raise fresh(self._failure)

    # Requests

    async def get(
        self, uri: str, *, accept: int | None = None, timeout: float | None = None
    ) -> Message:
        """Return the response, or raise `ResponseError` if it has an error code."""
        return await self._call(aiocoap.GET, uri, b"", timeout, accept=accept)

    async def put(
        self,
        uri: str,
        payload: bytes,
        *,
        content_format: int | None = None,
        timeout: float | None = None,
    ) -> Message:
        return await self._call(aiocoap.PUT, uri, payload, timeout, content_format=content_format)

    async def post(
        self,
        uri: str,
        payload: bytes = b"",
        *,
        content_format: int | None = None,
        timeout: float | None = None,
    ) -> Message:
        """A POST is never repeated. After `NoAnswer`, it may or may not have been carried out."""
        return await self._call(aiocoap.POST, uri, payload, timeout, content_format=content_format)

    async def delete(self, uri: str, *, timeout: float | None = None) -> Message:
        return await self._call(aiocoap.DELETE, uri, b"", timeout)

    async def request(
        self, message: Message, *, handle_blockwise: bool = True, timeout: float | None = None
    ) -> Message:
        """Send any request, and return its response whatever the code."""
        self._check()
        if message.opt.observe == 0:
            raise ValueError("use observe() to observe a resource")
        host = self._client.host_of(message)
        if timeout is None:
            timeout = REQUEST_TIMEOUT + 4 * len(message.payload) / self._node.octets_per_second
        try:
            async with asyncio.timeout(timeout) as limit:
                return await self._client.exchange(host, message, handle_blockwise)
        except TimeoutError:
            if limit.expired():
                raise NoAnswer(f"no answer from {host} in {timeout:.4g} s") from None
            raise
        except error.Error:
            self._check()
            raise

    async def upload(
        self,
        uri: str,
        data: bytes,
        *,
        progress: Callable[[int, int], object] | None = None,
        method: str = "PUT",
        content_format: int | None = None,
        timeout: float = 600,
    ) -> Message:
        """Like `put`, for a large payload. It fits its blocks to the noise, and outlasts outages.

        `progress(sent, total)` is called after each block. The upload fails once the device has
        been silent for `timeout` seconds.
        """
        if method not in ("PUT", "POST"):
            raise ValueError(f"method must be 'PUT' or 'POST', not {method!r}")
        message = _message(getattr(aiocoap, method), uri, data, content_format=content_format)
        send = partial(self.request, handle_blockwise=False)
        return _successful(uri, await upload(send, message, progress=progress, timeout=timeout))

    async def _call(
        self, code: Any, uri: str, payload: bytes, timeout: float | None, **options: Any
    ) -> Message:
        message = _message(code, uri, payload, **options)
        return _successful(uri, await self.request(message, timeout=timeout))

    # Observing

    def observe(self, uri: str) -> Updates:
        """The resource's value now, then each change, and each time that it goes offline."""
        host, parts = self._client.host_of(_message(aiocoap.GET, uri)), urlsplit(uri)
        if not is_name(host) and ip_of(host).is_multicast:
            raise ValueError("a group cannot be observed; use watch()")
        path = (parts.path or "/") + (parts.query and f"?{parts.query}")
        return self._stream(
            lambda publish, _: Observer(self._directory, self._timing, host, path, publish)
        )

    def watch(self, query: str = "") -> Updates:
        """Like `observe`, for all resources that match a filter such as `rt=temperature`.

        Devices that appear later are included.
        """
        if query and not re.fullmatch(r'[\w.-]+=(?! )[^&"]*', query):
            raise ValueError(f"{query!r} is not one filter, such as rt=temperature")
        return self._stream(
            lambda publish, tasks: Watcher(
                self._directory, self._timing, query, publish, tasks, self._health.add_part("watch")
            )
        )

    def _stream(self, make: Callable[[Callable[[Update], None], TaskScope], Any]) -> Updates:
        self._check()
        inbox = Inbox()

        async def run() -> None:
            async with TaskScope(inbox.end) as tasks:
                tasks.start(make(inbox.put, tasks).run())
                await inbox.ended.wait()

        self._tasks.start(run(), name="CoAP observations")
        self._inboxes.add(inbox)
        return Updates(inbox)

    # Background work, and the end

    async def _reload(self, keys: KeyFolder, part: Part) -> NoReturn:
        with part:
            while True:
                await asyncio.sleep(RELOAD_INTERVAL)
                if keys.reload():
                    self._sessions.trust_changed()
                    if self._guard is not None:
                        self._guard.trust_changed()
                    self._directory.tell(TrustChanged())
                if keys.problems:
                    part.fail(keys.problems[0])
                else:
                    part.recover()

    async def _wait_for_node(self) -> None:
        try:
            await self._node.serve_forever()
        except (LobacError, OSError) as cause:
            self._end(cause)

    def _figures(self) -> Iterator[Figure]:
        online = sum(observer.is_online for observer in self._timing.observers)
        for state, count in ("online", online), ("offline", len(self._timing.observers) - online):
            yield Figure(
                "observed", "Resources that this program observes.", count, {"state": state}
            )
        if self._guard is not None:
            yield Figure("sessions", "Sessions of trusted clients.", len(self._guard.sessions))

    def _check(self) -> None:
        if self._failure is not None:
            raise fresh(self._failure)

    def _fail(self, cause: Exception) -> None:
        self._part.crashed(cause)
        self._end(cause)

    def _end(self, cause: Exception) -> None:
        if self._failure is None:
            self._failure = cause
            self._ended.set()
            for inbox in self._inboxes:
                inbox.end(cause)

    async def _close(self) -> None:
        self._end(ClosedError("this CoAP endpoint is closed"))
        self._part.close()
        if self._guard is not None:
            self._guard.stop()
        await self._tasks.aclose()


def _open_keys(path: str | os.PathLike[str], name: str | None) -> KeyFolder:
    if missing := defaults.oscore_missing_modules():
        raise SettingsError(f"keys need these Python packages: {', '.join(missing)}")
    from aiolobac.coap.keys import KeyFolder

    folder = KeyFolder(path)
    if folder.problems:
        raise KeyFolderError(folder.problems[0])
    if name not in (None, folder.name):
        raise SettingsError(f"name={name!r} differs from the name of the key, {folder.name}")
    return folder


def _address(given: str | IPv6Address) -> str:
    if is_name(address := parse_host(str(given))):
        raise SettingsError(f"addresses takes IPv6 addresses, and {given!r} is not one")
    return address


def _segments(path: str) -> tuple[str, ...]:
    if not isinstance(path, str):
        raise SettingsError(f"a path is a string, such as '/setpoint', and not {path!r}")
    return tuple(path.removeprefix("/").split("/")) if path.removeprefix("/") else ()


def _site(resources: Any) -> Any:
    if not isinstance(resources, Mapping):
        if not hasattr(resources, "render_to_pipe"):
            raise SettingsError("resources must be a dict from paths to resources, or a site")
        return resources
    site = resource.Site()
    for path, each in resources.items():
        if isinstance(each, type) or not hasattr(each, "render_to_pipe"):
            raise SettingsError(f"{path} needs an instance of an aiocoap resource, not {each!r}")
        site.add_resource(_segments(path), each)
    return site


def _successful(uri: str, response: Message) -> Message:
    if not response.code.is_successful():
        raise ResponseError(uri, response)
    return response


def _message(code: Any, uri: str, payload: bytes = b"", **options: Any) -> Message:
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise TypeError(f"a payload must be bytes, not {type(payload).__name__}")
    return Message(code=code, uri=uri, payload=bytes(payload), **options)
