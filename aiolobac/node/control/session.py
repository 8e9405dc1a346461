"""The node's end of an attachment. It holds the sockets and messages of one other program.

A program that uses `attach` keeps within the limits here by itself. They make sure that a faulty
program harms no other.
"""

import asyncio
import errno
import secrets
import socket
from base64 import b64encode
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from aiolobac.base.backlog import OVERHEAD, SHEDDABLE_MEMORY, QueuedMessage
from aiolobac.base.errors import ClosedError
from aiolobac.base.events import LinkEvent
from aiolobac.base.queue import Outcome, Priority
from aiolobac.ipv6.events import DatagramFailed
from aiolobac.link.mstp.frame_endpoint import FrameEndpoint
from aiolobac.link.sending import IfFull, OutgoingMessage, Sender
from aiolobac.link.tasks import TaskScope
from aiolobac.link.waiting import Signal
from aiolobac.mstp.service import DataIndication
from aiolobac.node.control import requests
from aiolobac.node.control.protocol import (
    ATTACHED_MEMORY,
    HEARTBEAT,
    MAX_ATTACHED_PINGS,
    VERSION,
    BadMessage,
    Message,
    describe_error,
)
from aiolobac.node.control.session_socket import SessionSocket
from aiolobac.node.endpoint import BoundPort
from aiolobac.node.node import Node
from aiolobac.node.sockaddr import unpack_address

MAX_ENDPOINTS = 256
MAX_MESSAGES = 4096
MAX_UNREAD = 1024 * 1024
"""Unread octets at which a program's input is dropped. At twice this, it is disconnected."""
LARGE_PING = 1500
"""Larger pings go one at a time, since they do not count in the program's memory."""
LATE = 1.0
"""A message that we read this many seconds after it was sent has found this program blocked."""

_SHARED_SETTINGS = {
    *("baud", "max_master", "max_info_frames", "usage_timeout", "mtu", "draft"),
    *("send_queue", "receive_queue", "linger", "addresses", "router"),
}
"""No others leave the node, and so never its key."""

_E = TypeVar("_E", BoundPort, FrameEndpoint)


