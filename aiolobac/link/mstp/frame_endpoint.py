"""The raw frame service: MS/TP frames of any type but IPv6, beside it on the same port."""

import asyncio
import errno
from collections import deque
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from dataclasses import replace as copy_with
from types import TracebackType
from typing import Self, Unpack

from aiolobac.base.backlog import Backlog, Kind, QueuedMessage
from aiolobac.base.drops import DropCounter
from aiolobac.base.errors import ClosedError, fresh
from aiolobac.link.sending import IfFull, OutgoingMessage, QueueOptions, Sender, Start
from aiolobac.link.waiting import Signal
from aiolobac.mstp.bacnet_sharing import BACNET_FRAME_TYPES, DEVICE, BacnetSharing
from aiolobac.mstp.frames import BROADCAST, CONTROL_TYPES, REPLY_TYPES, FrameType, check_data_size
from aiolobac.mstp.service import Accept, DataIndication, DataRequest, Postpone
from aiolobac.settings.model import Settings

_CLOSED = "the frame endpoint is closed"
_UNICAST_TYPES = frozenset({FrameType.TEST_REQUEST, FrameType.TEST_RESPONSE})


class FrameService:
    """Hands frames to a node's frame endpoints. Each frame type has one endpoint at most.

    BACnet's types may also have any number of endpoints that are `client_only`.
    """

    def __init__(
        self,
        backlog: Backlog,
        submit: Callable[[Accept | Postpone], None],
        drops: DropCounter,
        settings: Settings,
        ipv6_types: Collection[int],
    ) -> None:
        self.backlog, self.submit, self._drops = backlog, submit, drops
        self.settings, self.loop = settings, asyncio.get_running_loop()
        self.ipv6_types = frozenset(map(int, ipv6_types))
        self.failure: Exception | None = None
        self._endpoints: dict[int, FrameEndpoint] = {}
        self._clients: dict[Hashable, FrameEndpoint] = {}
        self.bacnet = BacnetSharing()
        self.changed = Signal()
        self._subscribe()

    def open(self, frame_types: Collection[int], client_only: bool = False) -> "FrameEndpoint":
        if self.failure is not None:
            raise fresh(self.failure)
        if client_only:
            return self._open_client(frame_types)
        for frame_type in frame_types:
            self.check_type(frame_type)
            if frame_type == FrameType.TEST_REQUEST:
                raise ValueError("the MAC answers Test_Request itself; listen for type 4 instead")
            if frame_type in self._endpoints:
                raise OSError(errno.EADDRINUSE, f"frame type {frame_type} already has an endpoint")
        endpoint = FrameEndpoint(self, DEVICE)
        self._endpoints |= dict.fromkeys(map(int, frame_types), endpoint)
        self._subscribe()
        return endpoint

    def _open_client(self, frame_types: Collection[int]) -> "FrameEndpoint":
        if set(frame_types) != BACNET_FRAME_TYPES:
            raise ValueError("client_only is for BACnet's frame types together: 5, 6, 32 and 33")
        program = object()
        endpoint = self._clients[program] = FrameEndpoint(self, program)
        self.bacnet.clients[program] = None
        self._subscribe()
        return endpoint

    def release(self, endpoint: "FrameEndpoint") -> None:
        self._clients.pop(endpoint._program, None)
        self.bacnet.clients.pop(endpoint._program, None)
        self._endpoints = {
            k: other for k, other in self._endpoints.items() if other is not endpoint
        }
        if self.failure is None:
            self._subscribe()
        self.changed.notify()

    def check_type(self, frame_type: int) -> None:
        if frame_type not in range(256):
            raise ValueError(f"a frame type is 0 to 255, not {frame_type!r}")
        if frame_type in CONTROL_TYPES or frame_type in self.ipv6_types:
            raise ValueError(f"frame type {frame_type} belongs to the node itself")

    def deliver(self, frame: DataIndication) -> None:
        receivers: list[tuple[Hashable, bytes]] = [(DEVICE, frame.data)]
        if frame.frame_type in BACNET_FRAME_TYPES:
            now = asyncio.get_running_loop().time()
            receivers = self.bacnet.receive(frame.source, frame.data, now)
        is_wanted = False
        for program, data in receivers:
            if endpoint := self._clients.get(program) or self._endpoints.get(frame.frame_type):
                self._hand_over(
                    endpoint, frame if data == frame.data else copy_with(frame, data=data)
                )
                is_wanted = True
        if not is_wanted:
            self._drops["mstp_unwanted_type" if receivers else "bacnet_stray_answer"] += 1
            if frame.request_id is not None:
                self.submit(Postpone(frame.request_id))  # so that its sender does not hold the bus

    def _hand_over(self, endpoint: "FrameEndpoint", frame: DataIndication) -> None:
        if len(endpoint._received) >= self.settings.receive_queue:
            self._drops["frame_queue_full"] += 1
        else:
            endpoint._received.append(frame)
            self.changed.notify()

    def fail(self, error: Exception) -> None:
        self.failure = self.failure or error
        self.changed.notify()

    def _subscribe(self) -> None:
        for_clients = map(int, BACNET_FRAME_TYPES if self._clients else ())
        self.submit(Accept(self.ipv6_types.union(self._endpoints, for_clients)))


