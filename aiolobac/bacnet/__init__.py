"""BACnet on a node's own port and address: an MS/TP link layer for bacpypes3."""

import asyncio
import logging
from contextlib import suppress
from typing import Any, NamedTuple

from aiolobac.mstp.frames import BROADCAST, MAX_EXTENDED_DATA, MAX_PLAIN_DATA, FrameType
from aiolobac.mstp.service import DataIndication
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

try:
    from bacpypes3 import comm
    from bacpypes3.apdu import (
        APDU,
        AbortPDU,
        ConfirmedRequestPDU,
        SegmentAckPDU,
        UnconfirmedRequestPDU,
    )
    from bacpypes3.app import Application
    from bacpypes3.errors import CommuncationError
    from bacpypes3.local.device import DeviceObject
    from bacpypes3.npdu import NPDU
    from bacpypes3.pdu import PDU, Address, LocalBroadcast, LocalStation
except ModuleNotFoundError as missing:
    raise ModuleNotFoundError(
        "BACnet needs bacpypes3: pip install 'aiolobac[bacnet]'", name=missing.name
    ) from None

__all__ = ["bind"]

_logger = logging.getLogger(__name__)

_MAX_PLAIN_APDU, _MAX_EXTENDED_APDU = 480, 1476
_REQUEST_HEADER, _REPLY_HEADER = 6, 5  # of a segment
_MAX_HANDLERS = 256
"""Frames that the application may be working on at once."""

_FRAME_TYPES = {  # by whether the frame is extended, and whether it expects a reply
    (False, True): FrameType.BACNET_DATA_EXPECTING_REPLY,
    (False, False): FrameType.BACNET_DATA_NOT_EXPECTING_REPLY,
    (True, True): FrameType.BACNET_EXTENDED_DATA_EXPECTING_REPLY,
    (True, False): FrameType.BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY,
}


def bind(
    app: Application, node: Node, *, extended_frames: bool = False, network: int | None = None
) -> None:
    """Put `app` on the node's trunk, until `app.close()` or the end of the node.

    Extended frames are always received, and sent only if `extended_frames` says that the other
    stations can read them. `network` is the trunk's number, which an application that has other
    links needs. The device's APDU size, its window size, and timeouts left at their defaults,
    are fitted to the trunk.
    """
    if network is not None and network not in range(1, 0xFFFF):
        raise ValueError(f"a BACnet network number is 1 to 65534, not {network!r}")
    if network in app.nsap.adapters:
        raise ValueError(f"the application already has a link with network={network}")
    link = _LinkLayer(node, MAX_EXTENDED_DATA if extended_frames else MAX_PLAIN_DATA)
    app.nsap.bind(link, net=network, address=link.address)
    app.link_layers["mstp", network] = link
    max_apdu = _MAX_EXTENDED_APDU if extended_frames else _MAX_PLAIN_APDU
    _fit_device(app.device_object, max_apdu, node.octets_per_second)
    # Some clients acknowledge only whole windows, while bacpypes3 waits after the first segment.
    app.asap.proposedWindowSize = 1
    comm.bind(app, _SegmentSizer(app.asap, max_apdu), app.elementService)


def _fit_device(device: Any, max_apdu: int, octets_per_second: float) -> None:
    device.maxApduLengthAccepted = min(device.maxApduLengthAccepted, max_apdu)
    # bacpypes3 starts a timer as it queues a segment. Allow for two each way.
    milliseconds = round(1000 * 4 * max_apdu / octets_per_second)
    for name in "apduTimeout", "apduSegmentTimeout":
        if getattr(device, name) == getattr(DeviceObject(), name):
            setattr(device, name, getattr(device, name) + milliseconds)


class _SegmentSizer(comm.ServiceAccessPoint, comm.ApplicationServiceElement):  # type: ignore[misc]
    """Sits under the application, and has each message cut to fit both the peer and a frame.

    bacpypes3 goes by the peer's limit alone, and fills it with data before it adds the header.
    """

    def __init__(self, transactions: Any, max_apdu: int) -> None:
        comm.ServiceAccessPoint.__init__(self)
        comm.ApplicationServiceElement.__init__(self)
        self._transactions, self._max_apdu = transactions, max_apdu

    async def sap_indication(self, request: APDU) -> None:
        if isinstance(request, ConfirmedRequestPDU):
            cache = self._transactions.device_info_cache
            if peer := await cache.get_device_info(request.pduDestination):
                size = min(peer.max_apdu_length_accepted, self._max_apdu) - _REQUEST_HEADER
                peer.max_npdu_length = min(peer.max_npdu_length or size, size)
        await self.request(request)

    async def sap_confirmation(self, reply: APDU) -> None:
        for each in self._transactions.serverTransactions:
            if (each.invokeID, each.pdu_address) == (reply.apduInvokeID, reply.pduDestination):
                size = min(each.maxApduLengthAccepted, self._max_apdu)
                each.maxApduLengthAccepted = size - _REPLY_HEADER
        await self.response(reply)

    async def indication(self, request: APDU) -> None:
        await self.sap_request(request)

    async def confirmation(self, reply: APDU) -> None:
        await self.sap_response(reply)


