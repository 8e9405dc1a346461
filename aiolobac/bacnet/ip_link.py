"""The router's BACnet/IP port (Annex J): bacpypes3's virtual link layer, on our own sockets."""

import asyncio
import socket

from bacpypes3 import comm
from bacpypes3.errors import CommuncationError
from bacpypes3.ipv4 import bvll
from bacpypes3.ipv4.service import BIPBBMD, BIPNormal
from bacpypes3.pdu import PDU, IPv4Address, LocalBroadcast

from aiolobac.bacnet.answer_wait import Arrival
from aiolobac.bacnet.handlers import handle
from aiolobac.bacnet.lan import Lan, Received
from aiolobac.base.drops import DropCounter, Dropped

MAX_FOREIGN_DEVICES = 128
"""The whole table still fits one datagram."""
_REGISTER_NAK, _DISTRIBUTE_NAK = 0x30, 0x60  # Clause J.2.1.1
_GRACE = 30  # seconds beyond a registration's time to live (Clause J.5.2.3)


class Ipv4Link(comm.Server[PDU]):  # type: ignore[misc]
    """The bottom of the port. `top` is what the network layer is bound to."""

    def __init__(self, lan: Lan, drops: DropCounter, bbmd: bool, max_wait: float) -> None:
        super().__init__()
        self._lan, self._drops, self._max_wait = lan, drops, max_wait
        self.address = IPv4Address(lan.address)
        self.top = _Bbmd(self.address, drops) if bbmd else BIPNormal()
        comm.bind(self.top, bvll.BVLLCodec(), self)
        self._server = asyncio.create_task(lan.serve(self._receive), name="BACnet/IP reader")

    def close(self) -> None:
        self._server.cancel()
        if isinstance(self.top, _Bbmd):
            self.top.close()

    async def indication(self, pdu: PDU) -> None:
        destination, arrival = pdu.pduDestination, pdu.pduUserData
        now = asyncio.get_running_loop().time()
        if isinstance(arrival, Arrival) and now - arrival.time > self._max_wait:
            self._drops["bacnet_stale"] += 1
        elif destination.is_localbroadcast:
            if self._lan.everyone is not None:
                self._lan.send(pdu.pduData, self._lan.everyone)
        elif destination.addrLen == self.address.addrLen:
            host, port = destination.addrAddr[:4], int.from_bytes(destination.addrAddr[4:])
            self._lan.send(pdu.pduData, (socket.inet_ntoa(host), port))
        else:
            self._drops["bacnet_bad_address"] += 1
            raise CommuncationError("addressingError")

    async def _receive(self, received: Received) -> None:
        if asyncio.get_running_loop().time() - received.time > self._max_wait:
            self._drops["bacnet_stale"] += 1
            return
        pdu = PDU(
            received.data,
            source=IPv4Address(received.sender),
            destination=LocalBroadcast() if received.is_broadcast else self.address,
            user_data=Arrival(received.time, received.sender[0]),
        )
        await handle(self.response(pdu), self._drops)


class _Bbmd(BIPBBMD):  # type: ignore[misc]
    """Serves foreign devices. It has no other BBMD in its table."""

    def __init__(self, address: IPv4Address, drops: DropCounter) -> None:
        super().__init__(address)
        self._drops = drops
        self.add_peer(address)  # or it would not pass a foreign device's broadcast to the LAN

    def close(self) -> None:
        self._fdt_clock_handle.cancel()

    async def confirmation(self, lpdu: bvll.LPDU) -> None:
        if isinstance(lpdu, bvll.DistributeBroadcastToNetwork) and not self._entry(lpdu.pduSource):
            await self.request(bvll.Result(_DISTRIBUTE_NAK, destination=lpdu.pduSource))
            raise Dropped("bacnet_not_registered")
        if isinstance(lpdu, bvll.ForwardedNPDU) and lpdu.bvlciAddress == self.bbmdAddress:
            raise Dropped("bacnet_loop")
        await super().confirmation(lpdu)

    def register_foreign_device(self, address: IPv4Address, ttl: int) -> int:
        if len(self.bbmdFDT) >= MAX_FOREIGN_DEVICES and not self._entry(address):
            self._drops["bacnet_foreign_table_full"] += 1
            return _REGISTER_NAK
        result: int = super().register_foreign_device(address, ttl)
        self._entry(address).fdRemain = min(ttl + _GRACE, 0xFFFF)
        return result

    def _entry(self, address: IPv4Address) -> bvll.FDTEntry:
        return next((entry for entry in self.bbmdFDT if entry.fdAddress == address), None)
