from functools import partial

import pytest

from tests.ipv6.conftest import segment
from tests.support.attaching import KINDS, open_as

__all__ = ["any_node", "owners", "pair", "segment"]


@pytest.fixture(params=KINDS)
def any_node(request, segment):
    """Like `segment.node`. The test runs once with owners, and once with attached nodes."""
    opening = partial(open_as, request.param, segment)
    return lambda mac, **settings: segment._nodes.enter_async_context(opening(mac=mac, **settings))


@pytest.fixture
async def pair(any_node):
    """Nodes 1 and 2 of either kind, which send nothing of their own accord."""
    return await _quiet_pair(any_node)


@pytest.fixture
async def owners(segment):
    return await _quiet_pair(segment.node)


async def _quiet_pair(open_node):
    nodes = [await open_node(mac, router_discovery=False) for mac in (1, 2)]
    for node in nodes:
        await node.wait_joined()
    return nodes