class FrameEndpoint:
    """Sends and receives MS/TP frames. `Node.frames` makes one."""

    def __init__(self, service: FrameService, program: Hashable) -> None:
        self._service, self._program = service, program
        self._received: deque[DataIndication] = deque()  # at most `receive_queue`
        self._closed = False
        self._sender = Sender(service.loop, service.backlog, Kind.FRAMES, self._check_open)

    async def send(
        self,
        frame_type: int,
        destination: int,
        data: bytes,
        *,
        expires: float | None = None,
        replace: Hashable = None,
        **options: Unpack[QueueOptions],
    ) -> OutgoingMessage:
        """Queue a frame for our next token, waiting while this endpoint has no room.

        After a unicast request (type 3, 5 or 32) the MAC keeps the token for the reply.
        The keywords are those of `UdpSocket.sendto`.
        """
        queued = self._sender.new_message(destination, expires, replace, **options)
        frame = self._check_frame(frame_type, destination, data, None)
        return await self._sender.send(queued, self._start_for(queued, frame))

    def send_nowait(
        self,
        frame_type: int,
        destination: int,
        data: bytes,
        *,
        reply_to: DataIndication | None = None,
        if_full: IfFull = "raise",
        expires: float | None = None,
        replace: Hashable = None,
        **options: Unpack[QueueOptions],
    ) -> OutgoingMessage:
        """Like `send`, or with `reply_to` like `reply`, but it never waits.

        `if_full` is that of `UdpSocket.sendto_nowait`.
        """
        queued = self._sender.new_message(destination, expires, replace, **options)
        return self._send_nowait(queued, frame_type, destination, data, reply_to, if_full)

    async def reply(
        self,
        request: DataIndication,
        frame_type: int,
        data: bytes,
        *,
        expires: float | None = None,
        replace: Hashable = None,
        **options: Unpack[QueueOptions],
    ) -> OutgoingMessage:
        """Answer a request: at once if its sender is still waiting, or else with a token."""
        options.setdefault("flow", ("replies", request.source))  # it then has room of its own
        queued = self._sender.new_message(request.source, expires, replace, **options)
        frame = self._check_frame(frame_type, request.source, data, request)
        return await self._sender.send(queued, self._start_for(queued, frame))

    async def drain(self) -> None:
        """Wait until every frame that this endpoint has sent so far has left or been dropped."""
        await self._sender.drain()

    def postpone(self, request: DataIndication) -> None:
        """Send Reply Postponed now. Left alone, the MAC does so after 200 ms."""
        self._check_open()
        if request.request_id is not None:
            self._service.submit(Postpone(request.request_id))

    async def receive(self) -> DataIndication:
        """The next frame for this station, or for all, of a type that this endpoint takes."""
        while not self._received:
            self._check_open()
            await self._service.changed.wait()
        return self._received.popleft()

    def close(self) -> None:
        """Stop receiving. Frames already queued are still sent while the node is open."""
        if not self._closed:
            self._closed = True
            self._received.clear()
            self._sender.close()
            self._service.release(self)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> DataIndication:
        try:
            return await self.receive()
        except ClosedError:
            raise StopAsyncIteration from None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()
        if kind is None:
            with suppress(OSError):  # the time is up, or the node has ended
                async with asyncio.timeout(self._service.settings.linger):
                    await self._sender.drain()

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError(_CLOSED)
        if self._service.failure is not None:
            raise fresh(self._service.failure)

    def _send_nowait(
        self,
        queued: QueuedMessage,
        frame_type: int,
        destination: int,
        data: bytes,
        reply_to: DataIndication | None,
        if_full: IfFull,
    ) -> OutgoingMessage:
        frame = self._check_frame(frame_type, destination, data, reply_to)
        start = self._start_for(queued, frame)
        release_invoke_id = queued.on_settled
        try:
            return self._sender.send_nowait(queued, start, len(frame.data), if_full)
        except Exception:
            if release_invoke_id is not None:
                release_invoke_id(queued)
            raise

    def _check_frame(
        self, frame_type: int, destination: int, data: bytes, request: DataIndication | None
    ) -> DataRequest:
        if request is not None and frame_type not in REPLY_TYPES:
            raise ValueError(f"a reply has type 4, 6 or 33, not {frame_type}")
        self._service.check_type(frame_type)
        data = memoryview(data).tobytes()
        check_data_size(frame_type, data)
        if destination not in range(256):
            raise ValueError(f"an MS/TP address is 0 to 255, not {destination!r}")
        if destination == BROADCAST and frame_type in _UNICAST_TYPES:
            raise ValueError(f"a frame of type {frame_type} cannot be broadcast")
        self._check_open()
        reply_to = None if request is None else request.request_id
        return DataRequest(int(frame_type), int(destination), data, reply_to)

    def _start_for(self, queued: QueuedMessage, frame: DataRequest) -> Start:
        backlog, now = self._service.backlog, self._service.loop.time
        if frame.frame_type in BACNET_FRAME_TYPES:
            sharing = self._service.bacnet
            data, copy = sharing.send(self._program, frame.destination, frame.data, now())
            frame = frame._replace(data=data)
            if copy is not None:
                queued.add_done_callback(lambda _: copy.settle(queued.may_have_left, now()))

        def start() -> bool:
            if not backlog.has_room(queued, len(frame.data)):
                return False
            if backlog.admit(queued, len(frame.data), now()):
                backlog.submit(queued, (frame,))
            return True

        return start
