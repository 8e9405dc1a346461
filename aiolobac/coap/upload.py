"""Sends a large payload in blocks (RFC 7959 section 2.5), on a noisy trunk and across outages.

One wrong bit costs a whole block, so the block size follows the rate of loss.
"""

import asyncio
import zlib
from collections.abc import Callable

from aiocoap import (
    CONTINUE,
    POST,
    REQUEST_ENTITY_INCOMPLETE,
    REQUEST_ENTITY_TOO_LARGE,
    Message,
    error,
)
from aiocoap.numbers.constants import MAX_REGULAR_BLOCK_SIZE_EXP, TransportTuning

from aiolobac.base.errors import ClosedError, LinkError, NotSent
from aiolobac.coap.blocks import Send, block_size, complete_response
from aiolobac.coap.errors import NoAnswer
from aiolobac.coap.transmission import BlockTuning

MAX_SINGLE_MESSAGE = 1024
MAX_RESTARTS = 8

_SMALLEST_EXPONENT, _FIRST_EXPONENT = 2, 4  # 64 and 256 octets
_MAX_BLOCKS = 2**20
_OVERHEAD = 80
"""Octets of headers and of the response, which noise can hit too."""
_TOLERATED_LOSS = 0.25
_SHORTEST_TIMEOUT = 0.2
_RETRY_DELAY = 2.0


async def upload(
    send: Send,
    request: Message,
    *,
    progress: Callable[[int, int], object] | None = None,
    timeout: float = 600,
) -> Message:
    """Send the request's payload through `send`, and return the server's final response.

    `progress(sent, total)` is called for each block that the server accepts. `sent` goes back to 0
    if the server has lost the blocks so far. Once the server has answered, the upload goes on
    through any outage. It fails when the server has been silent for `timeout` seconds.
    """

    async def send_in_time(message: Message) -> Message:
        response = await send(message)
        if not limit.expired():
            limit.reschedule(asyncio.get_running_loop().time() + timeout)
        return response

    try:
        async with asyncio.timeout(timeout) as limit:
            return await _Upload(send_in_time, request, progress).run()
    except TimeoutError:
        if limit.expired():
            raise NoAnswer(f"no answer from {request.remote.hostinfo} in {timeout:g} s") from None
        raise


class BlockSizer:
    """Chooses the largest block size at which at most a quarter of the blocks are lost."""

    def __init__(self, total: int, largest: int) -> None:
        self._smallest = _SMALLEST_EXPONENT
        while total > _MAX_BLOCKS * block_size(self._smallest):
            self._smallest += 1
        self._largest = largest
        self.exponent = min(max(_FIRST_EXPONENT, self._smallest), largest)
        self._losses = self._octets = 0.0

    def limit(self, exponent: int) -> None:
        self._largest = min(self._largest, exponent)
        self.exponent = min(self.exponent, exponent)

    def freeze(self) -> None:
        self._smallest = self._largest = self.exponent

    def block_sent(self, losses: int, next_offset: int) -> None:
        losses = min(losses, 3)  # more is an outage, which says nothing about the noise
        size = block_size(self.exponent) + _OVERHEAD
        self._losses = 0.97 * self._losses + losses
        self._octets = 0.97 * self._octets + (losses + 1) * size
        per_octet, doubled = self._losses / self._octets, block_size(self.exponent + 1)
        if per_octet * size > _TOLERATED_LOSS and self.exponent > self._smallest:
            self.exponent -= 1
        elif (
            (self._losses + 0.5) / self._octets * (doubled + _OVERHEAD) < _TOLERATED_LOSS
            and self.exponent < self._largest
            and next_offset % doubled == 0
        ):
            self.exponent += 1


