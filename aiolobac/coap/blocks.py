"""Responses and notifications that take several blocks (RFC 7959 sections 2.4 and 2.6)."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, TypeAlias

from aiocoap import FETCH, GET, Message, OptionNumber, error
from aiocoap.numbers.constants import MAX_REGULAR_BLOCK_SIZE_EXP, TransportTuning

Send: TypeAlias = Callable[[Message], Awaitable[Message]]
"""Sends one message, and returns the response whatever its code is."""

MAX_RESTARTS = 3
MAX_RESPONSE = 64 * 1024 * 1024
"""Octets. Without a limit, a faulty server could fill our memory."""

_ETAG_LENGTH = 4


async def complete_response(send: Send, request: Message, first: Message) -> Message:
    """Fetch the blocks that follow `first`, and return the whole response.

    If the value changes on the way, a GET or FETCH starts again with the new value. An observer
    keeps trying for 247 s, and any other request tries three more times.
    """
    loop, restarts, sequence_number = asyncio.get_running_loop(), 0, first.opt.observe
    give_up_at = loop.time() + TransportTuning().EXCHANGE_LIFETIME
    while first.opt.block2 is not None and first.opt.block2.more:
        try:
            return await _fetch_rest(send, request, first)
        except _Interrupted as interrupted:
            restarts += 1
            may_go_on = restarts <= MAX_RESTARTS
            if sequence_number is not None:
                may_go_on |= loop.time() < give_up_at
            if request.code not in (GET, FETCH) or request.opt.block1 or not may_go_on:
                if (response := interrupted.response).opt.block2 is None:
                    return response
                raise error.ResourceChanged from None
        if sequence_number is None:
            # libcoap serves one transfer of a resource at a time. Let the other one finish.
            await asyncio.sleep(restarts)
        block = 0, False, first.opt.block2.size_exponent
        first = await send(request.copy(mid=None, remote=first.remote, observe=None, block2=block))
        if first.code.is_successful():
            first.opt.observe = sequence_number
    first.opt.block2 = None
    return first


@dataclass
class _Interrupted(Exception):
    response: Message
    """What came in place of the next block."""


async def _fetch_rest(send: Send, request: Message, first: Message) -> Message:
    response, payload = first, bytearray()
    while True:
        block = response.opt.block2
        if block is None or response.opt.etag != first.opt.etag or response.code != first.code:
            raise _Interrupted(response)
        if block.start != len(payload) or not block.is_valid_for_payload_size(
            len(response.payload)
        ):
            raise error.UnexpectedBlock2("the server sent another block than the one asked for")
        payload += response.payload
        if not block.more:
            first.payload, first.opt.block2 = bytes(payload), block
            return first
        if len(payload) >= MAX_RESPONSE:
            raise error.UnexpectedBlock2(f"the response is longer than {MAX_RESPONSE} octets")
        exponent = min(block.size_exponent, first.remote.maximum_block_size_exp)
        wanted = len(payload) // block_size(exponent), False, exponent
        response = await send(
            request.copy(
                mid=None, remote=first.remote, payload=b"", observe=None, block1=None, block2=wanted
            )
        )


def block_size(exponent: int) -> int:
    return 16 << exponent


class BlockwiseNotifications:
    """Wraps a site, so that an observer that asks for blocks gets its notifications in blocks.

    A notification is then the first block of the value. The observer fetches the others by
    ordinary requests, which are answered here. One version of the value is kept until it has been
    fetched, so even a value that changes all the time can be read whole.
    """

    def __init__(self, site: Any) -> None:
        self._site = site
        self._observed: dict[Hashable, _Versions] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._site, name)

    async def render_to_pipe(self, pipe: Any) -> None:
        request = pipe.request
        block = request.opt.block2
        if request.opt.oscore is not None or not (block or self._observed):
            await self._site.render_to_pipe(pipe)
            return
        ignored = OptionNumber.BLOCK2, OptionNumber.OBSERVE, OptionNumber.ETAG
        key = request.remote.blockwise_key, request.get_cache_key(ignored)
        if block and block.block_number == 0 and request.opt.observe == 0:
            await self._observe(pipe, key, _Versions(block.size_exponent))
        elif (versions := self._observed.get(key)) is None:
            await self._site.render_to_pipe(pipe)
        elif not block or block.block_number == 0:
            await self._site.render_to_pipe(_MappedPipe(pipe, versions.plain_response))
        elif (response := versions.later_block(block)) is not None:
            pipe.add_response(response, is_last=True)
        else:
            await self._site.render_to_pipe(pipe)

    async def _observe(self, pipe: Any, key: Hashable, versions: "_Versions") -> None:
        self._observed[key] = versions
        try:
            await self._site.render_to_pipe(_MappedPipe(pipe, versions.notification))
        finally:
            if self._observed.get(key) is versions:
                del self._observed[key]


class _Versions:
    """The newest value of one observation, and the one whose blocks are being fetched."""

    def __init__(self, size_exponent: int) -> None:
        self._exponent = min(size_exponent, MAX_REGULAR_BLOCK_SIZE_EXP)
        self._newest: Message | None = None
        self._fetched: Message | None = None
        self._plain_fetch_began = False

    def notification(self, response: Message, is_last: bool) -> Message:
        self._newest = None
        if is_last or response.opt.block2 or len(response.payload) <= block_size(self._exponent):
            return response
        etag = response.opt.etag or sha256(response.payload).digest()[:_ETAG_LENGTH]
        self._newest = response.copy(etag=etag, observe=None)
        first = _block_of(self._newest, 0, self._exponent)
        first.opt.observe = response.opt.observe
        return first

    def plain_response(self, response: Message, is_last: bool) -> Message:
        """The observer has read the value anew. The resource has the other blocks of that."""
        if response.opt.block2 and response.opt.block2.more:
            self._plain_fetch_began, self._fetched = True, None
        return response

    def later_block(self, block: Any) -> Message | None:
        """The block of a notification, or None if the request is one for the resource."""
        if self._plain_fetch_began:
            self._plain_fetch_began = False
        elif block.start == block_size(self._exponent):  # a new transfer begins
            self._fetched = self._newest
        if self._fetched is None:
            return None
        if block.start >= len(self._fetched.payload):
            raise error.BadRequest("there is no such block")
        exponent = min(block.size_exponent, MAX_REGULAR_BLOCK_SIZE_EXP)
        return _block_of(self._fetched, block.block_number, exponent)


def _block_of(whole: Message, number: int, exponent: int) -> Message:
    start, end = number * block_size(exponent), (number + 1) * block_size(exponent)
    block = number, end < len(whole.payload), exponent
    return whole.copy(payload=whole.payload[start:end], block2=block)


class _MappedPipe:
    """A pipe whose responses go through a function on their way."""

    def __init__(self, pipe: Any, change: Callable[[Message, bool], Message]) -> None:
        self.request, self._pipe, self._change = pipe.request, pipe, change

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pipe, name)

    def add_response(self, response: Message, is_last: bool = False) -> None:
        self._pipe.add_response(self._change(response, is_last), is_last=is_last)
