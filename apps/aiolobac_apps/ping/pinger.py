"""`aiolobac ping`, which reads like ping(8)."""

import asyncio
import itertools
import math
import os
from functools import partial

from aiolobac import EchoReply, LobacError, Node, NotSent
from aiolobac.ipv6.wire.icmp import ICMP_HEADER_SIZE
from aiolobac.link.registry import Port
from aiolobac.node.control.client import RunningNode
from aiolobac.node.control.probe import probe
from aiolobac_apps.shell.joining import find_running_node, open_for_visit
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.peers import get_ready, parse_host
from aiolobac_apps.shell.runner import at_most

MAX_OUTSTANDING = 32


class PingCommand:
    def __init__(
        self,
        destination: str,
        *,
        count: int | None,
        interval: float = 1,
        size: int = 56,
        timeout: float | None = None,
    ) -> None:
        self._destination = parse_host(destination)
        self._count, self._interval, self._size, self._timeout = count, interval, size, timeout
        self._sent = self.received = self._duplicates = self._errors = self._unsent = 0
        self._least, self._most, self._sum, self._squares = math.inf, 0.0, 0.0, 0.0

    async def join_and_run(self, port: Port, settings: Keywords, duration: float | None) -> None:
        # It does not attach, since a node that is not shared still pings for us.
        if (running := await find_running_node(port, settings)) is None:
            async with open_for_visit(port, settings) as node, at_most(duration):
                await self.run(node)
        else:
            async with at_most(duration):
                await self._send_all(running)
        if not self._sent:
            note("The time was up before a request could be sent")

    async def run(self, node: Node) -> None:
        await get_ready(node, self._destination)
        await self._send_all(node)

    async def _send_all(self, node: Node | RunningNode) -> None:
        say(f"PING {self._destination} {self._size} data bytes")
        now = asyncio.get_running_loop().time
        start, room = now(), asyncio.Semaphore(MAX_OUTSTANDING)
        try:
            async with asyncio.TaskGroup() as tasks:
                for sequence in itertools.islice(itertools.count(1), self._count):
                    if sequence > 1:
                        await asyncio.sleep(self._interval)
                    await room.acquire()
                    probe = tasks.create_task(self._probe(node, sequence))
                    probe.add_done_callback(lambda _: room.release())
        finally:
            self._summarise(now() - start)

    async def _probe(self, node: Node | RunningNode, sequence: int) -> None:
        self._sent += 1
        ask = node.probe if isinstance(node, RunningNode) else partial(probe, node)
        try:
            replies, timeout = await ask(self._destination, self._size, self._timeout)
        except NotSent as error:
            self._unsent += 1
            say(f"icmp_seq={sequence} {error}", "red")
            return
        except LobacError:
            raise
        except OSError as error:
            self._errors += 1
            say(f"icmp_seq={sequence} {os.strerror(error.errno) if error.errno else error}", "red")
            return
        if not replies:
            say(f"icmp_seq={sequence} no reply in {timeout:.3g} s", "yellow")
            return
        self.received += 1
        self._duplicates += len(replies) - 1
        for reply in replies:
            self._print_reply(sequence, reply)

    def _print_reply(self, sequence: int, reply: EchoReply) -> None:
        ms = reply.seconds * 1000
        self._least, self._most = min(self._least, ms), max(self._most, ms)
        self._sum, self._squares = self._sum + ms, self._squares + ms * ms
        say(
            f"{reply.size + ICMP_HEADER_SIZE} bytes from {reply.source}: "
            f"icmp_seq={sequence} ttl={reply.hop_limit} time={ms:.1f} ms"
        )

    def _summarise(self, seconds: float) -> None:
        extras = {"duplicates": self._duplicates, "errors": self._errors, "not sent": self._unsent}
        loss = 100 * (self._sent - self.received) / max(self._sent, 1)
        say()
        say(f"--- {self._destination} ping statistics ---")
        say(
            f"{self._sent - self._unsent} packets transmitted, {self.received} received, "
            + "".join(f"+{count} {name}, " for name, count in extras.items() if count)
            + f"{loss:.3g}% packet loss, time {seconds * 1000:.0f}ms"
        )
        if replies := self.received + self._duplicates:
            mean = self._sum / replies
            deviation = math.sqrt(max(self._squares / replies - mean**2, 0))
            times = "/".join(f"{ms:.3f}" for ms in (self._least, mean, self._most, deviation))
            say(f"rtt min/avg/max/mdev = {times} ms")
