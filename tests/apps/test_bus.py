"""The ptys of `aiolobac bus`."""

import asyncio
import os
from array import array
from contextlib import closing

import pytest

from aiolobac import SettingsError
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.testing import LoopbackBus
from aiolobac_apps.bus.segment import Cut
from tests.support.stations import until
from tests.transports.support import opened

OCTETS = b"\x55\xff and so on"


@pytest.mark.parametrize(
    ("ours", "theirs"), [*((baud, baud) for baud in BAUD_RATES), (76800, 115200)]
)
async def test_a_rate_that_is_set_as_a_number_is_taken_for_what_it_is(ours, theirs):
    """bacnet-stack sets every rate with BOTHER."""
    fcntl = pytest.importorskip("fcntl")
    from aiolobac_apps.bus.pty import PtyPort

    bus = LoopbackBus(ours)
    with closing(PtyPort(bus)) as first, closing(PtyPort(bus)) as second:
        async with opened(first.name, baud=ours) as (_, probe):
            with os.fdopen(os.open(second.name, os.O_RDWR | os.O_NOCTTY), "wb", 0) as peer:
                termios2 = array("I", [0] * 11)
                fcntl.ioctl(peer, 0x802C542A, termios2)
                termios2[2] = termios2[2] & ~0o10017 | 0o10000
                termios2[9] = termios2[10] = theirs
                fcntl.ioctl(peer, 0x402C542B, termios2)
                peer.write(OCTETS)
                running = [asyncio.create_task(port.run()) for port in (first, second)]
                await until(lambda: len(probe.received) >= (len(OCTETS) if ours == theirs else 1))
                await asyncio.sleep(0.05)
                for task in running:
                    task.cancel()
                await asyncio.wait(running)
    assert (probe.received == OCTETS) == (ours == theirs)


@pytest.mark.parametrize(
    ("text", "cut"),
    [("2:10-15", (2, 10, 15)), ("0:1.5", (0, 1.5, None)), ("1:500ms-2min", (1, 0.5, 120))],
)
def test_a_cut_is_read(text, cut):
    assert Cut.parse(text, 4) == cut


@pytest.mark.parametrize("text", ["", "2", "2:", "2:5-5", "2:-5", "x:1", "-1:1", "4:1", "1:nan"])
def test_a_wrong_cut_is_refused(text):
    with pytest.raises(SettingsError, match="--cut"):
        Cut.parse(text, 4)
