"""What makes a command a good service: narration, metrics, systemd's notices, and SIGHUP."""

import asyncio
import os
import signal
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
    suppress,
)
from types import FrameType

from aiolobac import Node
from aiolobac.node.access import NodeAccess
from aiolobac_apps.shell.exporter import Exporter
from aiolobac_apps.shell.narration import narrate, summary
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.systemd import ServiceManager


class Service:
    def __init__(self, node: Node, manager: ServiceManager, exporter: Exporter | None) -> None:
        self.node, self._manager, self._exporter = node, manager, exporter
        self._events = node.events()
        self._healthy: bool | None = None

    async def run(self) -> None:
        """Declare the service ready, and attend to it until cancelled or the link fails."""
        if self._exporter is not None:
            say(f"Metrics at {self._exporter.url}")
        self._manager.notify(READY=1)
        watchdog = asyncio.create_task(self._manager.feed_watchdog())
        try:
            await narrate(self.node, self._events, self._tell_health)
        finally:
            watchdog.cancel()

    def _tell_health(self) -> None:
        if (healthy := NodeAccess(self.node).joined) != self._healthy:
            self._healthy = healthy
            self._manager.notify(STATUS="In the ring" if healthy else "Out of the ring")


@asynccontextmanager
async def serving(
    opening: AbstractAsyncContextManager[Node], metrics: str | None = None
) -> AsyncIterator[Service]:
    """Enter what `open_lobac` has returned. Set up in the block, and end it with `Service.run`."""
    manager = ServiceManager()
    exporter = None if metrics is None else Exporter(metrics)
    async with AsyncExitStack() as stack:
        stack.enter_context(_outliving_hangups())
        if exporter is not None:  # first, so that a wrong address leaves the trunk in peace
            await stack.enter_async_context(exporter.listening())
        node = await stack.enter_async_context(opening)
        if exporter is not None:
            exporter.add(node)
        try:
            yield Service(node, manager, exporter)
        finally:
            manager.notify(STOPPING=1)
            _remark(summary(node))


@contextmanager
def _outliving_hangups() -> Iterator[None]:
    """SIGHUP asks a daemon to reload, which must not end it. The loss of its terminal does."""
    if sys.platform == "win32":
        yield
        return
    loop, terminals = asyncio.get_running_loop(), [fd for fd in (0, 1, 2) if os.isatty(fd)]
    usual = signal.getsignal(signal.SIGHUP)

    def hang_up(number: int, frame: FrameType | None) -> None:
        if all(map(os.isatty, terminals)):
            loop.call_soon_threadsafe(
                _remark, "SIGHUP: carrying on. Settings are read at the start; restart for new ones"
            )
        elif callable(usual):
            usual(number, frame)

    signal.signal(signal.SIGHUP, hang_up)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, usual)


def _remark(line: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        note(line)
