"""A bacpypes3 link layer on a node's MS/TP port (Clause 9)."""

import asyncio
from contextlib import suppress

from bacpypes3.app import Application
from bacpypes3.comm import Server
from bacpypes3.errors import CommuncationError
from bacpypes3.pdu import PDU, LocalBroadcast, LocalStation

from aiolobac.bacnet.answer_wait import Arrival
from aiolobac.bacnet.dispatch import Dispatcher
from aiolobac.bacnet.handlers import Handlers, handle
from aiolobac.bacnet.messages import Exchange, Message
from aiolobac.base.backlog import Ticket
from aiolobac.base.drops import Dropped
from aiolobac.mstp.frames import BROADCAST, MAX_EXTENDED_DATA, MAX_PLAIN_DATA, FrameType
from aiolobac.mstp.service import DataIndication
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

_FRAME_TYPES = {  # by whether the frame is extended, and whether it expects a reply
    (False, True): FrameType.BACNET_DATA_EXPECTING_REPLY,
    (False, False): FrameType.BACNET_DATA_NOT_EXPECTING_REPLY,
    (True, True): FrameType.BACNET_EXTENDED_DATA_EXPECTING_REPLY,
    (True, False): FrameType.BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY,
}


class TrunkLink(Server[PDU]):  # type: ignore[misc]
    def __init__(self, app: Application, node: Node, extended: bool, max_wait: float) -> None:
        super().__init__()
        self._frames = node.frames(*_FRAME_TYPES.values())
        self._app, self._access = app, NodeAccess(node)
        self._drops = self._access.drops
        self._dispatcher = Dispatcher(app, self._drops, node.octets_per_second, max_wait)
        self.address = LocalStation(node.mac)
        self.max_npdu, self.max_apdu = (
            (MAX_EXTENDED_DATA, 1476) if extended else (MAX_PLAIN_DATA, 480)
        )
        self._awaited: tuple[Exchange, DataIndication] | None = None
        """The latest frame that expects a reply. No other's sender can still be holding the bus."""
        self._handlers = Handlers(self._drops)
        self._reader = asyncio.create_task(self._read(), name="BACnet reader")

    def close(self) -> None:
        self._dispatcher.close()
        self._frames.close()

    async def indication(self, pdu: PDU) -> None:
        """Send an NPDU, without ever suspending. A client gets what this raises."""
        message, address = Message(bytes(pdu.pduData)), pdu.pduDestination
        if not address.is_localbroadcast and address.addrLen != 1:
            self._drops["bacnet_bad_address"] += 1
            raise CommuncationError("addressingError")
        if len(message.data) > self.max_npdu:
            self._drops["bacnet_too_long"] += 1
            if message.is_global:
                return  # the other links may still carry it
            raise CommuncationError("messageTooLong")
        station = BROADCAST if address.is_localbroadcast else address.addrAddr[0]
        peer = None if station == BROADCAST else station
        expects_reply = peer is not None and message.npdu.pduExpectingReply
        frame_type = _FRAME_TYPES[len(message.data) > MAX_PLAIN_DATA, expects_reply]
        request = self._answered_by(message, station)
        if request is not None and expects_reply:
            self._postpone(request)  # a segment needs the token (Clause 9.8)
            request = None

        def queue(ticket: Ticket) -> None:
            self._access.send_frame(
                self._frames, frame_type, station, message.data, ticket, request
            )

        self._dispatcher.send(message, pdu.pduUserData, peer, queue)

    def _answered_by(self, message: Message, station: int) -> DataIndication | None:
        if self._awaited is None or self._awaited[0] != message.exchange(station, incoming=False):
            return None
        (_, request), self._awaited = self._awaited, None
        return request

    def _postpone(self, frame: DataIndication) -> None:
        """Free the bus, unless a reply already has."""
        with suppress(OSError):
            self._frames.postpone(frame)

    async def _read(self) -> None:
        try:
            with suppress(OSError):  # the node reports its own end
                async for frame in self._frames:
                    if not self._handlers.start(self._handle, frame):
                        self._postpone(frame)
        finally:
            self._handlers.cancel()

    async def _handle(self, frame: DataIndication) -> None:
        if not await handle(self._receive(frame), self._drops):
            self._postpone(frame)

    async def _receive(self, frame: DataIndication) -> None:
        message = Message(frame.data)
        age = asyncio.get_running_loop().time() - frame.received_at
        if message.is_request and age > self._app.device_object.apduTimeout / 1000:
            raise Dropped("bacnet_stale_request")  # the program was blocked, and its client gave up
        self._dispatcher.heard(message)
        if frame.request_id is not None:
            exchange = message.exchange(frame.source, incoming=True)
            self._awaited = exchange and (exchange, frame)
        pdu = PDU(
            frame.data,
            source=LocalStation(frame.source),
            destination=LocalBroadcast() if frame.destination == BROADCAST else self.address,
            user_data=Arrival(frame.received_at, frame.source),
        )
        await self.response(pdu)
        if not message.may_be_answered_soon:
            self._postpone(frame)
