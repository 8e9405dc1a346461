"""A pty on a `LoopbackBus`. POSIX only."""

import asyncio
import os
import termios
import tty
from contextlib import suppress

from aiolobac.testing import LoopbackBus
from aiolobac_apps.bus.ports import READ_SIZE, BusPort
from aiolobac_transports.serial.linux import get_baud

PROBE_INTERVAL = 0.01
"""Nothing tells us when a program opens the pty or changes its speed, so we look this often."""

_UNSET = 50
_INPUT_SPEED, _OUTPUT_SPEED = 4, 5


class PtyPort(BusPort):
    """It runs at the speed that its program sets, so a wrong baud rate gives garbage."""

    def __init__(self, bus: LoopbackBus) -> None:
        super().__init__(bus)
        self._fd, theirs = os.openpty()
        self.name = os.ttyname(theirs)
        tty.setraw(theirs)
        attributes = termios.tcgetattr(theirs)
        attributes[_INPUT_SPEED] = attributes[_OUTPUT_SPEED] = termios.B50
        termios.tcsetattr(theirs, termios.TCSANOW, attributes)
        os.close(theirs)  # or tokens would pile up for whoever opens it later
        os.set_blocking(self._fd, False)

    async def run(self) -> None:
        while True:
            octets = self._read()
            if octets is None:
                await (self._drain() if self._wire else asyncio.sleep(PROBE_INTERVAL))
                self._unplug()
                continue
            if (baud := self._speed()) != self._baud or not self._wire:
                await self._plug_in(baud)
            await (self._transmit(octets) if octets else self._wait_readable())

    def close(self) -> None:
        self._unplug()
        os.close(self._fd)

    def _read(self) -> bytes | None:
        """What the program has written, or None if no program has the pty open."""
        try:
            return os.read(self._fd, READ_SIZE) or None
        except BlockingIOError:
            return b""
        except OSError:
            return None

    async def _wait_readable(self) -> None:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._fd, readable.set)
        timer = loop.call_later(PROBE_INTERVAL, readable.set)
        try:
            await readable.wait()
        finally:
            timer.cancel()
            loop.remove_reader(self._fd)

    def _speed(self) -> int:
        speed = get_baud(self._fd)
        if speed is None:  # on other systems, the constants are the rates
            speed = termios.tcgetattr(self._fd)[_OUTPUT_SPEED]
        return self._bus.baud if speed in (_UNSET, 0) else speed

    def _deliver(self, octets: bytes) -> int:
        if self._speed() != self._baud:
            return 0  # the program is changing the rate
        with suppress(OSError):
            return len(octets) - os.write(self._fd, octets)
        return len(octets)
