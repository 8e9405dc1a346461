import pytest

from tests.ipv6.conftest import segment

__all__ = ["pair", "segment"]


@pytest.fixture
async def pair(segment):
    """Nodes 1 and 2, which send nothing of their own accord."""
    nodes = [await segment.node(mac, router_discovery=False) for mac in (1, 2)]
    for node in nodes:
        await node.wait_joined()
    return nodes
