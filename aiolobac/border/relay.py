"""Moves packets between a router and a device that is thousands of times faster than its link."""

import asyncio
import os
from functools import partial
from ipaddress import IPv6Address

from aiolobac.base.errors import LobacError
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_PACKET = 0xFFFF
READ_BATCH = 512
"""Packets read before the event loop has a turn."""


async def relay(node: Node, descriptor: int, address: IPv6Address) -> None:
    """Run until cancelled, or until either side fails.

    `descriptor` reads and writes whole packets without blocking. `address` is the device's own.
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

    with node.open_uplink(partial(_write, node, descriptor), addresses=[address]) as uplink:
        loop.add_reader(descriptor, read)
        try:
            error = await failure
        finally:
            loop.remove_reader(descriptor)
    if isinstance(error, LobacError):
        raise error
    raise LobacError(f"the uplink device is gone: {error.strerror}")


def _write(node: Node, descriptor: int, packet: bytes) -> None:
    try:
        os.write(descriptor, packet)
    except OSError:  # the device is down
        NodeAccess(node).drops["uplink_write_failed"] += 1
