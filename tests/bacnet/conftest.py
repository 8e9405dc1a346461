import asyncio

import pytest

from aiolobac.bacnet import bind
from tests.bacnet.support import QUIET, ROUTER, Wire, device
from tests.support.stations import until


@pytest.fixture
def attach(stack):
    def attach(node, app=None, **options):
        app = app or device(node.mac)
        bind(app, node, **options)
        stack.callback(app.close)
        return app

    return attach


@pytest.fixture
async def nodes(ring):
    return await ring(2, **QUIET)


@pytest.fixture
def route(stack, frames):
    async def route(trunks, settle=True, **options):
        wire = Wire()
        trunks = trunks if isinstance(trunks, dict) else {2001: trunks}
        wire.app = await stack.enter_async_context(wire.lan.open_router(trunks, **ROUTER | options))
        if settle:
            await until(lambda: len(frames) >= 4)
            await asyncio.sleep(0.1)
            frames.clear()
            wire.sent.clear()
        return wire

    return route