class _Upload:
    def __init__(
        self, send: Send, request: Message, progress: Callable[[int, int], object] | None
    ) -> None:
        self._send, self._loop = send, asyncio.get_running_loop()
        self._request, self._data = request, bytes(request.payload)
        self._progress = progress or (lambda sent, total: None)
        largest = min(request.remote.maximum_block_size_exp, MAX_REGULAR_BLOCK_SIZE_EXP)
        if len(self._data) > _MAX_BLOCKS * block_size(largest):
            raise ValueError(f"{len(self._data)} octets are more than CoAP can send in blocks")
        self._sizer = BlockSizer(len(self._data), largest)
        self._in_blocks = len(self._data) > min(MAX_SINGLE_MESSAGE, block_size(largest))
        # With a tag, the server cannot mix our blocks with those of another upload (RFC 9175).
        self._tag = zlib.crc32(self._data).to_bytes(4)
        self._was_answered = False
        self._round_trip: float | None = None
        self._may_repeat = True
        """False once a POST has had an effect."""

    async def run(self) -> Message:
        offset, restarts, total = 0, 0, len(self._data)
        while True:
            block = self._block_at(offset)
            response, was_repeated = await self._deliver(block)
            echo = response.opt.block1
            if echo is not None and echo.size < len(block.payload):
                self._sizer.limit(echo.size_exponent)
            if self._must_restart(block, response, was_repeated) and restarts < MAX_RESTARTS:
                offset, restarts = 0, restarts + 1
                self._progress(0, total)
                continue
            if not response.code.is_successful():
                return response
            _check_accepted(block, response)
            offset += len(block.payload)
            self._progress(offset, total)
            if offset == total:
                response.opt.block1 = None
                later = block.copy(transport_tuning=self._request.transport_tuning)
                return await complete_response(self._send, later, response)
            self._may_repeat &= block.code != POST or response.code == CONTINUE
            self._sizer.block_sent(block.transport_tuning.retransmissions, offset)

    def _block_at(self, offset: int) -> Message:
        if not self._in_blocks:
            return self._request.copy()
        size = block_size(exponent := self._sizer.exponent)
        return self._request.copy(
            payload=self._data[offset : offset + size],
            block1=(offset // size, offset + size < len(self._data), exponent),
            size1=None if offset else len(self._data),
            request_tag=[self._tag],
        )

    async def _deliver(self, block: Message) -> tuple[Message, bool]:
        """The response, and whether the server may have got the block in an earlier request too."""
        was_repeated = False
        while True:
            block.transport_tuning = tuning = self._tuning()
            sent_at = self._loop.time()
            try:
                response = await self._send(block.copy())
            except error.NetworkError as failure:
                self._raise_unless_worth_repeating(block, failure)
                was_repeated |= not isinstance(failure, NotSent)
                await asyncio.sleep(_RETRY_DELAY)
            else:
                self._was_answered = True
                if not tuning.retransmissions:
                    self._round_trip = self._loop.time() - sent_at
                return response, was_repeated

    def _tuning(self) -> BlockTuning:
        if self._round_trip is None:
            return BlockTuning(TransportTuning.ACK_TIMEOUT, 9)  # as long in all as any request
        # Copies go on for over two minutes, because the server knows a copy for what it is.
        timeout = min(max(_SHORTEST_TIMEOUT, 2 * self._round_trip), TransportTuning.ACK_TIMEOUT)
        return BlockTuning(timeout, 20)

    def _raise_unless_worth_repeating(self, block: Message, failure: Exception) -> None:
        if not self._was_answered or isinstance(failure.__cause__, ClosedError | LinkError):
            raise failure
        is_last = not (block.opt.block1 and block.opt.block1.more)
        is_safe = self._may_repeat and not (is_last and block.code == POST)
        if not (is_safe or isinstance(failure, NotSent)):
            raise failure

    def _must_restart(self, block: Message, response: Message, was_repeated: bool) -> bool:
        """Whether the server has lost the earlier blocks, or wants smaller ones."""
        sent = block.opt.block1
        if response.code == REQUEST_ENTITY_TOO_LARGE and response.opt.block1 is not None:
            self._in_blocks = True
            return self._may_repeat and block_size(self._sizer.exponent) < len(block.payload)
        if sent is None or sent.block_number == 0 or not self._may_repeat:
            return False
        if block.code == POST and not sent.more and block.transport_tuning.retransmissions:
            return False  # the server may have acted on the first copy, and then restarted
        if was_repeated:  # aiocoap's own server answers 5.00 to a block that it has already
            return bool(response.code == REQUEST_ENTITY_INCOMPLETE or response.code.class_ == 5)
        if response.code == REQUEST_ENTITY_INCOMPLETE or (
            response.code == CONTINUE and not sent.more
        ):
            self._sizer.freeze()  # some servers cannot follow a change of size
            return True
        return False


def _check_accepted(block: Message, response: Message) -> None:
    """A success must not be reported for a part of the payload."""
    sent, echo = block.opt.block1, response.opt.block1
    if sent is not None and sent.more:
        if echo is None:
            raise error.UnexpectedBlock1Option("the server took a block for the whole payload")
    elif response.code == CONTINUE:
        raise error.UnexpectedBlock1Option("the server wants more after the last block")
