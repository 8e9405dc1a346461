"""The router's BACnet/IP link (Annex J), read so that no sender's flood delays another."""

import asyncio
import socket
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from math import inf
from typing import Any, Self

from bacpypes3.basetypes import BDTEntry, FDTEntry, HostNPort

from aiolobac.bacnet import bvll
from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.lan import MAX_DATAGRAM, Lan, Received, UdpAddress
from aiolobac.bacnet.link import MAX_LISTED, BacnetLink, Receiver
from aiolobac.bacnet.network_types import Arrival, Send
from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.link.health import Figure
from aiolobac.mstp.npdu import decode_npdu
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_SENDERS, MAX_PORTS = 256, 16
"""Senders with unread datagrams, and how many of them one host may be."""
MAX_UNREAD, CROWDED, MAX_UNREAD_IF_CROWDED = 256, 2048, 4
"""One sender's unread datagrams, unless all senders together have `CROWDED`."""
CHECK_PERIOD = 2.0
"""Seconds between looks at the host's address and interface."""


class IpLink(BacnetLink):
    kind = "ipv4"
    round_trip = 0.0  # nobody waits for a turn on the LAN

    def __init__(
        self, lan: Lan, virtual: bvll.VirtualLink, nodes: Sequence[Node], max_wait: float
    ) -> None:
        """Its problems are listed by all `nodes`, and its drops are counted by the first."""
        self._lan, self._virtual, self._max_wait = lan, virtual, max_wait
        self.address = virtual.address
        self.on_recovery: Callable[[], object] = lambda: None
        """Called when broadcasts reach stations that may have missed some."""
        self.inbox = LanInbox(NodeAccess(nodes[0]).drops)
        super().__init__(nodes[0], "bacnet_ip", self.inbox)
        others = (NodeAccess(node).health.add_part("bacnet_ip") for node in nodes[1:])
        self._parts = [self._part, *others]
        self._problem: str | None = None
        self._lan_problem: str | None = None
        self._timer: asyncio.TimerHandle | None = None

    def properties(self) -> dict[str, Any]:
        interface, virtual = self._lan.interface, self._virtual
        found: dict[str, Any] = {
            "reliability": "communication-failure" if self._problem else "no-fault-detected",
            "linkSpeed": 0.0,  # which means that it is not known
            "bacnetIPMode": "normal",
            "ipAddress": interface.ip.packed,
            "ipSubnetMask": interface.netmask.packed,
            "bacnetIPUDPPort": self._lan.port,
            "ipDefaultGateway": self._lan.gateway().packed,
            "ipDNSServer": [bytes(4)],
        }
        if isinstance(virtual, bvll.Bbmd):
            now = self._loop.time()
            found["bacnetIPMode"], found["bbmdAcceptFDRegistrations"] = "bbmd", True
            found["bbmdBroadcastDistributionTable"] = [
                BDTEntry(bbmdAddress=_host_and_port(address), broadcastMask=bvll.UNICAST_MASK)
                for address in virtual.table
            ]
            found["bbmdForeignDeviceTable"] = [
                FDTEntry(
                    bacnetIPAddress=address,
                    timeToLive=entry.time_to_live,
                    remainingTimeToLive=entry.remaining(now),
                )
                for address, entry in virtual.foreign_devices(now).items()
            ]
        elif isinstance(virtual, bvll.ForeignDevice):
            found["bacnetIPMode"], found["fdSubscriptionLifetime"] = "foreign", bvll.TIME_TO_LIVE
            found["fdBBMDAddress"] = _host_and_port(virtual.bbmd)
        return found

    def figures(self) -> Iterator[Figure]:
        def listed(name: str, meaning: str, addresses: Sequence[bytes]) -> Iterator[Figure]:
            for address in addresses[:MAX_LISTED]:
                yield Figure(name, meaning, 1, {"address": bvll.address_text(address)})

        if isinstance(virtual := self._virtual, bvll.Bbmd):
            devices = list(virtual.foreign_devices(self._loop.time()))
            yield from listed("bbmd_peer", "A BBMD that gets our broadcasts.", virtual.table[1:])
            yield Figure("foreign_devices", "Foreign devices that are registered.", len(devices))
            yield from listed("foreign_device", "A registered foreign device.", devices)
        elif isinstance(virtual, bvll.ForeignDevice):
            yield from listed("bbmd", "The BBMD with which we register.", [virtual.bbmd])

    def start(self, receive: Receiver) -> None:
        super().start(receive)
        self._handle_timer()

    def close(self) -> None:
        super().close()
        if self._timer is not None:
            self._timer.cancel()
        for part in self._parts:
            part.close()

    def send(self, send: Send, options: SendOptions | None) -> None:
        deadline = inf if options is None else options.deadline
        if send.forwards is not None:
            deadline = send.forwards.arrival.time + self._max_wait
        if (now := self._loop.time()) > deadline:
            self._drops["bacnet_stale"] += 1
            return
        if options is not None:
            options.wait.sent_at_once()
        self._virtual.send(send.npdu.encode(), send.station, now)
        self._flush()

    def _receive(self, received: Received, receive: Receiver) -> None:
        now, (host, port) = self._loop.time(), received.sender
        if now - received.time > self._max_wait:
            raise Dropped("bacnet_stale")
        sender = socket.inet_aton(host) + port.to_bytes(2)
        try:
            delivery = self._virtual.receive(received.data, sender, received.is_broadcast, now)
        finally:
            self._flush()  # a BBMD distributes a broadcast whatever we then make of it
            self._report()
        if delivery is not None:
            npdu, arrival = decode_npdu(delivery.npdu), Arrival(received.time, host)
            receive(delivery.station, npdu, delivery.is_broadcast, arrival)

    def _flush(self) -> None:
        datagrams, self._virtual.outgoing = self._virtual.outgoing, []
        for data, station in datagrams:
            address = (
                (socket.inet_ntoa(station[:4]), int.from_bytes(station[4:])) if station else None
            )
            try:
                self._lan.send(data, address)
            except OSError:
                self._drops["bacnet_lan_unsent"] += 1

    def _handle_timer(self) -> None:
        """A deadline that the machine sets between two calls is beyond `CHECK_PERIOD`."""
        now = self._loop.time()
        self._virtual.handle_timer(now)
        self._flush()
        self._timer = self._loop.call_at(
            min(self._virtual.deadline, now + CHECK_PERIOD), self._handle_timer
        )
        self._lan_problem = self._lan.problem()
        self._report()

    def _report(self) -> None:
        problem = self._lan_problem or self._virtual.problem
        if problem == self._problem:
            return
        self._problem = problem
        for part in self._parts:
            if problem is None:
                part.recover(f"{bvll.address_text(self.address)} works again")
            else:
                part.fail(problem)
        if problem is None:
            self.on_recovery()


