"""Opens a port through its plug-in."""

import asyncio
from typing import Any

from aiolobac.base.errors import LobacError, PortError
from aiolobac.link.transport import Connector, PortRequest


async def open_port(
    connector: Connector[Any], request: PortRequest, protocol: asyncio.BaseProtocol
) -> asyncio.BaseTransport:
    """`Connector.connect`, with every failure to open as a `PortError`."""
    try:
        return await connector.connect(request, protocol)
    except LobacError:
        raise
    except OSError as error:
        raise PortError(f"cannot open {request.url}: {error}") from error
