"""`aiolobac bus`: lets separate programs meet on a `LoopbackBus`."""

import asyncio
import json
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple, Self

from aiolobac.analysis.findings import counted
from aiolobac.base.errors import SettingsError
from aiolobac.settings.spelling import integer, seconds
from aiolobac.testing import LoopbackBus
from aiolobac_apps.bus.ports import BusPort, TcpPort
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.runner import at_most

LOOPBACK = "127.0.0.1"
MAX_CLIENTS = 128


class Cut(NamedTuple):
    port: int
    start: float
    end: float | None

    @classmethod
    def parse(cls, text: str, ports: int) -> Self:
        port, _, span = text.partition(":")
        start, _, end = span.partition("-")
        try:
            cut = cls(integer(port), seconds(start), seconds(end) if end else None)
        except ValueError:
            cut = None
        if cut is None or (cut.end is not None and cut.end <= cut.start):
            raise SettingsError(f"--cut {text!r} is not like 2:10-15, or 2:10 for good")
        if not 0 <= cut.port < ports:
            raise SettingsError(f"--cut {text}: there are {ports} ptys, numbered from 0")
        return cut

    async def apply(self, port: BusPort) -> None:
        await asyncio.sleep(self.start)
        port.cuts += 1
        note(f"Port {self.port} is cut off")
        if self.end is not None:
            await asyncio.sleep(self.end - self.start)
            port.cuts -= 1
            note(f"Port {self.port} is connected again")


async def serve(
    bus: LoopbackBus,
    pty_count: int,
    directory: Path | None,
    tcp_port: int,
    cuts: Sequence[Cut],
    duration: float | None,
    *,
    as_json: bool,
) -> None:
    tasks = asyncio.TaskGroup()
    clients: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) == MAX_CLIENTS:
            writer.transport.abort()
            return
        client = tasks.create_task(TcpPort(bus, reader, writer).run())
        clients.add(client)
        client.add_done_callback(clients.remove)

    with ExitStack() as stack:
        ptys = [stack.enter_context(closing(_new_pty(bus))) for _ in range(pty_count)]
        async with at_most(duration), tasks:
            with closing(await asyncio.start_server(accept, LOOPBACK, tcp_port)) as server:
                url = f"tcp://{LOOPBACK}:{server.sockets[0].getsockname()[1]}"
                paths = [
                    _link(stack, directory / f"port{number}", pty.name) if directory else pty.name
                    for number, pty in enumerate(ptys)
                ]
                for line in [json.dumps({"ptys": paths, "tcp": url})] if as_json else [*paths, url]:
                    say(line)
                note(f"The segment runs at {bus.baud} bit/s. Ctrl-C ends it.")
                stack.callback(_summarise, bus)
                for pty in ptys:
                    tasks.create_task(pty.run())
                for cut in cuts:
                    tasks.create_task(cut.apply(ptys[cut.port]))
                await asyncio.Event().wait()


def _summarise(bus: LoopbackBus) -> None:
    note(
        f"{counted(bus.collisions, 'collision')}, {counted(bus.overruns, 'octet')} not read in time"
    )


def _new_pty(bus: LoopbackBus) -> BusPort:
    if sys.platform == "win32":
        raise CommandError("Windows has no ptys; leave out --ports and use the TCP port")
    from aiolobac_apps.bus.pty import PtyPort

    return PtyPort(bus)


def _link(stack: ExitStack, link: Path, target: str) -> str:
    link.parent.mkdir(parents=True, exist_ok=True)
    if link.is_symlink():  # from a bus that was killed; a real file is an error
        link.unlink()
    link.symlink_to(target)
    stack.callback(link.unlink, missing_ok=True)
    return str(link)
