"""The commands of `aiolobac console` for ping, UDP and the node's own state."""

import asyncio
from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, NamedTuple

from aiolobac import LinkEvent, LinkEventKind, Node, UdpSocket
from aiolobac.analysis.describe import describe_data
from aiolobac.analysis.findings import format_addresses
from aiolobac.settings.spelling import integer
from aiolobac_apps.ping.pinger import PingCommand
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import HOPELESS, join
from aiolobac_apps.shell.output import Tone, say
from aiolobac_apps.shell.peers import get_ready, parse_host

MAX_SHOWN = 1024
"""Octets of a datagram."""


class Command(NamedTuple):
    method: Callable[..., Any]
    parser: ArgumentParser


class _Parser(ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        return self.parse_intermixed_args(args, namespace)  # so that options may precede TEXT


def make_commands(*methods: Callable[..., Any]) -> dict[str, Command]:
    """Each has its method's name, and its docstring as help. The caller adds the arguments."""
    return {
        method.__name__: Command(method, _Parser(method.__name__, description=method.__doc__))
        for method in methods
    }


class NodeVerbs:
    """A node and the sockets that the user has opened on it."""

    def __init__(
        self, node: Node, tasks: asyncio.TaskGroup, interrupt: Callable[[str, Tone | None], None]
    ) -> None:
        self._node = node
        self._tasks = tasks
        self._interrupt = interrupt
        self._sockets: dict[int, UdpSocket] = {}
        """By the port that was asked for. 0 is the one that `send` uses by default."""
        self._events = node.events()
        self._diagnosis: LinkEvent | None = None

    async def follow_link(self) -> None:
        """Keep the latest diagnosis, which the link gives only once. Raises when the node ends."""
        async for event in self._events:
            if event.kind in HOPELESS or event.kind is LinkEventKind.JOINED:
                self._diagnosis = event
        await self._node.serve_forever()

    async def wait_joined(self) -> None:
        await join(self._node, self._diagnosis)

    def commands(self) -> dict[str, Command]:
        methods = self.ping, self.send, self.listen, self.addresses, self.neighbours
        commands = make_commands(*methods, self.contexts, self.ring, self.problems, self.counters)
        add = commands["ping"].parser.add_argument
        add("destination", metavar="DEST")
        add("-c", dest="count", metavar="N", type=integer, default=1, help="how many requests")
        add("-s", dest="size", metavar="OCTETS", type=integer, default=56, help="of the data")
        add = commands["send"].parser.add_argument
        add("destination", metavar="DEST")
        add("port", metavar="PORT", type=integer)
        add("words", metavar="TEXT", nargs="*")
        add("-x", dest="digits", metavar="HEX", default="", help="octets to send after the text")
        add("-p", dest="local", metavar="PORT", type=integer, default=0, help="send from this port")
        add = commands["listen"].parser.add_argument
        add("port", metavar="PORT", type=integer)
        add("-g", dest="group", metavar="GROUP", help="also join this multicast group")
        add("--stop", action="store_true", help="close the port again")
        return commands

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()

    async def ping(self, destination: str, count: int, size: int) -> None:
        """Ping a node or a group."""
        if count < 1 or size < 0:
            raise CommandError("-c is 1 or more, and -s is 0 or more")
        pinger = PingCommand(destination, count=count, size=size)
        await self.wait_joined()
        await pinger.run(self._node)

    async def send(
        self, destination: str, port: int, words: list[str], digits: str, local: int
    ) -> None:
        """Send UDP, and print any reply."""
        host, data = parse_host(destination), " ".join(words).encode() + bytes.fromhex(digits)
        await self.wait_joined()
        await get_ready(self._node, host)
        sock = self._socket(local)
        await sock.sendto(data, (host, port))
        say(f"Sent to [{host}]:{port} from port {sock.port}, {describe_data(data)}")

    def listen(self, port: int, group: str | None, stop: bool) -> None:
        """Print what comes to a UDP port."""
        if stop:
            if port not in self._sockets:
                raise CommandError(f"port {port} is not open")
            self._sockets.pop(port).close()
            return
        sock = self._socket(port)
        if group:
            sock.join(parse_host(group))
        say(f"Listening on UDP port {sock.port}")

    def addresses(self) -> None:
        """Our IPv6 addresses."""
        _list(map(str, self._node.addresses))

    def neighbours(self) -> None:
        """The neighbour cache and the routers."""
        routers = {router.address for router in self._node.routers}
        known = {each.address: (each.link_address, "") for each in self._node.routers}
        entries = known | {n.address: (n.link_address, n.state) for n in self._node.neighbors}
        _list(
            f"{address!s:40} {_link_address(link):8} {state} {'router' * (address in routers)}"
            for address, (link, state) in entries.items()
        )

    def contexts(self) -> None:
        """The compression contexts."""
        _list(
            f"{number:2}  {context.prefix}{'' if context.compress else '  decompress only'}"
            for number, context in self._node.contexts.items()
        )

    def ring(self) -> None:
        """The state of the token ring."""
        ring = self._node.statistics().ring
        if ring is None:
            raise CommandError("this link has no token ring")
        say(f"state           {ring.state.replace('_', ' ')}, as station {self._node.mac}")
        say(f"successor       {'none' if ring.successor is None else ring.successor}")
        say(f"other stations  {format_addresses(sorted(ring.stations)) or 'none'}")
        if ring.rotation is not None:
            say(f"rotation        {ring.rotation * 1000:.1f} ms")
        if delay := ring.answer_delay:
            say(f"answer delay    {delay.median * 1000:.1f} ms, at worst {delay.max * 1000:.1f} ms")

    def problems(self) -> None:
        """What does not work now."""
        _list(f"{problem.part}: {problem.message}" for problem in self._node.problems)

    def counters(self) -> None:
        """Packets, tokens, and drops by reason."""
        statistics = self._node.statistics()
        counts = {
            field.name: value
            for record in (statistics, statistics.ring)
            if record
            for field in fields(record)
            if type(value := getattr(record, field.name)) is int and field.name != "successor"
        }
        counts |= {f"dropped: {reason}": count for reason, count in statistics.drops.items()}
        _list(f"{name:36} {count:>9,}" for name, count in counts.items())

    def _socket(self, port: int) -> UdpSocket:
        if port not in self._sockets:
            self._sockets[port] = self._node.udp(port, on_error=self._print_error)
            self._tasks.create_task(self._print_datagrams(self._sockets[port]))
        return self._sockets[port]

    async def _print_datagrams(self, sock: UdpSocket) -> None:
        async for datagram in sock:
            host, port, *_ = datagram.source
            data = describe_data(datagram.data, MAX_SHOWN)
            self._interrupt(f"From [{host}]:{port} to port {sock.port}, {data}", "cyan")

    def _print_error(self, error: OSError, _remote: object) -> None:
        self._interrupt(f"Not delivered: {error.strerror}", "yellow")


def _list(lines: Iterable[str]) -> None:
    for line in list(lines) or ["none"]:
        say(line.rstrip())


def _link_address(address: bytes | None) -> str:
    if address is None:
        return "?"
    return f"MAC {address[0]}" if len(address) == 1 else address.hex(":")
