"""A command's end of the control socket."""

import asyncio
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, fields
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from aiolobac.base.errors import NotSent
from aiolobac.mstp.frames import HEADER_SIZE, Frame, Header, decode_body, decode_header
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.node.control import places
from aiolobac.node.control.protocol import (
    MAX_ANSWER_SIZE,
    BadMessage,
    ControlError,
    Message,
    MessageReader,
    encode,
)

if TYPE_CHECKING:
    from aiolobac.node.control.probe import Probe

ANSWER_TIMEOUT = 5.0
"""Seconds for a node to answer. Its program may be busy."""
SHORT_TIMEOUT = 1.0
"""The same, for a node that is probably on another port."""
_RETRY = 0.02
_Socket = socket.socket  # `RunningNode` has a field of that name


class NodeGone(ControlError):
    """No node listens at the socket, or it has stopped."""


@dataclass(frozen=True, slots=True)
class RunningNode:
    """A node in another process, as it introduced itself."""

    socket: Path
    port: str
    pid: int
    mac: int | None
    baud: int | None
    draft: bool

    def __str__(self) -> str:
        station = "" if self.mac is None else f"station {self.mac}, "
        return f"the running node ({station}process {self.pid})"

    async def status(self) -> Message:
        return await _ask(self.socket, ANSWER_TIMEOUT, request="status")

    async def ask_to_attach(self, sock: _Socket) -> tuple[Message, bytes]:
        """Connect `sock`. Return the node's first message, and what has come after it."""
        connection = _Connection(sock, self.socket)
        return await connection.ask(ANSWER_TIMEOUT, request="attach"), connection.reader.unread

    async def probe(self, destination: IPv6Address, size: int, timeout: float | None) -> "Probe":
        """`probe.probe` at the node, with its errors. Cancelling it withdraws the request."""
        from aiolobac.node.control.probe import Probe
        from aiolobac.node.ping import EchoReply

        answer = await _ask(
            self.socket,
            None,
            request="ping",
            destination=str(destination),
            size=size,
            timeout=timeout,
        )
        if "not_sent" in answer:
            raise NotSent(answer["not_sent"])
        if "error" in answer:
            raise OSError(answer["errno"], answer["error"])
        replies = [EchoReply(IPv6Address(source), *rest) for source, *rest in answer["replies"]]
        return Probe(replies, answer["timeout"])


async def find_node(port: object, control: bool | Path = True) -> RunningNode | None:
    """The node that holds `port`, if there is one. `control` is the setting of that name.

    Raises `ControlError` if its socket is there, and it does not answer or will not have us.
    """
    if not isinstance(port, str | os.PathLike) or not hasattr(socket, "AF_UNIX"):
        return None
    name = os.fspath(port)
    paths, wanted = places.known_sockets(control), places.resolved(name)
    likely = [path for path in paths if path == control or path.name == places.socket_name(name)]
    for path in likely:
        with suppress(NodeGone):
            if places.resolved((node := await identify(path)).port) == wanted:
                return node
    # A service may name its socket freely, and an adapter may come back under another name.
    for other in await _identify_all([path for path in paths if path not in likely], SHORT_TIMEOUT):
        if isinstance(other, RunningNode) and places.resolved(other.port) == wanted:
            return other
    return None


async def find_nodes(control: bool | Path = True) -> list[RunningNode | ControlError]:
    """Every node that has a socket, or why it could not be asked."""
    places.check_platform()
    return await _identify_all(places.known_sockets(control), ANSWER_TIMEOUT)


async def identify(path: Path, timeout: float = ANSWER_TIMEOUT) -> RunningNode:
    answer = await _ask(path, timeout, request="identify")
    try:
        return RunningNode(path, *(answer[field.name] for field in fields(RunningNode)[1:]))
    except KeyError:
        raise ControlError(f"{path} is not the control socket of a node") from None


async def _identify_all(paths: list[Path], timeout: float) -> list[RunningNode | ControlError]:
    async def attempt(path: Path) -> RunningNode | ControlError:
        try:
            return await identify(path, timeout)
        except ControlError as error:
            return error

    outcomes = await asyncio.gather(*map(attempt, paths))
    return [outcome for outcome in outcomes if not isinstance(outcome, NodeGone)]


