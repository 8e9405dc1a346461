"""`aiolobac node`: stays on the link, answering pings and echoing UDP."""

import asyncio
from collections.abc import Iterable

from aiolobac import LobacError, UdpSocket, open_lobac
from aiolobac.link.registry import Port
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import say
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.shell.service import serving


async def serve(
    port: Port,
    settings: Keywords,
    echo_ports: Iterable[int],
    duration: float | None,
    metrics: str | None = None,
) -> None:
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        at_most(duration),
        asyncio.TaskGroup() as tasks,
    ):
        for number in echo_ports:
            tasks.create_task(echo(service.node.udp(number, on_error=lambda *_: None)))
            say(f"Echoing UDP port {number}")
        await service.run()


async def echo(sock: UdpSocket) -> None:
    async with sock:
        async for datagram in sock:
            try:
                await sock.sendto(datagram.data, datagram.source, source=datagram.destination[0])
            except OSError as error:  # one that cannot be answered must not end the service
                if isinstance(error, LobacError):
                    raise
