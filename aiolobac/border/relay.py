"""Moves packets between a router and a device that is thousands of times faster than its link."""

import asyncio
import os
from typing import NoReturn

from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import LobacError
from aiolobac.node.uplink import Uplink

MAX_PACKET = 0xFFFF
READ_BATCH = 512
"""Packets read before the event loop has a turn."""


async def relay(descriptor: int, uplink: Uplink) -> NoReturn:
    """Hand the router what the device brings, until cancelled or either side fails.

    `descriptor` reads and writes whole packets without blocking.
    """
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[OSError] = loop.create_future()

    def read() -> None:
        try:
            for _ in range(READ_BATCH):
                uplink.send(os.read(descriptor, MAX_PACKET))
        except BlockingIOError:
            pass
        except OSError as error:
            loop.remove_reader(descriptor)
            if not failure.done():
                failure.set_result(error)

    loop.add_reader(descriptor, read)
    try:
        error = await failure
    finally:
        loop.remove_reader(descriptor)
    if isinstance(error, LobacError):
        raise error
    raise LobacError(f"the uplink device is gone: {error.strerror}")


def write_packet(descriptor: int, packet: bytes, drops: DropCounter) -> None:
    try:
        os.write(descriptor, packet)
    except OSError:  # the device is down
        drops["uplink_write_failed"] += 1