class NodeListener:
    """Hears a trunk through the node that holds its port, as `Listener` does on the port."""

    def __init__(self, node: RunningNode) -> None:
        self.node, self.name, self.baud = node, node.port, node.baud
        self.noise = 0
        """How many octets belonged to no frame."""
        self.octets = 0
        self.lost = 0
        """Frames that we were too slow for. It rises just before the first frame after the gap."""
        self.gaps = 0
        """The times that the node itself heard nothing: it had lost its port or worker."""
        self.contexts: dict[int, IPv6Network] = {}
        """The node's compression contexts: known once opened, and kept up to date."""

    def __str__(self) -> str:
        return f"{self.name} at {self.baud} bit/s, through {self.node}"

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        with socket.socket(socket.AF_UNIX) as sock:
            self._connection = _Connection(sock, self.node.socket)
            view = await self._connection.ask(ANSWER_TIMEOUT, request="watch")
            self._earlier_noise: int = view["noise"]
            self._update(view)
            yield

    async def deliver(self, handle: Callable[[float, Frame | InvalidFrame], None]) -> NoReturn:
        """Hand over each frame with the Unix time of its end, until the node stops."""
        while True:
            message = await self._connection.read()
            if "frame" in message:
                frame = self._frame(message)
                self.octets += len(frame.octets)
                handle(message["time"], frame)
            elif "lost" in message:
                self.lost += message["lost"]
            elif "gap" in message:
                self.gaps += 1
            else:
                self._update(message)

    def _update(self, view: Message) -> None:
        noise = view["noise"] - self._earlier_noise
        self.octets += noise - self.noise
        self.noise = noise
        self.contexts = {int(key): IPv6Network(text) for key, text in view["contexts"].items()}

    def _frame(self, message: Message) -> Frame | InvalidFrame:
        octets, draft = bytes.fromhex(message["frame"]), self.node.draft
        if "invalid" in message:
            known = message["header"]
            return InvalidFrame(message["invalid"], octets, known and Header(*known))
        header = decode_header(octets, draft=draft)
        body = octets[HEADER_SIZE : header.frame_size]
        data = body and decode_body(header, body, draft=draft)
        return Frame(header.frame_type, header.destination, header.source, data, octets)


async def _ask(path: Path, timeout: float | None, /, **request: object) -> Message:
    with socket.socket(socket.AF_UNIX) as sock:
        return await _Connection(sock, path).ask(timeout, **request)


class _Connection:
    def __init__(self, sock: socket.socket, path: Path) -> None:
        sock.setblocking(False)
        self._sock, self._path = sock, path
        self.reader = MessageReader(sock, MAX_ANSWER_SIZE)

    async def ask(self, timeout: float | None, /, **request: object) -> Message:
        try:
            async with asyncio.timeout(timeout):
                while not self._connect():  # noqa: ASYNC110 (nothing signals room)
                    await asyncio.sleep(_RETRY)
                with suppress(ConnectionError):  # refused at once; the reason can still be read
                    self._sock.send(encode(**request))
                return await self.read()
        except TimeoutError:
            raise ControlError(
                f"the node at {self._path} did not answer in {timeout:g} s; "
                f"its program is stopped or blocked"
            ) from None

    async def read(self) -> Message:
        with self._naming_the_socket():
            message = await self.reader.read()
        if message is None:
            raise NodeGone(f"the node at {self._path} has stopped")
        if "refused" in message:
            raise ControlError(f"the node at {self._path} refuses: {message['refused']}")
        return message

    def _connect(self) -> bool:
        """Not by `sock_connect`, which takes a Unix socket's full backlog for a connection."""
        with self._naming_the_socket():
            try:
                self._sock.connect(os.fspath(self._path))
            except BlockingIOError:
                return False
        return True

    @contextmanager
    def _naming_the_socket(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NodeGone(f"no node listens at {self._path}") from None
        except PermissionError:
            raise ControlError(
                f"no permission to use {self._path}: only the node's own user and root may ask, "
                f"and the group that its `share` setting names"
            ) from None
        except (OSError, BadMessage) as error:
            raise ControlError(f"cannot ask the node at {self._path}: {error}") from None
