"""One request of the program's, with all the messages that aiocoap makes of it.

aiocoap passes a cancellation down one layer with each turn of the loop, and OSCORE's layer not at
all. A program that blocks meanwhile would leave its command in the queue.
"""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from aiocoap import Context, Message
from aiocoap.pipe import Pipe
from aiocoap.protocol import BlockwiseRequest, Request

from aiolobac.coap.errors import NotSent, PartlySent


class CancelHookFuture(asyncio.Future[Any]):
    """A future that acts inside `cancel`, where a callback would wait for the loop."""

    def __init__(self, on_cancel: Callable[[], None]) -> None:
        super().__init__()
        self._on_cancel = on_cancel

    def cancel(self, msg: Any = None) -> bool:
        if cancelled := super().cancel(msg):
            self._on_cancel()
        return cancelled


class CancellableRequest:
    """Stands in for the context and its loop, towards the block-wise layer and OSCORE's."""

    def __init__(self, context: Context, oscore: Any) -> None:
        """`oscore` is the context's interface for OSCORE."""
        self._context, self._oscore, self.log = context, oscore, context.log
        self._unfinished: set[Request] = set()
        self._resolved: tuple[object, Any] = None, None
        self._abandoned = False
        self.answered = False

    @property
    def loop(self) -> "CancellableRequest":
        return self

    def create_future(self) -> CancelHookFuture:
        return CancelHookFuture(self._abandon)

    def create_task(self, coroutine: Coroutine[Any, Any, None], *, name: str) -> Any:
        return self._context.loop.create_task(coroutine, name=name)

    async def find_remote_and_interface(self, message: Message) -> Any:
        interface = await self._context.find_remote_and_interface(message)
        self._resolved = message.remote, interface
        return interface

    def request(self, message: Message, handle_blockwise: bool = True) -> Any:
        if handle_blockwise:
            return BlockwiseRequest(self, message)
        pipe = _Pipe(message, self)
        request = Request(pipe, self, self.log)
        if self._abandoned:
            request.response.cancel()
            return request
        self._unfinished.add(request)
        pipe.on_interest_end(lambda: self._unfinished.discard(request))
        remote, interface = self._resolved
        plain = interface is not self._oscore and not self._context.client_credentials
        if plain and remote is not None and remote is message.remote:
            interface.request(pipe)  # the usual case, which needs no task
        else:
            task = self.create_task(self._dispatch(pipe), name="CoAP request")
            pipe.on_interest_end(task.cancel)
        return request

    async def _dispatch(self, pipe: Pipe) -> None:
        try:
            interface = await self.find_remote_and_interface(pipe.request)
            if interface is self._oscore:  # one of our own, whose messages come back here
                await type(interface)(self, self)._request(pipe)
            else:
                interface.request(pipe)
        except Exception as failure:
            pipe.add_exception(failure)

    def _abandon(self) -> None:
        self._abandoned = True
        while self._unfinished:
            request = self._unfinished.pop()
            request._stop_interest()
            request.response.cancel()


class _Pipe(Pipe):  # type: ignore[misc]
    """Keeps a later block's failure from passing for a request of which nothing was sent."""

    def __init__(self, request: Message, owner: CancellableRequest) -> None:
        super().__init__(request, owner.log)
        self._owner = owner

    def add_response(self, response: Message, is_last: bool = False) -> None:
        self._owner.answered = True
        super().add_response(response, is_last)

    def add_exception(self, exception: Exception) -> None:
        if isinstance(exception, NotSent) and self._owner.answered:
            exception = PartlySent(*exception.args)
        super().add_exception(exception)
