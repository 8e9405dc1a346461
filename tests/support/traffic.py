"""Rings of whole nodes on a loopback bus, and loads for them."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager

from aiolobac import open_lobac

FULL = bytes(range(1, 243)) * 6
"""A datagram that fills a frame."""


@asynccontextmanager
async def open_ring(bus, count, **settings):
    """Stations 0 and up, which send nothing of their own accord."""
    settings = {"max_master": count - 1, "router_discovery": False, "linger": 0} | settings
    async with AsyncExitStack() as stack:
        nodes = [
            await stack.enter_async_context(open_lobac(bus, mac=mac, **settings))
            for mac in range(count)
        ]
        for node in nodes:
            await node.wait_joined()
        yield nodes


@asynccontextmanager
async def in_background(*coroutines):
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        for result in await asyncio.gather(*tasks, return_exceptions=True):
            assert isinstance(result, asyncio.CancelledError | None), result


async def upload(sender, receiver):
    async with sender.udp() as outlet, receiver.udp() as inlet:
        while True:
            await outlet.sendto(FULL, (receiver.link_local, inlet.port))
