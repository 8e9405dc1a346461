"""An MS/TP segment without token passing, so that days of neighbour discovery take seconds.

Packets go through the real compressor, each side with its own contexts. One that arrives
different from how it left is `garbled`, which fails the test.
"""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from ipaddress import IPv6Address, IPv6Network
from random import Random
from unittest import mock

from aiolobac import open_lobac
from aiolobac.base.drops import Dropped
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.inet import NextHeader
from aiolobac.base.queue import SendQueue
from aiolobac.ipv6.wire.icmp import ErrorMessage, IcmpMessage, is_error
from aiolobac.ipv6.wire.nd import (
    ND_MESSAGES,
    NeighborAdvertisement,
    NeighborSolicitation,
    RouterAdvertisement,
    parse_nd,
)
from aiolobac.ipv6.wire.options import AddressRegistration, PrefixInformation, SourceLinkAddress
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.link.interface import Link, LinkStatistics
from aiolobac.link.simulation import Simulation
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from aiolobac.mstp.profile import MstpProfile
from aiolobac.testing import virtual_time

BROADCAST = 255
PREFIX = "fd00:b::/64"


def now():
    return asyncio.get_running_loop().time()


def packed(address):
    return IPv6Address(address).packed


def link_local(mac):
    return IPv6Address(f"fe80::ff:fe00:{mac:x}")


def link_option(mac, kind=SourceLinkAddress):
    return kind(bytes([0, mac, 0, 0, 0, 0]))


def prefix_option(prefix=PREFIX, valid=7200, preferred=3600, **flags):
    return PrefixInformation(IPv6Network(prefix), valid, preferred, **flags)


def icmp_packet(source, destination, message, hop_limit=255):
    source, destination = packed(source), packed(destination)
    icmp = message if isinstance(message, IcmpMessage) else message.to_icmp()
    return Packet(
        source, destination, NextHeader.ICMPV6, icmp.encode(source, destination), hop_limit
    )


def udp_packet(source, destination, data=b"data", ports=(1234, 7), hop_limit=64):
    source, destination = packed(source), packed(destination)
    payload = UdpMessage(*ports, data).encode(source, destination)
    return Packet(source, destination, NextHeader.UDP, payload, hop_limit)


@dataclass
class Sent:
    """A packet on the segment."""

    time: float
    sender: int
    receiver: int
    packet: Packet
    msdu: bytes

    @property
    def source(self):
        return IPv6Address(self.packet.source)

    @property
    def destination(self):
        return IPv6Address(self.packet.destination)

    @cached_property
    def message(self):
        """The ND message, ICMPv6 error or UDP message in it, if it is well formed."""
        parts = self.packet.payload, self.packet.source, self.packet.destination
        try:
            if self.packet.next_header == NextHeader.UDP:
                return UdpMessage.parse(*parts)
            if self.packet.next_header != NextHeader.ICMPV6:
                return None
            icmp = IcmpMessage.parse(*parts)
            if icmp.type in ND_MESSAGES:
                return parse_nd(icmp)
        except Dropped:
            return None
        return ErrorMessage.parse(icmp) if is_error(icmp.type) else icmp

    @property
    def registration(self):
        is_nd = isinstance(self.message, NeighborSolicitation | NeighborAdvertisement)
        return self.message.find(AddressRegistration) if is_nd else None


class Segment(Simulation):
    def __init__(self, nodes, seed):
        self.log = []
        self.garbled = []
        self.lose = lambda sent: False
        self.delay = 0.005
        """Seconds between the packets of one station."""
        self.round_trip = 0.05
        self.stations = {}
        self._nodes, self._rng = nodes, Random(seed)

    async def node(self, mac, **settings):
        """A node that lives until the test ends."""
        return await self._nodes.enter_async_context(open_lobac(self, mac=mac, **settings))

    async def router(self, mac=1, router=PREFIX, **settings):
        return await self.node(mac, router=router, **settings)

    async def host(self, mac, **settings):
        """A node, once it has an address beyond link-local."""
        node = await self.node(mac, **settings)
        await asyncio.wait_for(node.wait_address(), 300)
        return node

    def peer(self, mac):
        self.stations[mac] = Peer(self, mac)
        return self.stations[mac]

    def power_off(self, mac):
        self.stations.pop(mac).fail(ConnectionAbortedError("powered off"))

    def sent(self, kind=object, *, by=None, since=0.0):
        return [
            sent
            for sent in self.log
            if sent.time >= since and by in (None, sent.sender) and isinstance(sent.message, kind)
        ]

    def carry(self, sender, receiver, packet, msdu):
        sent = Sent(now(), sender, receiver, Packet.parse(packet, quoted=True), msdu)
        self.log.append(sent)
        if not self.lose(sent):
            for mac, station in list(self.stations.items()):
                if mac != sender and receiver in (mac, BROADCAST):
                    station.hear(sent, packet)

    def new_random(self):
        return Random(self._rng.getrandbits(64))

    async def connect(self, request, protocol):
        raise AssertionError("this medium has no ports")


