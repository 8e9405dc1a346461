import pytest

from tests.support.stations import Segment


@pytest.fixture
async def segment(lobac_bus):
    async with Segment(lobac_bus) as segment:
        yield segment


@pytest.fixture
def pty(tmp_path):
    ptys = pytest.importorskip("tests.support.ptys", exc_type=ImportError)
    pty = ptys.Pty(tmp_path / "ttyBUS")
    yield pty
    pty.unplug()
