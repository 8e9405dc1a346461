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
)
from types import FrameType
from typing import NoReturn

from aiolobac import Node
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess
from aiolobac_apps.shell.exporter import Exporter
from aiolobac_apps.shell.narration import narrate, summary
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.service_log import ServiceLog
from aiolobac_apps.shell.systemd import ServiceManager


class Service:
    def __init__(
        self, node: Node, manager: ServiceManager, exporter: Exporter | None, log: ServiceLog
    ) -> None:
        self.node, self._manager, self._exporter, self._log = node, manager, exporter, log
        self._access = NodeAccess(node)
        self._events = node.events()

    async def run(self) -> NoReturn:
        """Declare the service ready, and attend to it until it is cancelled or the node ends."""
        if self._exporter is not None:
            say(f"Metrics at {self._exporter.url}")
        self._manager.notify(READY=1)
        with self._access.health.add_part("log") as log:
            async with TaskScope(self._access.end_node) as tasks:
                tasks.start(self._manager.feed_watchdog())
                tasks.start(self._tell_problems())
                tasks.start(self._log.report_to(log))
                tasks.start(narrate(self.node, self._events))
                await self.node.serve_forever()

    async def _tell_problems(self) -> NoReturn:
        told = None
        while True:
            text = "In the ring" if self._access.joined else "Out of the ring"
            if problems := self.node.problems:
                text += f". Problems: {'; '.join(map(str, problems))}"
            if text != told:
                self._manager.notify(STATUS=text)
                told = text
            await self._access.health.changed.wait()


@asynccontextmanager
async def serving(
    opening: AbstractAsyncContextManager[Node], metrics: str | None = None
) -> AsyncIterator[Service]:
    """Enter what `open_lobac` has returned. Set up in the block, and end it with `Service.run`."""
    manager, log = ServiceManager(), ServiceLog()
    exporter = None if metrics is None else Exporter(metrics)
    async with AsyncExitStack() as stack:
        stack.enter_context(log.installed())
        stack.enter_context(_outliving_hangups())
        if exporter is not None:  # first, so that a wrong address does not disturb the trunk
            await stack.enter_async_context(exporter.listening())
        node = await stack.enter_async_context(opening)
        if exporter is not None:
            exporter.add(node)
        stack.callback(lambda: note(summary(node)))
        stack.callback(manager.notify, STOPPING=1)
        try:
            yield Service(node, manager, exporter, log)
        except asyncio.CancelledError:
            # A signal is a service's ordinary end, so the node must send what is queued. It
            # would not if the cancellation passed through its block.
            await stack.aclose()
            raise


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
                note, "SIGHUP: carrying on. Settings are read at the start; restart for new ones"
            )
        elif callable(usual):
            usual(number, frame)

    signal.signal(signal.SIGHUP, hang_up)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, usual)
