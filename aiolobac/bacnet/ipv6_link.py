"""BACnet/IPv6 (Annex U): bacpypes3's virtual link layer, on a node's own UDP."""

import asyncio
from collections.abc import Hashable
from contextlib import suppress
from ipaddress import IPv6Address

from bacpypes3 import comm, pdu
from bacpypes3.app import Application
from bacpypes3.errors import CommuncationError
from bacpypes3.ipv6 import bvll
from bacpypes3.ipv6.service import BIPNormal
from bacpypes3.pdu import PDU, Address, VirtualAddress

from aiolobac.bacnet.answer_wait import Arrival, SendOptions
from aiolobac.bacnet.dispatch import MAX_WAIT, Dispatcher
from aiolobac.bacnet.handlers import Handlers, handle
from aiolobac.bacnet.messages import Message
from aiolobac.base.backlog import Priority, Ticket
from aiolobac.node.access import NodeAccess
from aiolobac.node.endpoint import Datagram
from aiolobac.node.node import Node

GROUPS = IPv6Address("ff02::bac0"), IPv6Address("ff05::bac0")
"""Those that bacpypes3 and bacnet-stack send to."""
MAX_NEIGHBORS = 1024
MAX_UNRESOLVED = 256
"""Messages that wait to learn a virtual address's IPv6 address, each for `MAX_WAIT` at most."""


class _Neighbors(dict[Address, pdu.IPv6Address]):
    """By virtual address, the one heard last at the end. bacpypes3's table has no bound."""

    def __setitem__(self, virtual: Address, address: pdu.IPv6Address) -> None:
        self.pop(virtual, None)
        super().__setitem__(virtual, address)
        if len(self) > MAX_NEIGHBORS:
            del self[next(iter(self))]


class Ipv6Link(BIPNormal):  # type: ignore[misc]
    max_apdu = 1476

    def __init__(self, app: Application, node: Node, port: int, group: IPv6Address) -> None:
        self.address = VirtualAddress(app.device_object.objectIdentifier[1].to_bytes(3))
        super().__init__(virtual_address=self.address)
        self.vmac_addr_table = _Neighbors()
        self._socket = node.udp(port)
        for each in {group, *GROUPS}:
            self._socket.join(each)
        self._everyone = str(group), self._socket.port
        self._access = NodeAccess(node)
        self._drops = self._access.drops
        self._dispatcher = Dispatcher(app, self._drops, node.octets_per_second, MAX_WAIT)
        self._loop = asyncio.get_running_loop()
        self._unresolved: dict[Hashable, tuple[PDU, asyncio.TimerHandle | None]] = {}
        self._codec = bvll.BVLLCodec()
        comm.bind(self, self._codec)
        self._handlers = Handlers(self._drops)
        self._reader = asyncio.create_task(self._read(), name="BACnet/IPv6 reader")

    def close(self) -> None:
        self._dispatcher.close()
        self._socket.close()
        for key in list(self._unresolved):
            self._forget(key)

    async def indication(self, npdu: PDU) -> None:
        """Send an NPDU, without ever suspending: bacpypes3's would, to resolve an address."""
        message, virtual = Message(bytes(npdu.pduData)), npdu.pduDestination
        peer, address = virtual.addrAddr, self._everyone
        if virtual.is_localbroadcast:
            lpdu = bvll.OriginalBroadcastNPDU(self.address, message.data)
        elif virtual.addrLen != self.address.addrLen:
            self._drops["bacnet_bad_address"] += 1
            raise CommuncationError("addressingError")
        elif known := self.vmac_addr_table.get(virtual):
            lpdu = bvll.OriginalUnicastNPDU(self.address, virtual, message.data)
            address = known.addrTuple[:2]
        else:  # the question goes in the message's place, and is repeated when that would be
            self._keep(npdu, message)
            lpdu = bvll.AddressResolution(self.address, virtual)

        def queue(ticket: Ticket) -> None:
            self._access.send_datagram(self._socket, bytes(lpdu.encode().pduData), address, ticket)

        self._dispatcher.send(message, npdu.pduUserData, peer, queue)

    async def request(self, lpdu: bvll.LPDU) -> None:
        """The link layer's own answers."""
        data, address = bytes(lpdu.encode().pduData), lpdu.pduDestination.addrTuple[:2]
        expires = self._loop.time() + MAX_WAIT
        flow = Priority(0), "link"
        ticket = Ticket(flow=flow, expires=expires, key=(address, data), sheddable=True)
        self._access.send_datagram(self._socket, data, address, ticket)

    async def sap_response(self, lpdu: bvll.LPDU) -> None:
        if isinstance(lpdu, bvll.AddressResolutionACK | bvll.VirtualAddressResolutionACK):
            self.vmac_addr_table[lpdu.bvlciSourceVirtualAddress] = lpdu.pduSource

    async def response(self, npdu: PDU) -> None:
        self._dispatcher.heard(Message(bytes(npdu.pduData)))
        await super().response(npdu)

    def _keep(self, npdu: PDU, message: Message) -> None:
        key = npdu.pduDestination, message.twin_key() or object()
        if key in self._unresolved:
            self._take(key)
        elif len(self._unresolved) >= MAX_UNRESOLVED:
            self._forget(next(iter(self._unresolved)))
        if isinstance(npdu.pduUserData, SendOptions) and not npdu.pduUserData.outlives:
            self._unresolved[key] = npdu, None  # it is void once its transaction has ended
        else:
            self._unresolved[key] = npdu, self._loop.call_later(MAX_WAIT, self._forget, key)

    def _take(self, key: Hashable) -> PDU:
        npdu, timer = self._unresolved.pop(key)
        if timer is not None:
            timer.cancel()
        return npdu

    def _forget(self, key: Hashable) -> None:
        self._take(key)
        self._drops["bacnet_unresolved"] += 1

    async def _read(self) -> None:
        try:
            with suppress(OSError):  # the node reports its own end
                async for datagram in self._socket:
                    self._handlers.start(self._handle, datagram)
        finally:
            self._handlers.cancel()

    async def _handle(self, datagram: Datagram) -> None:
        arrival = Arrival(self._loop.time(), datagram.source[0])
        received = PDU(datagram.data, source=pdu.IPv6Address(datagram.source), user_data=arrival)
        await handle(self._codec.confirmation(received), self._drops)
        for key, (npdu, _) in list(self._unresolved.items()):
            if npdu.pduDestination in self.vmac_addr_table:
                await handle(self.indication(self._take(key)), self._drops)
