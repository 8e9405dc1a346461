"""Virtual time under pytest-timeout."""

import subprocess
import sys

ENDLESS = """
import asyncio, pytest

async def busy():
    while True:
        await asyncio.sleep(1)
        sum(range(100_000))

@pytest.mark.asyncio
async def test_in_a_callback(lobac_pair):
    await asyncio.Event().wait()

@pytest.mark.asyncio
@pytest.mark.lobac(skip_idle=True)
async def test_in_another_task(lobac_pair):
    tasks = [asyncio.create_task(busy()) for _ in range(2)]
    await asyncio.Event().wait()

@pytest.mark.asyncio
async def test_afterwards(lobac_pair):
    await lobac_pair[0].ping(lobac_pair[1].link_local)
"""


def test_a_test_that_waits_for_ever_fails_at_its_timeout(tmp_path):
    (tmp_path / "test_endless.py").write_text(ENDLESS)
    (tmp_path / "conftest.py").write_text("import aiolobac.node.opening, aiolobac.testing.bus")
    command = [sys.executable, "-m", "pytest", "-q", "--timeout=1", "--tb=line"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert "2 failed, 1 passed" in result.stdout, result.stdout
    assert "Timeout" in result.stdout
