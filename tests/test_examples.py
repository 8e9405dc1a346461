"""The examples, unchanged, on the other link. examples/test_thermostat.py has them on MS/TP."""

import asyncio
import runpy
import socket
import sys

import pytest

from aiolobac import open_lobac
from aiolobac.testing import LoopbackRadio, Program, make_keys, virtual_time
from tests.support import needs
from tests.support.namespace import running, wait_for_line

pytest.importorskip("lakers")  # the newest Python may have no wheel of it

THERMOSTAT, SUPERVISOR = (
    str(needs.PROJECT / "examples" / f"{name}.py") for name in ("thermostat", "supervisor")
)


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path, "boss", "room-4")


@pytest.mark.parametrize("seed", range(3))
async def test_across_a_three_hop_mesh_with_loss(seed, keys, capsys):
    thermostat, supervisor = (runpy.run_path(path)["main"] for path in (THERMOSTAT, SUPERVISOR))
    radio = LoopbackRadio(topology=[(1, 2), (2, 3), (3, 4)], loss=0.04, reordering=0.2, seed=seed)
    with virtual_time():
        async with (
            open_lobac(radio, short_address=2, next_hops={4: 3}),
            open_lobac(radio, short_address=3, next_hops={1: 2}),
            Program(thermostat, radio, keys["room-4"], short_address=4, next_hops={1: 3}),
            Program(supervisor, radio, keys["boss"], short_address=1, next_hops={4: 2}),
        ):
            await asyncio.sleep(100)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) > 10
    assert lines[-1] == "room-4 21.0 Cel"


@pytest.mark.realtime
async def test_over_zep_on_loopback(keys):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        url = f"zep://127.0.0.1:{probe.getsockname()[1]}"
    device = THERMOSTAT, f"{url}?hub", "short_address=4", f"keys={keys['room-4']}"
    boss = SUPERVISOR, url, "short_address=1", f"keys={keys['boss']}"
    async with running(sys.executable, *device), running(sys.executable, *boss) as supervisor:
        assert (await wait_for_line(supervisor, "room-4 ")).endswith(" Cel\n")
