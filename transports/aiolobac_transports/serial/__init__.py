"""A local serial port: a device path, or `serial://` and one.

`tty` opens and restores a POSIX port, with `linux` for what only that kernel has and `holders` to
see who else has it. `stream` carries its octets. `windows` does all that for a COM port.
The MAC's worker imports this folder, so it does without `pathlib`, and on POSIX without pyserial.
"""

import asyncio
import sys
from typing import Any

from aiolobac.link.transport import Connector, PortRequest, SettingsError

if sys.platform == "win32":
    from aiolobac_transports.serial.windows import open_transport
else:
    from aiolobac_transports.serial.stream import open_transport


class SerialConnector(Connector):
    async def connect(self, request: PortRequest, protocol: Any) -> asyncio.BaseTransport:
        if request.keep_rts and request.rs485 is not None:
            raise SettingsError("keep_rts: with rs485, RTS switches the transmitter; set only one")
        transport = open_transport(request.url.split("://", 1)[-1], request, protocol)
        try:
            protocol.connection_made(transport)
        except BaseException:
            transport.abort()
            raise
        return transport
