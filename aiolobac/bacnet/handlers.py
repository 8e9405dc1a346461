"""Hands what a link receives to bacpypes3, which may wait, or raise anything."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from bacpypes3.apdu import ErrorRejectAbortNack

from aiolobac.base.drops import DropCounter, Dropped

MAX_HANDLERS = 256
"""Messages of one link that the application may be working on at once."""

_T = TypeVar("_T")
_logger = logging.getLogger("aiolobac.bacnet")


async def handle(work: Awaitable[None], drops: DropCounter) -> bool:
    """Say whether the message was taken. If not, it is counted."""
    try:
        await work
    except Dropped as dropped:
        drops[dropped.reason] += 1
    except (Exception, ErrorRejectAbortNack) as error:  # the second is no Exception
        drops["bacnet_rejected"] += 1
        _logger.debug("bacpypes3 rejected a message: %r", error, exc_info=error)
    else:
        return True
    return False


class Handlers:
    """A task for each message, since one may wait for another that comes later."""

    def __init__(self, drops: DropCounter) -> None:
        self._drops = drops
        self._tasks: set[asyncio.Task[object]] = set()

    def start(self, handler: Callable[[_T], Coroutine[Any, Any, object]], message: _T) -> bool:
        if len(self._tasks) >= MAX_HANDLERS:
            self._drops["bacnet_busy"] += 1
            return False
        task = asyncio.create_task(handler(message))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return True

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()