class Session:
    def __init__(self, node: Node, sock: socket.socket) -> None:
        self._node, self._driver = node, node._driver
        self._socket: SessionSocket[Any] = SessionSocket(
            sock, self._decode, self._handle, self._end
        )
        self._tasks = TaskScope(self._socket.end)
        self._ended = asyncio.Event()
        self._endpoints: dict[int, BoundPort | FrameEndpoint] = {}
        self._messages: dict[int, QueuedMessage] = {}
        self._octets: dict[QueuedMessage, int] = {}  # of those that are not withdrawn
        self._memory: Counter[bool] = Counter()  # by `sheddable`
        self._withdrawals: set[int] = set()  # read, but not yet handled
        self._pings: dict[int, asyncio.Task[None]] = {}
        self._large_ping = asyncio.Lock()
        self._state: Message = {}

    async def run(self) -> None:
        """Serve the program until either end stops. Then free all that it held."""
        node, name = self._node, secrets.token_hex(8)
        SessionSocket.in_this_process[name] = self._socket
        self._driver.link_watchers[self] = None
        try:
            self._socket.send(
                version=VERSION,
                session=name,
                mac=node.mac,
                octets_per_second=node.octets_per_second,
                settings=node.settings.model_dump(mode="json", include=_SHARED_SETTINGS),
                state=self._current_state() | {"round_trip": node.round_trip},
            )
            self._tasks.start(self._follow(self._driver.changed))
            self._tasks.start(self._follow(self._driver.health.changed))
            self._tasks.start(self._beat())
            await self._ended.wait()
        finally:
            self._socket.end(self._driver.failure or ClosedError("the node is closed"))
            await self._tasks.aclose()

    def link_event(self, event: LinkEvent) -> None:
        self._tell_state()
        self._tell("link", **asdict(event) | {"addresses": list(map(str, event.addresses))})

    def _end(self, error: Exception | None) -> None:
        if isinstance(error, BadMessage):
            self._driver.drops["control_bad_request"] += 1
        elif error is not None and not isinstance(error, OSError):
            with self._driver.health.add_part("control") as part:
                part.log_error(error)
        if error is not None:
            self._socket.send(event="ended", reason=str(error))
        self._socket.close()
        self._driver.link_watchers.pop(self, None)
        for queued in list(self._messages.values()):
            queued.withdraw()
        self._tasks.close()
        while self._endpoints:
            self._endpoints.popitem()[1].close()
        self._ended.set()

    # To the program

    def _tell(self, event: str, **fields: object) -> None:
        self._socket.send(event=event, **fields)
        if self._socket.unsent > 2 * MAX_UNREAD:
            # From the loop, since the stack may be calling us.
            error = BadMessage("the attached program does not read")
            self._driver.loop.call_soon(self._socket.end, error)

    def _tell_input(self, event: str, **fields: object) -> None:
        if self._socket.unsent > MAX_UNREAD:
            self._driver.drops["attached_queue_full"] += 1
        else:
            self._tell(event, **fields)

    def _current_state(self) -> Message:
        driver = self._driver
        return {
            "joined": driver.joined,
            "outage": driver.outage,
            "mtu": self._node.mtu,
            "addresses": [own.address.hex() for own in driver.stack.interface.addresses.usable()],
            "problems": [[each.part, each.message] for each in self._node.problems],
        }

    def _tell_state(self, *, always: bool = False) -> None:
        if (state := self._current_state()) != self._state or always:
            self._state = state
            self._tell("state", round_trip=self._node.round_trip, **state)

    async def _follow(self, changed: Signal) -> None:
        while self._driver.failure is None:
            self._tell_state()
            await changed.wait()
        self._socket.end(self._driver.failure)

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT)
            self._tell_state(always=not self._socket.unsent)

    def _forward_datagrams(self, number: int) -> None:
        port = self._endpoints.get(number)
        while isinstance(port, BoundPort) and port.inbox:
            event = port.take()
            if isinstance(event, DatagramFailed):
                remote = event.destination.hex(), event.destination_port
                self._tell_input("failed", endpoint=number, errno=event.errno, remote=remote)
            else:
                self._tell_input(
                    "datagram",
                    endpoint=number,
                    data=b64encode(event.data).decode(),
                    source=(event.source.hex(), event.source_port),
                    destination=event.destination.hex(),
                    hop_limit=event.hop_limit,
                    received_at=event.received_at + self._socket.clock_offset,
                )

    async def _forward_frames(self, number: int, endpoint: FrameEndpoint) -> None:
        with suppress(OSError):  # `_follow` tells of the node's end
            async for frame in endpoint:
                self._tell_input(
                    "frame",
                    endpoint=number,
                    header=(frame.frame_type, frame.destination, frame.source),
                    data=b64encode(frame.data).decode(),
                    request_id=frame.request_id,
                    received_at=frame.received_at + self._socket.clock_offset,
                )

    # From the program

    def _decode(self, line: bytes) -> requests.Request:
        request = requests.decode_request(line)
        if request.request == "withdraw":
            self._withdrawals.add(request.number)
        return request

    def _handle(self, request: requests.Request) -> None:
        self._driver.check()
        match request:
            case requests.SendDatagram() | requests.SendFrame():
                self._send(request)
            case requests.Withdraw():
                self._withdrawals.discard(request.number)
                if queued := self._messages.get(request.number):
                    self._free_memory(queued)
                    queued.withdraw()
            case requests.Ping():
                if len(self._pings) >= MAX_ATTACHED_PINGS or request.call in self._pings:
                    raise BadMessage("too many pings")
                self._pings[request.call] = self._tasks.start(self._ping(request))
            case requests.CancelPing():
                if task := self._pings.pop(request.call, None):
                    task.cancel()
            case requests.Call():
                try:
                    self._tell("answer", call=request.call, **self._answer(request))
                except (OSError, ValueError) as error:
                    self._tell("answer", call=request.call, error=describe_error(error))
            case _:
                self._change_endpoint(request)

    def _change_endpoint(
        self, request: requests.SetMember | requests.Postpone | requests.Close
    ) -> None:
        if isinstance(request, requests.SetMember):
            port = self._endpoint(request.endpoint, BoundPort)
            try:
                (port.join if request.member else port.leave)(request.group)
            except (OSError, ValueError) as error:  # which the program has checked for
                raise BadMessage(str(error)) from None
        elif isinstance(request, requests.Postpone):
            self._endpoint(request.endpoint, FrameEndpoint).postpone(_request(request.request_id))
        elif endpoint := self._endpoints.pop(request.endpoint, None):
            endpoint.close()

    def _answer(self, request: requests.Request) -> Message:
        node = self._node
        match request:
            case requests.Bind() | requests.OpenFrames():
                return self._open(request)
            case requests.Route():
                return {
                    "source": self._driver.source_for(request.destination, request.source).hex()
                }
            case requests.Look(request="statistics"):
                statistics = node.statistics()
                return asdict(replace(statistics, drops={})) | {"drops": statistics.drops}
        return {
            "neighbors": [
                [
                    str(each.address),
                    each.link_address.hex() if each.link_address else None,
                    each.state,
                ]
                for each in node.neighbors
            ],
            "routers": [
                [str(r.address), r.link_address.hex(), r.lifetime, list(map(str, r.registered))]
                for r in node.routers
            ],
            "contexts": [[n, str(each.prefix), each.compress] for n, each in node.contexts.items()],
        }

    def _open(self, request: requests.Bind | requests.OpenFrames) -> Message:
        number = request.endpoint
        if number in self._endpoints:
            raise BadMessage(f"endpoint {number} is open already")
        if len(self._endpoints) >= MAX_ENDPOINTS:
            raise OSError(errno.EMFILE, f"an attached program has {MAX_ENDPOINTS} sockets at most")
        if isinstance(request, requests.OpenFrames):
            endpoint = self._node.frames(*request.types, client_only=request.client_only)
            self._endpoints[number] = endpoint
            self._tasks.start(self._forward_frames(number, endpoint))
            return {}
        local = unpack_address(request.host, request.port)
        remote = request.remote and unpack_address(*request.remote)
        forward = partial(self._forward_datagrams, number)
        port = self._endpoints[number] = BoundPort(self._driver, local, remote, 1, forward)
        return {"port": port.binding.port}

    def _endpoint(self, number: int, kind: type[_E]) -> _E:
        if not isinstance(endpoint := self._endpoints.get(number), kind):
            raise BadMessage(f"there is no such endpoint: {number}")
        return endpoint

    def _send(self, request: requests.SendDatagram | requests.SendFrame) -> None:
        if request.number in self._messages:
            raise BadMessage(f"message {request.number} is waiting already")
        if request.request == "datagram":
            sender = self._endpoint(request.endpoint, BoundPort).sender
        else:
            sender = self._endpoint(request.endpoint, FrameEndpoint)._sender
        queued = self._new_message(request, sender)
        if (refusal := self._refusal(request, queued)) is not None:
            self._driver.drops[f"send_{refusal}"] += 1
            self._tell("done", number=request.number, outcome=refusal)
            return
        try:
            message = self._queue(request, queued)
        except (OSError, ValueError) as error:
            self._tell_error(request.number, error)
            return
        self._messages[request.number] = queued
        self._octets[queued] = len(request.data) + OVERHEAD
        self._memory[request.sheddable] += self._octets[queued]
        message.add_done_callback(lambda _: self._done(request.number, queued))

    def _new_message(self, request: requests.Send, sender: Sender) -> QueuedMessage:
        queued, offset = sender.new_message(None), self._socket.clock_offset
        # All of a program's sockets have one share, so it gains nothing by opening more.
        steps = (Priority(*step) if isinstance(step, tuple) else step for step in request.flow)
        queued.flow = queued.flow[0], self, *steps
        if request.expires is not None:
            queued.expires = request.expires - offset
        older = None if request.replaces is None else self._messages.get(request.replaces)
        queued.key = request.number if older is None else older.key
        if request.offline_timeout is not None:
            age = queued.queued_at + offset - request.sent_at
            queued.offline_timeout = request.offline_timeout - (age if age > LATE else 0)
        return queued

    def _refusal(self, request: requests.Send, queued: QueuedMessage) -> Outcome | None:
        if request.number in self._withdrawals:
            return Outcome.WITHDRAWN
        if queued.offline_timeout < 0:
            return Outcome.EXPIRED
        limit = SHEDDABLE_MEMORY if request.sheddable else ATTACHED_MEMORY
        needed = self._memory[request.sheddable] + len(request.data) + OVERHEAD
        return Outcome.SHED if needed > limit or len(self._messages) >= MAX_MESSAGES else None

    def _queue(
        self, request: requests.SendDatagram | requests.SendFrame, queued: QueuedMessage
    ) -> OutgoingMessage:
        if_full: IfFull = "drop" if request.sheddable else "queue"
        if request.request == "frame":
            reply_to = None if request.reply_to is None else _request(request.reply_to)
            frame = request.frame_type, request.destination, request.data, reply_to
            return self._endpoint(request.endpoint, FrameEndpoint)._send_nowait(
                queued, *frame, if_full
            )
        port = self._endpoint(request.endpoint, BoundPort)
        start = port.prepare(queued, request.data, (request.host, request.port), request.source)
        return port.sender.send_nowait(queued, start, len(request.data), if_full)

    def _done(self, number: int, queued: QueuedMessage) -> None:
        del self._messages[number]
        self._free_memory(queued)
        if queued.error is not None:
            self._tell_error(number, queued.error)
            return
        left_at = None if queued.left_at is None else queued.left_at + self._socket.clock_offset
        self._tell("done", number=number, outcome=queued.outcome, left_at=left_at)

    def _tell_error(self, number: int, error: Exception) -> None:
        self._tell("done", number=number, outcome=Outcome.UNREACHABLE, error=describe_error(error))

    def _free_memory(self, queued: QueuedMessage) -> None:
        self._memory[queued.sheddable] -= self._octets.pop(queued, 0)

    async def _ping(self, request: requests.Ping) -> None:
        ping = request.destination, request.size, request.timeout
        try:
            async with self._large_ping if request.size > LARGE_PING else nullcontext():
                replies = await self._node._pinger.ping(
                    *ping, first_only=request.first_only, sender=self
                )
            rows = [[str(each.source), each.size, each.hop_limit, each.seconds] for each in replies]
            self._tell("answer", call=request.call, replies=rows)
        except OSError as error:
            if self._driver.failure is None:
                self._tell("answer", call=request.call, error=describe_error(error))
        self._pings.pop(request.call, None)


def _request(request_id: int) -> DataIndication:
    """A frame that expects a reply, as far as the MAC needs to know it."""
    return DataIndication(0, 0, 0, b"", request_id)
