"""The program's end of an attachment: a backend whose queue is a node in another process.

The program has a backlog of its own, for which that node plays the part of the MAC. So sending
needs no answer from the node, and deadlines are kept even while the node's program is blocked.
"""

import asyncio
import errno
import socket
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Callable, Collection
from ipaddress import IPv6Address
from itertools import count
from math import inf
from random import Random, SystemRandom
from typing import NamedTuple

from pydantic_core import from_json

from aiolobac.base.backlog import Backlog, QueuedMessage
from aiolobac.base.errors import LinkError, fresh
from aiolobac.base.events import LinkEvent, LinkEventKind, Problem
from aiolobac.base.queue import Entry, Outcome, Settled
from aiolobac.ipv6.addressing import LINK_SCOPE, LOOPBACK, scope
from aiolobac.ipv6.events import DatagramFailed, DatagramReceived
from aiolobac.ipv6.ports import Binding
from aiolobac.link.health import Health
from aiolobac.link.mstp.frame_endpoint import FrameEndpoint, FrameService
from aiolobac.link.sending import Sender, Start
from aiolobac.mstp.frames import FrameType
from aiolobac.mstp.service import Accept, DataIndication, DataRequest, Postpone
from aiolobac.node.backend import Backend
from aiolobac.node.control.protocol import (
    ATTACHED_MEMORY,
    HEARTBEAT,
    MAX_ANSWER_SIZE,
    MAX_ATTACHED_PINGS,
    Message,
    rebuild_error,
)
from aiolobac.node.control.session_socket import SessionSocket
from aiolobac.node.ping import EchoReply, check_ping
from aiolobac.settings.model import Settings

CALL_TIMEOUT = 5.0
"""Seconds for which a call such as `udp()` blocks, if the node's program does not answer."""
ROUTE_TIMEOUT = 0.5
"""The same, for the check of a route. A datagram is sent unchecked after that."""
SILENT_BEATS = 4
MAX_ROUTES = 256
_SILENT = "the program that holds the port does not answer; it is stopped or blocked"


class _Part(NamedTuple):
    """A message as our backlog holds it."""

    queued: QueuedMessage
    data: bytes
    fields: Message


