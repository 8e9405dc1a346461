"""Notices to the service manager, as sd_notify(3) describes them."""

import asyncio
import logging
import os
import socket
import sys
from contextlib import suppress

from aiolobac_apps.shell.output import printable

logger = logging.getLogger("aiolobac.service")


class ServiceManager:
    """Does nothing unless systemd, or another that speaks its protocol, has started us."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self._warned = False

    def notify(self, **fields: object) -> None:
        if sys.platform == "win32" or not self._address:
            return
        address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
        lines = "".join(f"{name}={printable(str(value))}\n" for name, value in fields.items())
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
                sock.setblocking(False)
                sock.sendto(lines.encode(), address)
        except OSError as error:
            if not self._warned:
                logger.warning("cannot notify the service manager at %s: %s", self._address, error)
            self._warned = True

    async def feed_watchdog(self) -> None:
        """From the event loop, so that the notices end when that is stuck."""
        interval = 0.0
        with suppress(KeyError, ValueError, OverflowError):
            if int(os.environ.get("WATCHDOG_PID", os.getpid())) == os.getpid():
                interval = int(os.environ["WATCHDOG_USEC"]) / 1e6 / 3
        while self._address and interval > 0:
            self.notify(WATCHDOG=1)
            await asyncio.sleep(interval)
