"""A serial port whose far end the test holds."""

import os
import tty
from contextlib import suppress


class Pty:
    def __init__(self, path):
        self.path = path
        self.fd = None
        self.plug()

    def plug(self):
        self.fd, near = os.openpty()
        tty.setraw(near)
        self.path.symlink_to(os.ttyname(near))
        os.close(near)
        os.set_blocking(self.fd, False)

    def unplug(self):
        if self.fd is not None:
            self.path.unlink()
            os.close(self.fd)
            self.fd = None

    def read(self):
        with suppress(OSError):
            return os.read(self.fd, 65536)
        return b""

    def write(self, octets):
        return os.write(self.fd, octets)