class Attachment(Backend):
    def __init__(self, sock: socket.socket, name: str, welcome: Message, unread: bytes) -> None:
        """`welcome` is the node's first message, and `unread` what has come after it."""
        self.settings = Settings.parse(welcome["settings"] | {"mac": welcome["mac"]})
        super().__init__(Backlog(self.settings.send_queue, self, ATTACHED_MEMORY), Health())
        self.name = self.health.name = name
        self.drops, self.rng = Counter(), Random(SystemRandom().getrandbits(64))
        self._numbers = count()
        self._bindings: dict[int, Binding] = {}
        self._binding_numbers: dict[Binding, int] = {}
        self._frame_endpoints: dict[int, _Frames] = {}
        self._closing: dict[int, tuple[Sender, Callable[[], object]]] = {}
        self._handed_over: dict[int, _Part] = {}
        self._routes: dict[tuple[bytes | None, bytes], bytes] = {}
        self._pings: dict[int, asyncio.Future[Message]] = {}
        self._ping_room = asyncio.Semaphore(MAX_ATTACHED_PINGS)
        self._heard_at, self._silent_beats = self.loop.time(), 0
        self._owner = self.health.add_part("node")
        self.addresses: list[bytes] = []
        self._take_state(welcome["state"])

        self._socket: SessionSocket[Message] = SessionSocket(
            sock, from_json, self._handle, self._lost, max_line=MAX_ANSWER_SIZE, finish_input=True
        )
        ours, peer = self._socket, SessionSocket.in_this_process.get(welcome["session"])
        if peer is not None and peer.loop is self.loop:
            ours.peer, peer.peer = peer, ours
        ours.feed(unread)
        ours.run_soon()
        self._watch = self.loop.call_later(HEARTBEAT, self._watch_node)

    @property
    def is_silent(self) -> bool:
        return self._silent_beats >= SILENT_BEATS

    @property
    def joined(self) -> bool:
        return self._joined and not self.is_silent and self.failure is None

    @property
    def outage(self) -> str:
        return _SILENT if self.is_silent else self._outage

    @property
    def problems(self) -> list[Problem]:
        """The node's, and then those of this program's own parts."""
        theirs = [] if self.failure or self.is_silent else self._problems
        return theirs + self.health.problems

    def call(self, request: str, timeout: float = CALL_TIMEOUT, **fields: object) -> Message:
        """Ask the node, and block until it answers. That is usually a fraction of a millisecond."""
        self.check()
        call = next(self._numbers)
        self._socket.send(request=request, call=call, **fields)
        answer = self._socket.wait_for(lambda message: message.get("call") == call, timeout)
        if answer is None:
            self.check()
            raise TimeoutError(errno.ETIMEDOUT, f"{self.name}: {_SILENT}")
        if "error" in answer:
            raise rebuild_error(answer["error"])
        del answer["event"], answer["call"]
        return answer

    # UDP

    def bind(self, host: bytes, port: int, remote: tuple[bytes, int] | None) -> Binding:
        peer = remote and (remote[0].hex(), remote[1])
        number, answer = self._open("bind", host=host.hex(), port=port, remote=peer)
        binding = self._bindings[number] = Binding(host, answer["port"], remote)
        self._binding_numbers[binding] = number
        return binding

    def unbind(self, binding: Binding, sender: Sender) -> None:
        del self._bindings[number := self._binding_numbers[binding]]
        self._close(number, sender, lambda: self._binding_numbers.pop(binding))

    def set_member(self, binding: Binding, group: bytes, member: bool) -> None:
        number = self._binding_numbers[binding]
        self._tell_now(request="member", endpoint=number, group=group.hex(), member=member)

    def is_own(self, address: bytes) -> bool:
        return address in self.addresses or address == LOOPBACK

    def source_for(
        self, destination: bytes, source: bytes | None = None, timeout: float = CALL_TIMEOUT
    ) -> bytes:
        if (known := self._routes.get((source, destination))) is None:
            ends = {"source": source and source.hex(), "destination": destination.hex()}
            known = bytes.fromhex(self.call("route", timeout, **ends)["source"])
            if len(self._routes) >= MAX_ROUTES:
                del self._routes[next(iter(self._routes))]
            self._routes[source, destination] = known
        return known

    def send_udp(
        self,
        binding: Binding,
        data: bytes,
        source: bytes | None,
        remote: tuple[bytes, int],
        queued: QueuedMessage,
    ) -> bool:
        if queued.state is None:  # the first attempt
            self._check_route(source, remote[0])
            # Room by destination, since we cannot see which messages wait for an address.
            queued.flow += (remote[0],)
        fields = {
            "request": "datagram",
            "endpoint": self._binding_numbers[binding],
            "source": source and source.hex(),
            "host": remote[0].hex(),
            "port": remote[1],
        }
        return self.submit(_Part(queued, data, fields))

    def _check_route(self, source: bytes | None, destination: bytes) -> None:
        """Raise what `sendto` would in the node's own program. Only a new route needs a call."""
        if scope(destination) == LINK_SCOPE and source in (None, self.addresses[0]):
            return
        if not self.is_silent:
            try:
                self.source_for(destination, source, ROUTE_TIMEOUT)
            except TimeoutError:
                self._fall_silent()  # so that only this one send blocks

    # Raw frames and ping

    def open_frames(self, frame_types: Collection[int], client_only: bool) -> FrameEndpoint:
        service = _Frames(self)
        for frame_type in frame_types:
            service.check_type(frame_type)
        types = list(map(int, frame_types))
        service.number, _ = self._open("frames", types=types, client_only=bool(client_only))
        self._frame_endpoints[service.number] = service
        return service.endpoint

    def close_frames(self, number: int, sender: Sender) -> None:
        del self._frame_endpoints[number]
        self._close(number, sender, lambda: None)

    def postpone(self, number: int, request_id: int) -> None:
        self._socket.send(request="postpone", endpoint=number, request_id=request_id)

    async def ping(
        self, destination: bytes, size: int, timeout: float | None, *, first_only: bool
    ) -> list[EchoReply]:
        check_ping(size, timeout)
        async with self._ping_room:
            self.check()
            if self.is_silent:
                raise TimeoutError(errno.ETIMEDOUT, f"{self.name}: {_SILENT}")
            call = next(self._numbers)
            answered = self._pings[call] = self.loop.create_future()
            fields = {"destination": destination.hex(), "size": size, "first_only": first_only}
            limit = None if timeout == inf else timeout
            self._socket.send(request="ping", call=call, timeout=limit, **fields)
            try:
                answer = await answered
            finally:
                if self._pings.pop(call, None):
                    self._tell_now(request="cancel", call=call)
        if "error" in answer:
            raise rebuild_error(answer["error"])
        return [EchoReply(IPv6Address(source), *rest) for source, *rest in answer["replies"]]

    # The backlog

    def submit(self, part: _Part) -> bool:
        queued, now = part.queued, self.loop.time()
        self.backlog.advance(now)
        if queued.outcome or not self.backlog.has_room(queued, len(part.data)):
            return False
        if self.backlog.admit(queued, len(part.data), now):
            self.backlog.submit(queued, (part,))
        return True

    def enqueue(self, entry: Entry) -> None:
        part = self._handed_over[entry.number] = entry.parts[0]
        offset, timeout = self._socket.clock_offset, entry.offline_timeout
        self._socket.send(
            number=entry.number,
            flow=entry.flow[1:-1] if "host" in part.fields else entry.flow[1:],
            sent_at=self.loop.time() + offset,
            expires=None if entry.expires == inf else entry.expires + offset,
            offline_timeout=None if timeout == inf else max(0, timeout),
            replaces=entry.replaces,
            sheddable=part.queued.sheddable,
            data=b64encode(part.data).decode(),
            **part.fields,
        )

    def withdraw(self, number: int) -> None:
        self._socket.send(request="withdraw", number=number)

    def advance(self, now: float) -> None:
        self.backlog.advance(now)

    def flush(self) -> None:
        if self.failure is None:
            for number, (sender, forget) in list(self._closing.items()):
                if not sender.holds_messages:
                    del self._closing[number]
                    forget()
                    self._tell_now(request="close", endpoint=number)
            self._set_timer(self.backlog.deadline)

    def end(self, cause: Exception) -> None:
        if self.failure is None:
            self._watch.cancel()
            self._socket.close()
            super().end(cause)
            self.backlog.lose_handed_over()  # the node withdraws them, but some may have left
            for service in self._frame_endpoints.values():
                service.fail(cause)
            self._fail_pings(cause)

    def _open(self, request: str, **fields: object) -> tuple[int, Message]:
        number = next(self._numbers)
        try:
            return number, self.call(request, CALL_TIMEOUT, endpoint=number, **fields)
        except TimeoutError:
            self._socket.send(request="close", endpoint=number)  # in case it is opened late
            raise

    def _close(self, number: int, sender: Sender, forget: Callable[[], object]) -> None:
        """The node must keep an endpoint open until we have handed over all its messages."""
        self._closing[number] = sender, forget
        self.flush()

    def _tell_now(self, **fields: object) -> None:
        """For a change that a node on our own loop must make before we go on."""
        self._socket.send(**fields)
        if self._socket.peer is not None:
            self._socket.peer.run()

    # From the node

    def _handle(self, message: Message) -> None:
        was_silent, self._silent_beats = self.is_silent, 0
        self._heard_at = self.loop.time()
        if was_silent:
            self.backlog.resume(self._heard_at)
            self._owner.recover("the program that holds the port answers again")
            self._notify()
        match message["event"]:
            case "done":
                self._done(message)
            case "datagram" | "failed" | "frame":
                self._deliver(message)
            case "state":
                self._take_state(message)
            case "link":
                kind = LinkEventKind(message["kind"])
                about = tuple(message["stations"]), tuple(map(IPv6Address, message["addresses"]))
                self._tell_watchers(LinkEvent(kind, message["message"], *about))
            case "answer":
                if (answered := self._pings.pop(message["call"], None)) and not answered.done():
                    answered.set_result(message)
            case "ended":
                self.end(LinkError(f"the node on {self.name} has ended: {message['reason']}"))

    def _done(self, message: Message) -> None:
        part, left_at = self._handed_over.pop(message["number"]), message.get("left_at")
        if "error" in message:
            self._refused(part, rebuild_error(message["error"]))
        left_at = inf if left_at is None else left_at - self._socket.clock_offset
        settled = Settled(message["number"], Outcome(message["outcome"]), 0, left_at, left_at)
        if settled.outcome is Outcome.LEFT:
            self.backlog.report(settled)
        else:  # the node has counted the drop, and `statistics` adds ours to its
            drops = self.backlog.drops.copy()
            self.backlog.report(settled)
            self.backlog.drops = drops

    def _refused(self, part: _Part, error: Exception) -> None:
        """`sendto` has returned, so the socket hears of this as of an error from the network."""
        self._routes.clear()
        part.queued.error = error if isinstance(error, OSError) else OSError(errno.EINVAL, error)
        binding = self._bindings.get(part.fields["endpoint"])
        if binding is not None and (client := self.clients.get(binding)):
            remote = bytes.fromhex(part.fields["host"]), part.fields["port"]
            client.handle(DatagramFailed(binding, part.queued.error.errno or errno.EIO, *remote))

    def _deliver(self, message: Message) -> None:
        number, offset = message["endpoint"], self._socket.clock_offset
        if service := self._frame_endpoints.get(number):
            frame_type, destination, source = message["header"]
            data, received_at = b64decode(message["data"]), message["received_at"] - offset
            service.deliver(
                DataIndication(
                    frame_type, destination, source, data, message["request_id"], received_at
                )
            )
        elif (binding := self._bindings.get(number)) is None:
            self.drops["closed_undelivered"] += 1
        elif message["event"] == "failed":
            host, port = message["remote"]
            failed = DatagramFailed(binding, message["errno"], bytes.fromhex(host), port)
            self.clients[binding].handle(failed)
        else:
            (host, port), data = message["source"], b64decode(message["data"])
            ends = bytes.fromhex(host), port, bytes.fromhex(message["destination"])
            details = message["hop_limit"], message["received_at"] - offset
            self.clients[binding].handle(DatagramReceived(binding, data, *ends, *details))

    def _take_state(self, state: Message) -> None:
        self._joined: bool = state["joined"]
        self._outage: str = state["outage"]
        self.mtu: int = state["mtu"]
        self.round_trip: float = state["round_trip"]
        self._problems = [Problem(*each) for each in state["problems"]]
        if (addresses := list(map(bytes.fromhex, state["addresses"]))) != self.addresses:
            self.addresses = addresses
            self._routes.clear()
        self.backlog.set_online(self._joined, self.loop.time())
        self._notify()

    def _notify(self) -> None:
        self.changed.notify()
        self.health.changed.notify()

    def _watch_node(self) -> None:
        self._silent_beats += 1  # counted, not timed: it may be this program that was blocked
        if self.is_silent:
            self._fall_silent()
            self.backlog.pause(self._heard_at)
            self._fail_pings(TimeoutError(errno.ETIMEDOUT, f"{self.name}: {_SILENT}"))
            self._notify()
        self._watch = self.loop.call_later(HEARTBEAT, self._watch_node)

    def _fall_silent(self) -> None:
        self._silent_beats = SILENT_BEATS
        self._owner.fail(_SILENT)

    def _fail_pings(self, error: Exception) -> None:
        for answered in self._pings.values():
            if not answered.done():
                answered.set_exception(fresh(error))

    def _lost(self, error: Exception | None) -> None:
        failure = LinkError(f"the node on {self.name} has ended: {error or 'its program has gone'}")
        failure.__cause__ = error
        self.end(failure)


