"""Moves packets between a router and a device that is thousands of times faster than its link."""

import asyncio
import os
from functools import partial
from ipaddress import IPv6Address

from aiolobac.base.errors import LobacError
from aiolobac.ipv6.router.fair_queue import FairQueue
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
    queue = FairQueue(node.octets_per_second, NodeAccess(node).drops)
    arrived = asyncio.Event()
    failures: list[OSError] = []

    def read() -> None:
        now = loop.time()
        try:
            for _ in range(READ_BATCH):
                queue.put(os.read(descriptor, MAX_PACKET), now)
        except BlockingIOError:
            pass
        except OSError as error:
            loop.remove_reader(descriptor)
            failures.append(error)
        arrived.set()

    with node.open_uplink(partial(_write, node, descriptor), addresses=[address]) as uplink:
        loop.add_reader(descriptor, read)
        try:
            while not failures:
                if not queue:
                    arrived.clear()
                    await arrived.wait()
                # What the link has taken can no longer be overtaken, so it gets only enough for
                # one turn of the token, and that while the turn before is still on the wire.
                await uplink.wait_backlog(below=1)
                octets = 0
                while uplink.backlog < node.settings.max_info_frames and octets < node.mtu / 2:
                    if (packet := queue.take(loop.time())) is None:
                        break
                    uplink.send(packet)
                    octets += len(packet)
        finally:
            loop.remove_reader(descriptor)
    raise LobacError(f"the uplink device is gone: {failures[0].strerror}")


def _write(node: Node, descriptor: int, packet: bytes) -> None:
    try:
        os.write(descriptor, packet)
    except OSError:  # the device is down
        NodeAccess(node).drops["uplink_write_failed"] += 1
