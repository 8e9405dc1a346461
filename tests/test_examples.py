"""The examples, unchanged, on the other link. examples/test_thermostat.py has them on MS/TP."""

import asyncio
import runpy
import socket
import sys

import pytest

from aiolobac import open_lobac
from aiolobac.testing import LoopbackRadio, virtual_time
from tests.support import needs
from tests.support.namespace import running, wait_for_line

THERMOSTAT, SUPERVISOR = (
    str(needs.PROJECT / "examples" / f"{name}.py") for name in ("thermostat", "supervisor")
)
READING = r"coap://[fe80::ff:fe00:4]/temperature "


@pytest.mark.parametrize("seed", range(3))
async def test_across_a_three_hop_mesh_with_loss(seed, capsys):
    thermostat, supervisor = (runpy.run_path(path)["main"] for path in (THERMOSTAT, SUPERVISOR))
    radio = LoopbackRadio(topology=[(1, 2), (2, 3), (3, 4)], loss=0.04, reordering=0.2, seed=seed)
    with virtual_time():
        async with (
            open_lobac(radio, short_address=2, next_hops={4: 3}),
            open_lobac(radio, short_address=3, next_hops={1: 2}),
            asyncio.timeout(600),
        ):
            device = asyncio.create_task(thermostat(radio, short_address=4, next_hops={1: 3}))
            for _ in range(5):
                await supervisor(radio, short_address=1, next_hops={4: 2})
            device.cancel()
            await asyncio.wait([device])
    assert capsys.readouterr().out.count(READING) == 5


@pytest.mark.realtime
async def test_over_zep_on_loopback():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        url = f"zep://127.0.0.1:{probe.getsockname()[1]}"
    async with (
        running(sys.executable, THERMOSTAT, f"{url}?hub", "short_address=4"),
        running(sys.executable, SUPERVISOR, url, "short_address=1") as supervisor,
    ):
        assert (await wait_for_line(supervisor, READING)).endswith(" Cel\n")
        assert await supervisor.wait() == 0
