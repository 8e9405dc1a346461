import asyncio

import pytest

from tests.support.segment import open_segment


@pytest.fixture
async def segment():
    failures = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: failures.append(context))
    async with open_segment() as segment:
        yield segment
    assert not failures
