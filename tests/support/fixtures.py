"""Fixtures for tests in any folder."""

from contextlib import AsyncExitStack

import pytest


@pytest.fixture
async def stack(lobac_node):
    """For what must end before the nodes do."""
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def frames(lobac_bus):
    """Every frame on the bus but tokens and polls, with the time of its end."""
    log = []
    with lobac_bus.tap(lambda time, frame: frame.frame_type > 2 and log.append((time, frame))):
        yield log


@pytest.fixture
def ring(lobac_node):
    async def form(count, **settings):
        nodes = [await lobac_node(mac, max_master=count, **settings) for mac in range(1, count + 1)]
        for node in nodes:
            await node.wait_joined()
        return nodes

    return form


@pytest.fixture
def pty(tmp_path):
    ptys = pytest.importorskip("tests.support.ptys", exc_type=ImportError)
    pty = ptys.Pty(tmp_path / "ttyBUS")
    yield pty
    pty.unplug()
