"""Runs inside the virtual machine: `serve` obeys the tests, and `probe` looks at an open port."""

import asyncio
import fcntl
import json
import os
import subprocess
import sys
import termios
from array import array
from pathlib import Path

TCGETS2 = 0x802C542A


def serve():
    (channel,) = Path("/dev").glob("vport*")
    with channel.open("r+b", 0) as host:
        host.write(b"ready\n")
        for line in host:
            done = subprocess.run(
                json.loads(line), shell=True, capture_output=True, text=True, errors="replace"
            )
            answer = json.dumps([done.returncode, done.stdout, done.stderr]).encode() + b"\n"
            while answer:
                answer = answer[host.write(answer) :]


def state_of(fd):
    settings, lines = array("I", [0] * 11), array("I", [0])
    fcntl.ioctl(fd, TCGETS2, settings)
    fcntl.ioctl(fd, termios.TIOCMGET, lines)
    return {"baud": settings[10], "rts": bool(lines[0] & termios.TIOCM_RTS)}


def descriptor_of(path):
    """The transport's own, since to open the port once more would raise RTS."""
    (link,) = [fd for fd in Path("/proc/self/fd").iterdir() if fd.resolve() == Path(path)]
    return int(link.name)


async def probe(path, *requests):
    """Open the port for each request, and print what its driver then says."""
    from aiolobac.link.transport import PortError, PortRequest
    from aiolobac_transports.serial import SerialConnector

    for request in map(json.loads, requests):
        meanwhile = request.pop("meanwhile", None)
        try:
            port = await SerialConnector().connect(
                PortRequest(url=path, **request), asyncio.Protocol()
            )
        except PortError as error:
            print(json.dumps({"error": str(error)}))
            continue
        said = meanwhile and os.popen(f"{meanwhile} 2>&1").read()
        print(json.dumps(state_of(descriptor_of(path)) | {"meanwhile": said}))
        port.abort()


if __name__ == "__main__":
    serve() if sys.argv[1] == "serve" else asyncio.run(probe(*sys.argv[2:]))
