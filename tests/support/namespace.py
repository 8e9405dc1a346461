"""A network namespace that lasts as long as a test, and the programs that run in it.

It has its own mounts too, so a test can replace files without touching the host's.
"""

import asyncio
import re
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from subprocess import PIPE, STDOUT

from tests.support import needs

AIOLOBAC = sys.executable, "-m", "aiolobac_apps"


class Namespace:
    def __init__(self, stack, holder):
        self._stack, self.pid = stack, holder.pid
        self._enter = needs.program("nsenter"), f"--target={holder.pid}", "--net", "--mount", "--wd"

    async def start(self, program, *arguments):
        """A process that is killed when the namespace ends, if it still runs."""
        command = *self._enter, needs.program(program), *map(str, arguments)
        return await self._stack.enter_async_context(running(*command))

    async def run(self, *command, status=0):
        """A program's output, with its errors."""
        process = await self.start(*command)
        output = (await process.communicate())[0].decode()
        assert process.returncode == status, output
        return output

    async def retry(self, *command, until="", within=20):
        """The output of the first run that succeeds and prints `until`, a pattern."""
        deadline = time.monotonic() + within
        while True:
            process = await self.start(*command)
            output = (await process.communicate())[0].decode()
            if process.returncode == 0 and re.search(until, output):
                return output
            assert time.monotonic() < deadline, f"{command} printed: {output}"
            await asyncio.sleep(0.2)


@asynccontextmanager
async def running(*command):
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=STDOUT)
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate(b"")
        process.stdin.close()


async def wait_for_line(process, text):
    lines = []
    async with asyncio.timeout(30):
        while not lines or text not in lines[-1]:
            lines.append((await process.stdout.readline()).decode())
            assert lines[-1], "".join(lines)
    return lines[-1]


@asynccontextmanager
async def open_namespace():
    needs.root()
    hold = needs.program("unshare"), "--net", "--mount", "sh", "-c", "echo ready; exec cat"
    async with running(*hold) as holder, AsyncExitStack() as stack:
        await wait_for_line(holder, "ready")
        namespace = Namespace(stack, holder)
        await namespace.run("ip", "link", "set", "lo", "up")
        yield namespace
