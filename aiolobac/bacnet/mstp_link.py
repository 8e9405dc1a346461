"""BACnet's link on a node's MS/TP port (Clause 9)."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.dispatch import Dispatcher
from aiolobac.bacnet.link import BacnetLink, Receiver
from aiolobac.bacnet.network_types import Arrival, Send
from aiolobac.base.drops import Dropped
from aiolobac.mstp.frames import BROADCAST, MAX_EXTENDED_DATA, MAX_PLAIN_DATA, FrameType
from aiolobac.mstp.npdu import NetworkAddress, Npdu, decode_npdu
from aiolobac.mstp.service import DataIndication
from aiolobac.node.node import Node

_FRAME_TYPES = {  # by whether the frame is extended, and whether it expects a reply
    (False, True): FrameType.BACNET_DATA_EXPECTING_REPLY,
    (False, False): FrameType.BACNET_DATA_NOT_EXPECTING_REPLY,
    (True, True): FrameType.BACNET_EXTENDED_DATA_EXPECTING_REPLY,
    (True, False): FrameType.BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY,
}


class _TransactionId(NamedTuple):
    """What all messages of one confirmed request have in common, as this station sees them."""

    station: int
    behind_station: NetworkAddress | None
    """The other party, if the station is only its router."""
    invoke_id: int
    station_is_client: bool


class TrunkLink(BacnetLink):
    kind = "mstp"

    def __init__(
        self, node: Node, *, extended_frames: bool, max_wait: float, client_only: bool = False
    ) -> None:
        self._frames = node.frames(*_FRAME_TYPES.values(), client_only=client_only)
        super().__init__(node, "bacnet", self._frames)
        self._dispatcher = Dispatcher(self._drops, node.octets_per_second, max_wait)
        assert node.mac is not None
        self.address = bytes([node.mac])
        self.max_npdu, self.max_apdu = (
            (MAX_EXTENDED_DATA, 1476) if extended_frames else (MAX_PLAIN_DATA, 480)
        )
        self._awaiting_reply: tuple[_TransactionId, DataIndication] | None = None
        """The latest frame that expects a reply. Only its sender can still be holding the bus."""

    def properties(self) -> dict[str, Any]:
        settings = self._node.settings
        return {
            "linkSpeed": self._node.octets_per_second * 10,
            "maxMaster": settings.max_master,
            "maxInfoFrames": settings.max_info_frames,
        }

    def close(self) -> None:
        self._dispatcher.close()
        self._frames.close()
        super().close()

    def send(self, send: Send, options: SendOptions | None) -> None:
        station = send.station[0] if send.station else BROADCAST
        if station == BROADCAST:
            send = send._replace(station=b"")
            if not send.npdu.may_be_broadcast:
                raise Dropped("bacnet_broadcast_confirmed")
        data, expects_reply = send.npdu.encode(), station != BROADCAST and send.npdu.expects_reply
        frame_type = _FRAME_TYPES[len(data) > MAX_PLAIN_DATA, expects_reply]
        request = self._answered_by(send.npdu, station)
        if request is not None and expects_reply:
            self._postpone(request)  # a segment needs the token (Clause 9.8)
            request = None
        queue = partial(self._frames.send_nowait, frame_type, station, data, reply_to=request)
        self._dispatcher.send(send, options, queue)

    def _answered_by(self, npdu: Npdu, station: int) -> DataIndication | None:
        if self._awaiting_reply is None:
            return None
        transaction, request = self._awaiting_reply
        if transaction != _transaction_id(npdu, station, incoming=False):
            return None
        self._awaiting_reply = None
        return request

    def _postpone(self, frame: DataIndication) -> None:
        """Free the bus, unless a reply already has."""
        with suppress(OSError):
            self._frames.postpone(frame)

    def _receive(self, frame: DataIndication, receive: Receiver) -> None:
        try:
            npdu = decode_npdu(frame.data)
        except Dropped:
            self._postpone(frame)
            raise
        self._dispatcher.heard(npdu, len(frame.data))
        if frame.request_id is not None:
            transaction = _transaction_id(npdu, frame.source, incoming=True)
            self._awaiting_reply = transaction and (transaction, frame)
        arrival = Arrival(frame.received_at, frame.source)
        work = receive(bytes([frame.source]), npdu, frame.destination == BROADCAST, arrival)
        if frame.request_id is None:
            return

        def postpone_unless_served(work: asyncio.Task[bool]) -> None:
            """The MAC holds the bus for a whole request that the application has taken."""
            header = npdu.apdu_header
            whole = npdu.is_confirmed_request and header is not None and not header.more_follows
            if not (whole and not work.cancelled() and work.result()):
                self._postpone(frame)

        if work is None:
            self._postpone(frame)  # the bus does not wait for another network
        else:
            work.add_done_callback(postpone_unless_served)


def _transaction_id(npdu: Npdu, station: int, *, incoming: bool) -> _TransactionId | None:
    if (header := npdu.apdu_header) is None:
        return None
    behind = npdu.source if incoming else npdu.destination
    return _TransactionId(station, behind, header.invoke_id, header.from_client == incoming)