class LanInbox:
    """Datagrams that wait to be handled. Their senders take turns."""

    def __init__(self, drops: DropCounter) -> None:
        self._drops = drops
        self._unread: dict[UdpAddress, deque[Received]] = {}  # in the order of their turns
        self._count = 0
        self._ports: Counter[str] = Counter()
        self._arrived = asyncio.Event()

    def put(self, received: Received) -> None:
        if len(received.data) > MAX_DATAGRAM:
            self._drops["bacnet_too_long"] += 1
        elif (unread := self._room_of(received.sender)) is None:
            self._drops["bacnet_lan_flood"] += 1
        else:
            unread.append(received)
            self._count += 1
            self._arrived.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Received:
        await asyncio.sleep(0)  # so that a flood leaves the rest of the program its turns
        await self._arrived.wait()
        sender = next(iter(self._unread))
        unread = self._unread.pop(sender)
        received = unread.popleft()
        self._count -= 1
        if unread:
            self._unread[sender] = unread
        else:
            self._ports -= Counter([sender[0]])
        if not self._unread:
            self._arrived.clear()
        return received

    def _room_of(self, sender: UdpAddress) -> deque[Received] | None:
        if (unread := self._unread.get(sender)) is not None:
            room = MAX_UNREAD if self._count < CROWDED else MAX_UNREAD_IF_CROWDED
            return unread if len(unread) < room else None
        if len(self._unread) >= MAX_SENDERS or self._ports[sender[0]] >= MAX_PORTS:
            return None
        self._ports[sender[0]] += 1
        return self._unread.setdefault(sender, deque())


def _host_and_port(address: bytes) -> HostNPort:
    return HostNPort(bvll.address_text(address))