class _Frames(FrameService):
    """Serves one frame endpoint. The node decides which frames are for it."""

    number: int

    def __init__(self, attachment: Attachment) -> None:
        self.attachment, settings = attachment, attachment.settings
        ipv6_types = {FrameType.IPV6, FrameType.DRAFT_IPV6 if settings.draft else FrameType.IPV6}
        super().__init__(attachment.backlog, self._submit, attachment.drops, settings, ipv6_types)
        self.endpoint = _AttachedFrameEndpoint(self, None)

    def deliver(self, frame: DataIndication) -> None:
        self._hand_over(self.endpoint, frame)

    def release(self, endpoint: FrameEndpoint) -> None:
        self.attachment.close_frames(self.number, endpoint._sender)
        self.changed.notify()

    def _submit(self, command: Accept | Postpone) -> None:
        if isinstance(command, Postpone):
            self.attachment.postpone(self.number, command.request_id)


class _AttachedFrameEndpoint(FrameEndpoint):
    _service: _Frames

    def _start_for(self, queued: QueuedMessage, frame: DataRequest) -> Start:
        fields = frame._asdict() | {"request": "frame", "endpoint": self._service.number}
        del fields["data"]
        part = _Part(queued, frame.data, fields)
        return lambda: self._service.attachment.submit(part)