class _Transaction(NamedTuple):
    """What a confirmed request and its reply have in common."""

    station: int
    beyond: Address | None
    """The client, if the station is only its router."""
    invoke_id: int


class _LinkLayer(comm.Server[PDU]):  # type: ignore[misc]
    def __init__(self, node: Node, max_npdu: int) -> None:
        super().__init__()
        self._frames = node.frames(*_FRAME_TYPES.values())
        self._drops, self._max_npdu = NodeAccess(node).drops, max_npdu
        self.address = LocalStation(node.mac)
        self._awaited: tuple[_Transaction, DataIndication] | None = None
        """The latest request. The sender of no other can still be holding the bus."""
        self._handlers: set[asyncio.Task[None]] = set()
        self._reader = asyncio.create_task(self._read(), name="BACnet reader")

    def close(self) -> None:
        self._frames.close()

    async def indication(self, pdu: PDU) -> None:
        """Send an NPDU. A client gets what this raises as the outcome of its request."""
        data, address = bytes(pdu.pduData), pdu.pduDestination
        broadcast = address.addrType == Address.localBroadcastAddr
        if not broadcast and address.addrLen != 1:
            self._drops["bacnet_bad_address"] += 1
            raise CommuncationError("addressingError")
        if len(data) > self._max_npdu:
            self._drops["bacnet_too_long"] += 1
            raise CommuncationError("messageTooLong")
        station = BROADCAST if broadcast else address.addrAddr[0]
        frame_type = _FRAME_TYPES[len(data) > MAX_PLAIN_DATA, bool(pdu.pduExpectingReply)]
        try:
            if not pdu.pduExpectingReply and (request := self._answered_by(station, data)):
                await self._frames.reply(request, frame_type, data)
            else:
                await self._frames.send(frame_type, station, data)
        except OSError as error:
            self._drops["closed_unsent"] += 1
            if pdu.pduExpectingReply:  # for the rest, nobody is waiting to be told
                raise CommuncationError("networkDown") from error

    def _answered_by(self, station: int, data: bytes) -> DataIndication | None:
        if self._awaited is None:
            return None
        transaction, request = self._awaited
        npdu, apdu = _decode(data)
        if apdu is None or isinstance(apdu, ConfirmedRequestPDU | UnconfirmedRequestPDU):
            return None
        if isinstance(apdu, SegmentAckPDU | AbortPDU) and not apdu.apduSrv:
            return None  # of a transaction in which we are the client
        if transaction != (station, npdu.npduDADR, apdu.apduInvokeID):
            return None
        self._awaited = None
        return request

    async def _read(self) -> None:
        try:
            with suppress(OSError):  # the node reports its own end
                async for frame in self._frames:
                    if len(self._handlers) >= _MAX_HANDLERS:
                        self._drops["bacnet_busy"] += 1
                        self._frames.postpone(frame)
                        continue
                    # A task each, since a handler may wait for a frame that comes later.
                    task = asyncio.create_task(self._handle(frame))
                    self._handlers.add(task)
                    task.add_done_callback(self._handlers.discard)
        finally:
            for task in self._handlers:
                task.cancel()

    async def _handle(self, frame: DataIndication) -> None:
        destination = LocalBroadcast() if frame.destination == BROADCAST else self.address
        reply_may_follow = False
        try:
            apdu = self._expect_reply(frame) if frame.request_id is not None else None
            await self.response(
                PDU(frame.data, source=LocalStation(frame.source), destination=destination)
            )
            reply_may_follow = apdu is not None and not apdu.apduMor
        except Exception as error:  # bacpypes3 has no one type for what it cannot decode
            self._drops["bacnet_rejected"] += 1
            _logger.debug("bacpypes3 rejected a frame from %d: %r", frame.source, error)
        if not reply_may_follow:
            with suppress(OSError):
                self._frames.postpone(frame)  # frees the bus, unless a reply already has

    def _expect_reply(self, frame: DataIndication) -> ConfirmedRequestPDU | None:
        npdu, apdu = _decode(frame.data)
        if not isinstance(apdu, ConfirmedRequestPDU):
            return None
        self._awaited = _Transaction(frame.source, npdu.npduSADR, apdu.apduInvokeID), frame
        return apdu


def _decode(data: bytes) -> tuple[NPDU, APDU | None]:
    npdu = NPDU.decode(PDU(data))
    return npdu, APDU.decode(PDU(npdu.pduData)) if npdu.npduNetMessage is None else None
