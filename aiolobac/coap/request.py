"""A program's request, which may take many messages, and which can be cancelled at once.

aiocoap passes a cancellation down by one layer with each turn of the event loop. If the program
blocked during those turns, a command that it had cancelled could still leave.
"""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from typing import Any

from aiocoap import Context, Message
from aiocoap.pipe import Pipe
from aiocoap.protocol import BlockwiseRequest, Request

from aiolobac.coap.blocks import complete_response
from aiolobac.coap.errors import PartlySent, RequestNotSent
from aiolobac.link.tasks import TaskScope


class CancelHookFuture(asyncio.Future[Any]):
    """A future that calls `on_cancel` from inside `cancel()`. A done callback would run later."""

    def __init__(self, on_cancel: Callable[[], None]) -> None:
        super().__init__()
        self._on_cancel = on_cancel

    def cancel(self, msg: Any = None) -> bool:
        if cancelled := super().cancel(msg):
            self._on_cancel()
        return cancelled


class CancellableRequest:
    """Owns all the messages and tasks of one request.

    aiocoap's request classes are given this object as their context and as their event loop. That
    is how it learns of each message and task that they make.
    """

    def __init__(self, context: Context, oscore: Any, tags_in_use: set[Hashable]) -> None:
        """`oscore` is the one of the context's `request_interfaces` that does OSCORE.

        `tags_in_use` is shared by all requests of the context.
        """
        self._tags_in_use, self._tag = tags_in_use, 0
        self._context, self._oscore, self.log = context, oscore, context.log
        self._tasks = TaskScope(lambda cause: self.log.error("A request failed", exc_info=cause))
        self._runner: asyncio.Task[None] | None = None
        """The task of a block-wise request. It ends with the response, or the observation."""
        self._unfinished: dict[RequestPipe, Request] = {}
        self._resolved: tuple[object, Any] = None, None
        self._cancelled = False
        self.answered = False
        self.notification_filter: Callable[[Message], bool] | None = None
        """If set, it decides which responses to an Observe request are passed up."""

    def start(self, message: Message, handle_blockwise: bool) -> Any:
        request = self.request(message, handle_blockwise)
        if handle_blockwise:
            self._runner = self._newest_task
            self._runner.add_done_callback(lambda _: self._cancel())
        elif request.observation is not None:
            request.observation.on_cancel(lambda: self._context.loop.call_soon(self._cancel))
        return request

    # As an event loop

    @property
    def loop(self) -> "CancellableRequest":
        return self

    def create_future(self) -> CancelHookFuture:
        return CancelHookFuture(self._cancel)

    def create_task(self, work: Coroutine[Any, Any, None], *, name: str) -> asyncio.Task[None]:
        self._newest_task = self._tasks.start(work, name=name)
        return self._newest_task

    # As a context

    async def find_remote_and_interface(self, message: Message) -> Any:
        interface = await self._context.find_remote_and_interface(message)
        if self._resolved[0] is None and self._runner is not None:
            self._choose_tag(message)
        self._resolved = message.remote, interface
        return interface

    def _choose_tag(self, message: Message) -> None:
        """A server would mix the blocks of two like requests that overlap, unless their
        Request-Tag options differ (RFC 9175 section 3). The first needs no option.
        """
        assert self._runner is not None
        target = message.remote.hostinfo, message.code, message.opt.uri_path
        while (target, self._tag) in self._tags_in_use:
            self._tag += 1
        self._tags_in_use.add(taken := (target, self._tag))
        self._runner.add_done_callback(lambda _: self._tags_in_use.discard(taken))

    def request(self, message: Message, handle_blockwise: bool = True) -> Any:
        if handle_blockwise:
            return _BlockwiseRequest(self, message)
        if self._tag and message.opt.oscore is None:
            tag = self._tag.to_bytes((self._tag.bit_length() + 7) // 8)
            message = message.copy(request_tag=[*message.opt.request_tag, tag])
        pipe = RequestPipe(message, self)
        request = Request(pipe, self, self.log)
        if self._cancelled:
            request.response.cancel()
            return request
        self._unfinished[pipe] = request
        pipe.on_interest_end(lambda: self._unfinished.pop(pipe, None))
        remote, interface = self._resolved
        plain = interface is not self._oscore and not self._context.client_credentials
        if plain and remote is not None and remote is message.remote:
            interface.request(pipe)  # the usual case, which needs no task
        else:
            self.create_task(self._dispatch(pipe), name="CoAP request")
        return request

    async def _dispatch(self, pipe: "RequestPipe") -> None:
        try:
            interface = await self.find_remote_and_interface(pipe.request)
            if interface is self._oscore:
                await interface.exchange(pipe, self)
            else:
                interface.request(pipe)
        except Exception as failure:
            if pipe in self._unfinished:
                pipe.add_exception(failure)

    def _cancel(self) -> None:
        self._cancelled = True
        while self._unfinished:
            pipe, request = self._unfinished.popitem()
            pipe.stop()
            request.response.cancel()
        self._tasks.close()


class RequestPipe(Pipe):  # type: ignore[misc]
    """Carries one message of a request down, and its responses up."""

    def __init__(self, request: Message, owner: CancellableRequest) -> None:
        super().__init__(request, owner.log)
        self._owner = owner
        self.stop: Callable[[], None] = lambda: None
        """Tells the layers below that no response is wanted any more."""

    def accepts(self, response: Message) -> bool:
        check = self._owner.notification_filter
        return check is None or self.request.opt.observe != 0 or check(response)

    def on_event(self, callback: Any, is_interest: bool = True) -> Any:
        unregister = super().on_event(callback, is_interest)
        if is_interest:
            self.stop = unregister
        return unregister

    def add_response(self, response: Message, is_last: bool = False) -> None:
        self._owner.answered = True
        super().add_response(response, is_last)

    def add_exception(self, exception: Exception) -> None:
        if isinstance(exception, RequestNotSent) and self._owner.answered:  # a block did leave
            exception = PartlySent(*exception.args)
        super().add_exception(exception)


class _BlockwiseRequest(BlockwiseRequest):  # type: ignore[misc]
    @classmethod
    async def _complete_by_requesting_block2(
        cls, owner: CancellableRequest, request: Message, first: Message, log: object
    ) -> Message:
        return await complete_response(
            lambda message: owner.request(message, handle_blockwise=False).response, request, first
        )
