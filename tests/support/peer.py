"""A station in a process of its own: `peer.py KIND PORT MAC MAX_MASTER [LOAD]`.

KIND is `echo`, one of our nodes that echoes UDP on port 7; `upload`, one that sends full frames to
nobody; or `rusty`, rusty-bacnet's client.
It prints a line once its port is open, and ends when its standard input does.
"""

import asyncio
import json
import logging
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

LOADS = ("blocks", "computes", "parses JSON")


@contextmanager
def start(kind, port, mac, max_master, load="idle"):
    command = [sys.executable, "-P", __file__, kind, port, str(mac), str(max_master), load]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"open\n"
            yield process
            process.stdin.close()
            process.wait(timeout=10)
        finally:
            process.kill()


async def work(load):
    document = json.dumps([{"point": n, "value": n / 7} for n in range(70_000 * (load in LOADS))])
    while load in LOADS:
        if load == "blocks":
            time.sleep(0.1)
        elif load == "computes":
            sum(n * n for n in range(1_000_000))
        else:
            json.loads(document)  # 3 MB
        await asyncio.sleep(0)


async def echo(node):
    async with node.udp(port=7) as sock:
        async for datagram in sock:
            await sock.sendto(datagram.data, datagram.source)


async def upload(node):
    async with node.udp() as sock:
        while True:
            await sock.sendto(bytes(range(1, 243)) * 6, ("fe80::ff:fe00:63", 9))


async def main(kind, port, mac, max_master, load):
    if kind == "rusty":
        from rusty_bacnet import BACnetClient

        station = BACnetClient(
            transport="mstp",
            serial_port=port,
            mstp_baud=115200,
            mstp_mac=int(mac),
            mstp_max_master=int(max_master),
        )
    else:
        from aiolobac import open_lobac

        frames = 50 if kind == "echo" else 1
        station = open_lobac(port, mac=int(mac), max_master=int(max_master), max_info_frames=frames)
    async with station as node:
        tasks = [asyncio.create_task(work(load))]
        if kind != "rusty":
            tasks.append(asyncio.create_task({"echo": echo, "upload": upload}[kind](node)))
        print("open", flush=True)
        await asyncio.to_thread(sys.stdin.read)
        for task in tasks:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the referee's ending takes the port away
    asyncio.run(main(*sys.argv[1:]))
