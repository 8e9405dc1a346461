import pytest

from tests.support.stations import Segment


@pytest.fixture
async def segment(lobac_bus):
    async with Segment(lobac_bus) as segment:
        yield segment
