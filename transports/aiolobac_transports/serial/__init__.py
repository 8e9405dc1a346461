"""A local serial port: a device path, or `serial://` followed by one.

On POSIX, `tty` opens the port and pyserial-asyncio carries its octets. `linux` has the ioctls of
that kernel, and `holders` finds other programs that use the port. `windows` handles COM ports.
The MAC's worker imports this folder, so it avoids large modules such as `pathlib`.
"""

import asyncio
import sys

from aiolobac.link.transport import Connector, PortRequest, SettingsError

if sys.platform == "win32":
    from aiolobac_transports.serial.windows import open_transport
else:
    from aiolobac_transports.serial.tty import open_transport


class SerialConnector(Connector):
    async def connect(
        self, request: PortRequest, protocol: asyncio.Protocol
    ) -> asyncio.BaseTransport:
        if request.keep_rts and request.rs485 is not None:
            raise SettingsError("keep_rts: with rs485, RTS switches the transmitter; set only one")
        transport = open_transport(request.url.split("://", 1)[-1], request, protocol)
        try:
            await asyncio.sleep(0)  # the transport has scheduled `connection_made`
        except BaseException:
            transport.abort()
            raise
        return transport
