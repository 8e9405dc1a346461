"""`tcp://HOST:PORT`: a serial device server in raw mode, such as ser2net.

`socket://`, which is pyserial's name for it, means the same.
"""

import asyncio
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from aiolobac.link.transport import Connector, PortError, PortRequest, SettingsError

CONNECT_TIMEOUT = 5.0

# Without these, a server that loses power looks like a silent bus for a quarter of an hour.
_DEAD_PEER_OPTIONS = {
    "TCP_KEEPIDLE": 5,
    "TCP_KEEPINTVL": 1,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 2000,
}


class TcpConnector(Connector):
    sets_baud = False

    async def connect(
        self, request: PortRequest, protocol: asyncio.Protocol
    ) -> asyncio.BaseTransport:
        host, port = _parse(request.url)
        if request.rs485 is not None:
            raise SettingsError("rs485: on a tcp:// port, set RS-485 mode in the device server")
        if request.keep_rts:
            raise SettingsError("keep_rts: on a tcp:// port, set RTS in the device server")
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                transport, _ = await loop.create_connection(lambda: protocol, host, port)
        except OSError as error:
            cause = str(error) or f"no answer in {CONNECT_TIMEOUT:g} s"
            raise PortError(f"cannot connect to {request.url}: {cause}") from error
        sock = transport.get_extra_info("socket")  # the loop has already set TCP_NODELAY
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _DEAD_PEER_OPTIONS.items():
                if hasattr(socket, name):
                    sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        return transport


def _parse(url: str) -> tuple[str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.hostname and parts.port and parts.path in ("", "/") and not parts.query:
            return parts.hostname, parts.port
    raise SettingsError(f"{url!r} is not of the form tcp://HOST:PORT")
