import pytest

from aiolobac.bacnet import bind
from tests.bacnet.support import QUIET, device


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
