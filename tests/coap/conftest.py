import pytest

from aiolobac.coap import create_context
from tests.coap.support import QUIET, Store, site_of


@pytest.fixture
def context(stack):
    async def create(node, site=None, **options):
        context = await create_context(node, site, **options)
        stack.push_async_callback(context.shutdown)
        return context

    return create


@pytest.fixture
def store():
    return Store()


@pytest.fixture
async def nodes(ring):
    return await ring(2, **QUIET)


@pytest.fixture
async def client(nodes, context, store):
    await context(nodes[1], site_of(store=store))
    return await context(nodes[0])
