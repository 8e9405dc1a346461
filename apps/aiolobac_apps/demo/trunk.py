"""The simulated trunk of `aiolobac demo`, and how the demo prints."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NamedTuple

from rich.console import RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from aiolobac import Node, Settings, open_lobac
from aiolobac.analysis.dissect import Dissection, Dissector
from aiolobac.analysis.survey import Survey
from aiolobac.link.mstp.listener import Listener
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.testing import LoopbackBus
from aiolobac_apps.listing.view import format_station, tone_of
from aiolobac_apps.shell.output import rich_console
from aiolobac_transports.zep_codec import unwrap

MAX_MASTER = 7


class TimedFrame(NamedTuple):
    time: float
    frame: Dissection


class DemoTrunk:
    """Nodes on a `LoopbackBus`, with a listener that keeps every frame of the short run."""

    def __init__(self, bus: LoopbackBus, stack: AsyncExitStack) -> None:
        self.bus = bus
        self.nodes: dict[int, Node] = {}
        self.seen: list[TimedFrame] = []
        self.survey = Survey(bus.baud)
        self._stack = stack
        self._dissector = Dissector({}, unwrap)
        self._console = rich_console()

    async def start(self, mac: int, **settings: Any) -> Node:
        """Power a node on. It stays until the demo ends."""
        opening = open_lobac(self.bus, mac=mac, max_master=MAX_MASTER, linger=0, **settings)
        self.nodes[mac] = await self._stack.enter_async_context(opening)
        return self.nodes[mac]

    def hear(self, _unix_time: float, frame: Frame | InvalidFrame) -> None:
        now = asyncio.get_running_loop().time()
        self.seen.append(TimedFrame(now, self._dissector.dissect(now, frame)))
        self.survey.add(now, frame)

    def packets(self, since: int = 0) -> list[TimedFrame]:
        """The frames that carried IPv6, from this index of `seen` on."""
        return [seen for seen in self.seen[since:] if seen.frame.packet]

    def heading(self, title: str) -> None:
        self._console.print()
        self._console.print(Text(title, "bold"))

    def show(self, content: RenderableType, style: str = "") -> None:
        self._console.print(Padding(content, (0, 0, 0, 2), expand=False), style=style)

    def show_frames(self, frames: Iterable[TimedFrame]) -> None:
        grid = Table.grid(padding=(0, 2))
        grid.add_column(justify="right", style="dim", no_wrap=True)
        grid.add_column(no_wrap=True)
        grid.add_column(overflow="fold")
        for time, frame in frames:
            route = f"{frame.source} > {format_station(frame.destination)}"
            summary = Text(
                frame.summary.removeprefix("IPv6 ").removeprefix("BACnet "), tone_of(frame) or ""
            )
            grid.add_row(f"{time:.3f} s", route, summary)
        self.show(grid)


@asynccontextmanager
async def open_trunk(seed: int) -> AsyncIterator[DemoTrunk]:
    bus = LoopbackBus(seed=seed)
    listener = Listener(bus, Settings.parse({"baud": bus.baud}))
    async with listener.opened(), asyncio.TaskGroup() as tasks, AsyncExitStack() as stack:
        trunk = DemoTrunk(bus, stack)
        stack.callback(tasks.create_task(listener.deliver(trunk.hear)).cancel)
        yield trunk
