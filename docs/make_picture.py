"""Makes the README's picture from the output of `scan`: python docs/make_picture.py docs/scan.svg

The trunk is simulated. It has four BACnet devices, two of them with one number, a little noise,
and a fifth master whose Max_Master is too low, which is switched on during the scan.
"""

import asyncio
import io
import logging
import os
import re
import sys
from contextlib import AsyncExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

from rich.console import Console
from rich.text import Text

from aiolobac import open_lobac
from aiolobac.testing import LoopbackBus, virtual_time
from aiolobac_apps.demo.bacnet import find_and_read_devices
from aiolobac_apps.scan.scanning import Outputs, scan_port

WIDTH = 88
DEVICES = (2001, "Supervisor"), (2002, "AHU-1"), (2003, "VAV north"), (2003, "VAV south")


class Terminal(io.StringIO):
    def isatty(self):
        return True


async def scan_a_faulty_trunk():
    bus = LoopbackBus(38400)
    with virtual_time():
        async with AsyncExitStack() as stack:

            async def start(mac, max_master, **settings):
                node = open_lobac(bus, mac=mac, max_master=max_master, linger=0, **settings)
                return await stack.enter_async_context(node)

            nodes = [await start(mac, 14, router_discovery=False) for mac in (1, 2, 3, 14)]
            await asyncio.sleep(2)
            scan = asyncio.create_task(scan_port(bus, {}, Outputs(), 10))
            await asyncio.sleep(3)
            await nodes[0].ping(nodes[1].link_local)
            await find_and_read_devices(dict(zip(nodes, DEVICES, strict=True)))
            await start(4, 8, router_discovery=False)
            bus.bit_error_rate = 8e-5
            await scan


def main(path):
    os.environ.update(COLUMNS=str(WIDTH), TERM="xterm", NO_COLOR="")
    logging.disable()  # the nodes' own complaints
    with redirect_stdout(Terminal()) as output, redirect_stderr(io.StringIO()):
        asyncio.run(scan_a_faulty_trunk())
    console = Console(record=True, width=WIDTH, file=io.StringIO())
    console.print(Text.from_ansi(output.getvalue().rstrip()))
    svg = console.export_svg(title="aiolobac scan", unique_id="scan")
    # Rich links to a web font and to its own site.
    svg = re.sub(r"\s*(@font-face \{.*?\}|<!--.*?-->)", "", svg, flags=re.DOTALL)
    Path(path).write_text(svg, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1])
