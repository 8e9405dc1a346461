"""Fixtures for pytest-asyncio. pytest loads this for every project, so it imports little."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from aiolobac import Node
    from aiolobac.testing.bus import LoopbackBus
    from aiolobac.testing.program import Program

try:
    from pytest_asyncio import fixture
except ImportError:
    from pytest import fixture  # type: ignore[no-redef]  # noqa: PT013


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "lobac(real_time=False, **options): how the lobac_bus fixture makes its LoopbackBus",
    )


@fixture
async def lobac_bus(request: pytest.FixtureRequest) -> AsyncIterator[LoopbackBus]:
    """A `LoopbackBus`, with the test in virtual time. The `lobac` mark changes either."""
    from aiolobac.testing import LoopbackBus, virtual_time

    mark = request.node.get_closest_marker("lobac")
    options = dict(mark.kwargs) if mark else {}
    with nullcontext() if options.pop("real_time", False) else virtual_time():
        yield LoopbackBus(**options)


@fixture
async def lobac_node(lobac_bus: LoopbackBus) -> AsyncIterator[Callable[..., Awaitable[Node]]]:
    """`await lobac_node(mac, **settings)` opens a node on `lobac_bus` until the test ends."""
    from aiolobac import open_lobac

    async with AsyncExitStack() as nodes:

        async def open_node(mac: int | str, **settings: Any) -> Node:
            settings["mac"] = mac
            return await nodes.enter_async_context(open_lobac(lobac_bus, **settings))

        yield open_node


@fixture
async def lobac_program(lobac_bus: LoopbackBus) -> AsyncIterator[Callable[..., Awaitable[Program]]]:
    """`await lobac_program(main, ...)` runs `main(lobac_bus, ...)` until the test ends."""
    from aiolobac.testing import Program

    async with AsyncExitStack() as programs:

        async def start(main: Callable[..., Any], /, *args: Any, **keywords: Any) -> Program:
            return await programs.enter_async_context(Program(main, lobac_bus, *args, **keywords))

        yield start


@fixture
async def lobac_pair(lobac_node: Callable[..., Awaitable[Node]]) -> tuple[Node, Node]:
    """Nodes 1 and 2, in a ring of their own."""
    pair = await lobac_node(1, max_master=2), await lobac_node(2, max_master=2)
    for node in pair:
        await node.wait_joined()
    return pair