class MemoryLink(Link):
    def __init__(self, segment, url, settings, contexts, rng):
        super().__init__(settings.send_queue)
        self.profile = MstpProfile(settings.mac, settings.mtu)
        self._segment, self._settings, self._contexts = segment, settings, contexts
        self._queue = SendQueue()
        self._queue.stall(now())
        self._listener = self._timer = self._expiry = None
        self._joined = False
        self._drops = Counter()

    async def open(self, listener):
        self._listener = listener
        self._segment.stations[self.profile.mac] = self
        asyncio.get_running_loop().call_soon(self.report, LinkEventKind.JOINED)

    def report(self, kind):
        """Leave the ring with any event but JOINED."""
        if self._listener:
            self._joined = kind is LinkEventKind.JOINED
            (self._queue.resume if self._joined else self._queue.stall)(now())
            self._listener.link_event(LinkEvent(kind, kind.value))
            self._schedule()

    def fail(self, error):
        listener, self._listener, self._joined = self._listener, None, False
        self.backlog.close()
        listener.link_failed(error)

    def to_part(self, outgoing):
        assert len(outgoing.packet) <= self.profile.mtu
        ends = self.profile.mac, outgoing.next_hop[0]
        contexts = self._contexts if outgoing.use_contexts else {}
        msdu = encode_msdu(outgoing.packet, *ends, contexts, ghc=outgoing.use_ghc)
        return *ends, outgoing.packet, msdu

    def enqueue(self, entry):
        self._queue.put(entry, now())
        self._schedule()

    def withdraw(self, number):
        self._queue.withdraw(number)
        self._schedule()

    def hear(self, sent, original):
        packet = original
        if sent.msdu:
            try:
                packet = decode_msdu(sent.msdu, sent.sender, sent.receiver, self._contexts)
            except Dropped as dropped:
                self._drops[dropped.reason] += 1
                return
        if packet != original:
            self._segment.garbled.append(sent)
        if self._listener:
            self._listener.packet_received(packet, bytes([sent.sender]), bytes([sent.receiver]))

    def _schedule(self):
        queue, loop = self._queue, asyncio.get_running_loop()
        while queue.settled:
            self.backlog.report(queue.settled.pop(0))
        if self._joined and queue and self._timer is None:
            self._timer = loop.call_later(self._segment.delay, self._transmit)
        if self._expiry:
            self._expiry.cancel()
        if queue and queue.deadline < float("inf"):
            self._expiry = loop.call_at(queue.deadline, self._expire, queue.deadline)

    def _expire(self, deadline):
        self._queue.expire(deadline)
        self._schedule()

    def _transmit(self):
        self._timer = None
        if self._joined and (place := self._queue.head(now())):
            part = place.part
            self._queue.sent(place, now(), now())
            self._segment.carry(*part)
        self._schedule()

    @property
    def joined(self):
        return self._joined

    @property
    def round_trip(self):
        return self._segment.round_trip

    @property
    def stations(self):
        return tuple(mac for mac in self._segment.stations if mac != self.profile.mac)

    @property
    def octets_per_second(self):
        return 11520

    def statistics(self):
        return LinkStatistics(frames_sent=0, frames_received=0, drops=self._drops)

    async def aclose(self):
        self._listener, self._joined = None, False
        self.backlog.close()
        if self._segment.stations.get(self.profile.mac) is self:
            del self._segment.stations[self.profile.mac]


class Peer:
    """A station that says only what the test tells it to. What it sends arrives at once."""

    def __init__(self, segment, mac):
        self._segment, self.mac, self.address = segment, mac, link_local(mac)
        self.heard = []
        self.react = lambda sent: None

    def hear(self, sent, original):
        self.heard.append(sent)
        asyncio.get_running_loop().call_soon(self.react, sent)

    def send(self, packet, to=BROADCAST):
        self._segment.carry(self.mac, to, packet.encode(), b"")

    def send_icmp(
        self, message, destination="ff02::1", *, source=None, to=BROADCAST, hop_limit=255
    ):
        self.send(icmp_packet(source or self.address, destination, message, hop_limit), to)

    def advertise(self, *options, lifetime=1800, **fields):
        options = link_option(self.mac), *options
        self.send_icmp(RouterAdvertisement(lifetime, options=options, **fields))

    def act_as_router(self, verdict=lambda sent: 0):
        """Answer solicitations, and registrations with `verdict`: a status, or None for no ARO."""

        def react(sent):
            message = sent.message
            if isinstance(message, NeighborSolicitation) and message.target == self.address.packed:
                status = verdict(sent) if sent.registration else None
                options = () if status is None else (replace(sent.registration, status=status),)
                answer = NeighborAdvertisement(message.target, True, True, options=options)
                destination = link_local(sent.sender) if status else sent.source
                self.send_icmp(answer, destination, to=sent.sender)

        self.react = react

    async def register(self, address, *, router=1, lifetime=600, owner=None, **fields):
        """The router's answer to a registration, or None."""
        option = AddressRegistration(owner or MstpProfile(self.mac).eui64, lifetime, **fields)
        source, target = address, link_local(router)
        if option.transaction is not None:
            source, target = self.address, address
        message = NeighborSolicitation(packed(target), options=(link_option(self.mac), option))
        self.heard.clear()
        self.send_icmp(message, link_local(router), source=source, to=router)
        await asyncio.sleep(0.05)
        return next((sent for sent in self.heard if sent.registration), None)


@asynccontextmanager
async def open_segment(seed=0):
    """A segment in virtual time. In this block, `open_lobac` opens nodes on nothing else."""
    with virtual_time(), mock.patch("aiolobac.node.opening.create_link", MemoryLink):
        async with AsyncExitStack() as nodes:
            segment = Segment(nodes, seed)
            yield segment
    assert not segment.garbled
