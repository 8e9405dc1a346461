"""The BACnet/IPv6 link (Annex U), on a node's own UDP."""

import asyncio
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from ipaddress import IPv6Address
from typing import Any, NamedTuple

from bacpypes3.basetypes import VMACEntry
from bacpypes3.errors import CommuncationError, NetworkDown

from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.bvll6 import Function, UdpAddress, VirtualLink6
from aiolobac.bacnet.dispatch import MAX_WAIT, Dispatcher, replacement_key
from aiolobac.bacnet.link import BacnetLink, Receiver
from aiolobac.bacnet.network_types import Arrival, Send
from aiolobac.link.sending import OutgoingMessage
from aiolobac.mstp.npdu import decode_npdu
from aiolobac.node.endpoint import Datagram
from aiolobac.node.node import Node

GROUPS = IPv6Address("ff02::bac0"), IPv6Address("ff05::bac0")
"""Those that bacpypes3 and bacnet-stack send to."""
MAX_UNRESOLVED = 256
"""Messages that wait until we know their station's IPv6 address."""


class _Unresolved(NamedTuple):
    send: Send
    options: SendOptions | None
    timer: asyncio.TimerHandle | None
    """None for a request, which waits for as long as its transaction lasts."""


class Ipv6Link(BacnetLink):
    kind = "ipv6"

    def __init__(self, node: Node, address: bytes, port: int, group: IPv6Address) -> None:
        self.address, self._group = address, group
        self._virtual = VirtualLink6(address)
        self._socket = node.udp(port)
        for each in {group, *GROUPS}:
            self._socket.join(each)
        self._everyone = str(group), self._socket.port
        super().__init__(node, "bacnet", self._socket)
        self._dispatcher = Dispatcher(self._drops, node.octets_per_second, MAX_WAIT)
        self._unresolved: dict[Hashable, _Unresolved] = {}

    def properties(self) -> dict[str, Any]:
        link_local, *others = self._node.addresses or [self._node.link_local]
        return {
            "linkSpeed": 0.0,  # which means that it is not known
            "bacnetIPv6Mode": "normal",
            "ipv6Address": (others or [link_local])[0].packed,
            "ipv6PrefixLength": 64,
            "bacnetIPv6UDPPort": self._everyone[1],
            "bacnetIPv6MulticastAddress": self._group.packed,
            "ipv6DefaultGateway": bytes(16),
            "ipv6DNSServer": [bytes(16)],
            "virtualMACAddressTable": [
                VMACEntry(
                    virtualMACAddress=station,
                    nativeMACAddress=IPv6Address(host).packed + port.to_bytes(2),
                )
                for station, (host, port) in self._virtual.neighbors.items()
            ],
        }

    def close(self) -> None:
        self._dispatcher.close()
        self._socket.close()
        super().close()
        for key in list(self._unresolved):
            self._drop_unresolved(key)

    def send(self, send: Send, options: SendOptions | None) -> None:
        if not send.station:
            function, address = Function.ORIGINAL_BROADCAST, self._everyone
        elif known := self._virtual.neighbors.get(send.station):
            function, address = Function.ORIGINAL_UNICAST, known
        else:
            self._resolve(send, options)
            return
        data = self._virtual.encode(function, send.station + send.npdu.encode())
        self._dispatcher.send(send, options, partial(self._socket.sendto_nowait, data, address))

    def _resolve(self, send: Send, options: SendOptions | None) -> None:
        """Keep the message, and ask for its station. A retransmission asks again."""
        question = self._virtual.encode(Function.ADDRESS_RESOLUTION, send.station)
        is_request = options is not None and not options.send_after_end
        limit = {"expires": MAX_WAIT}
        if options is not None and is_request:
            limit = {"offline_timeout": options.offline_timeout}
        try:
            message = self._send_own(question, self._everyone, **limit)
        except OSError as error:
            self._drops["closed_unsent"] += 1
            if is_request:
                raise NetworkDown from error
            return
        if options is not None:
            options.wait.wait_for(message, options)
        key = send.station, replacement_key(send.npdu) or object()
        if key in self._unresolved:
            self._take(key)
        elif len(self._unresolved) >= MAX_UNRESOLVED:
            self._drop_unresolved(next(iter(self._unresolved)))
        timer = None if is_request else self._loop.call_later(MAX_WAIT, self._drop_unresolved, key)
        self._unresolved[key] = _Unresolved(send, options, timer)

    def _send_own(self, data: bytes, address: UdpAddress, **limit: Any) -> OutgoingMessage:
        return self._socket.sendto_nowait(
            data, address, flow=("link",), replace=data, if_full="drop", **limit
        )

    def _take(self, key: Hashable) -> _Unresolved:
        if (entry := self._unresolved.pop(key)).timer is not None:
            entry.timer.cancel()
        return entry

    def _drop_unresolved(self, key: Hashable) -> None:
        self._take(key)
        self._drops["bacnet_unresolved"] += 1

    def _receive(self, datagram: Datagram, receive: Receiver) -> None:
        host, port = datagram.source[:2]
        is_multicast = IPv6Address(datagram.destination[0]).is_multicast
        delivery = self._virtual.receive(datagram.data, (host, port), is_multicast)
        while self._virtual.outgoing:
            with suppress(OSError):  # no route to an address that a BBMD has named
                self._send_own(*self._virtual.outgoing.pop(0), expires=MAX_WAIT)
        for key, (send, options, _) in list(self._unresolved.items()):
            if send.station in self._virtual.neighbors:
                self._take(key)
                if options is None or not options.given_up:
                    with suppress(CommuncationError):  # it is counted, and the request times out
                        self.send(send, options)
        if delivery is not None:
            npdu = decode_npdu(delivery.npdu)
            self._dispatcher.heard(npdu, len(datagram.data))
            arrival = Arrival(datagram.received_at, host)
            receive(delivery.station, npdu, delivery.is_broadcast, arrival)
