"""Sequences of packets into a host or a router.

The input is an octet of settings, then records of: what to do, a pause, the sending station,
the source and destination (each an index into `addresses`), the next header, a length, and that
many octets of payload. Checksums are put right, so that the fuzzer gets past them.
"""

from contextlib import suppress
from ipaddress import IPv6Address, IPv6Network
from random import Random
from types import SimpleNamespace

from aiolobac.base.backlog import Backlog, Kind, QueuedMessage
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader, checksum
from aiolobac.base.queue import SendQueue
from aiolobac.ipv6.parameters import Parameters, RouterParameters
from aiolobac.ipv6.stack import Stack
from aiolobac.ipv6.wire import nd, options
from aiolobac.ipv6.wire.extension import FragmentHeader, HeaderChain
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.context import ContextTable
from aiolobac.mstp.profile import MstpProfile

PROFILE = MstpProfile(2, 1280)
PREFIX = IPv6Network("fd00:b::/64")
FIXED = "fe80::ff:fe00:2 fe80::ff:fe00:1 fe80::99 fd00:b::9 fd00:b::5 2001:db8::1 ff02::1 ff02::2"
ADDRESSES = [IPv6Address(text).packed for text in [*FIXED.split(), "::", "ff02::1:ff00:5"]]
US, PEER, OTHER, HOST, STATIC, FAR, ALL_NODES, ALL_ROUTERS, NOWHERE, _, NEWEST = range(11)
RECEIVE, BROADCAST, UPLINK, RAW, SEND, RENUMBER, LINK, LOW_HOP_LIMIT = range(8)
PAUSES = [0, 0, 0.1, 1, 4, 20, 70, 700]
CHECKSUM_AT = {NextHeader.UDP: 6, NextHeader.ICMPV6: 2}
MAX_RECORDS = 64


def with_checksum(packet):
    with suppress(Dropped):
        chain = HeaderChain.parse(packet)
        at = CHECKSUM_AT.get(chain.protocol)
        if at and len(chain.payload) >= at + 2:
            message = bytearray(chain.payload)
            message[at : at + 2] = bytes(2)
            value = checksum(packet.source, packet.destination, chain.protocol, bytes(message))
            message[at : at + 2] = (value or 0xFFFF).to_bytes(2)
            return packet.encode()[: packet.size - len(message)] + message
    return packet.encode()


class Subject:
    def __init__(self, flags):
        self.queue = SendQueue()
        self.link = SimpleNamespace(
            profile=PROFILE,
            joined=True,
            backlog=Backlog(4, self),
            round_trip=0.1,
            stations=(),
            octets_per_second=11520,
        )
        self.is_router, self.now = bool(flags & 1), 0.0
        router = RouterParameters(prefix=PREFIX, version=1, max_registrations=4)
        parameters = Parameters(
            secret=lambda: bytes(16),
            mac_derived=bool(flags & 2),
            temporary=bool(flags & 4),
            static_addresses=(ADDRESSES[STATIC],) if flags & 8 else (),
            ghc=bool(flags & 16),
            router=router if self.is_router else None,
        )
        contexts = ContextTable({0: PREFIX} if flags & 32 else {})
        self.stack = Stack(self.link, contexts, parameters, Random(0), 0)
        self.stack.ports.bind(bytes(16), 7)
        if self.is_router:
            self.stack.role.registry.uplink = frozenset()
        self.stack.link_changed(0)

    def wait(self, seconds):
        self.now += seconds
        for _ in range(10_000):
            self.collect()
            if self.stack.deadline > self.now:
                return
            self.stack.advance(self.stack.deadline)
        raise AssertionError("the timers spin")

    def enqueue(self, entry):
        self.queue.put(entry, self.now)

    def withdraw(self, number):
        self.queue.withdraw(number)

    def collect(self):
        backlog, queue = self.link.backlog, self.queue
        for queued, packets in self.stack.packets_to_send():
            for outgoing in packets:
                assert Packet.parse(outgoing.packet).size == len(outgoing.packet) <= PROFILE.mtu
                assert outgoing.packet[8] != 0xFF
            backlog.submit(queued, tuple(packets))
        while self.link.joined and (place := queue.head(self.now)):
            queue.sent(place, self.now, self.now)
        while queue.settled:
            backlog.report(queue.settled.pop(0))
        backlog.run()
        while self.stack.next_event():
            pass
        assert not self.stack._output.looped
        assert len(list(self.stack.interface.addresses)) <= 2 + 8 * 5

    def act(self, action, station, source, destination, next_header, payload):
        stack, now = self.stack, self.now
        addresses = [*ADDRESSES, *(own.address for own in reversed([*stack.interface.addresses]))]
        source, destination = (addresses[index % len(addresses)] for index in (source, destination))
        hop_limit = 1 if action == LOW_HOP_LIMIT else 255
        data = with_checksum(Packet(source, destination, next_header, payload, hop_limit))
        if action == SEND:
            with suppress(OSError):
                udp = UdpMessage(7, 7, payload * 8)
                stack.send_udp(udp, None, destination, QueuedMessage((Kind.SOCKETS,)), now)
        elif action == LINK:
            self.link.joined = bool(station & 1)
            stack.link_changed(now)
        elif action == RENUMBER and self.is_router:
            stack.advance(now)
            stack.role.renumber(IPv6Network(f"fd00:{station:x}::/64"))
        elif action == UPLINK and self.is_router:
            stack.receive_from_uplink(data, now)
        else:
            to = b"\xff" if action == BROADCAST else PROFILE.address
            stack.receive(payload if action == RAW else data, bytes([station % 255]), to, now)


def check(data: bytes) -> None:
    subject, at = Subject(data[0] if data else 0), 1
    for _ in range(MAX_RECORDS):
        if at + 7 > len(data):
            break
        action, pause, *fields, length = data[at : at + 7]
        subject.wait(PAUSES[pause % len(PAUSES)])
        subject.act(action % 8, *fields, data[at + 7 : at + 7 + length])
        at += 7 + length
    subject.wait(70)
    subject.stack.leave(subject.now)
    subject.collect()


def record(source, destination, message, next_header=NextHeader.ICMPV6, action=RECEIVE):
    if not isinstance(message, bytes):
        message = message.to_icmp().encode(bytes(16), bytes(16))
    return bytes([action, 2, 1, source, destination, next_header, len(message)]) + message


def seeds() -> list[bytes]:
    sender = options.SourceLinkAddress(PROFILE.encode_option(b"\1"))
    target = options.TargetLinkAddress(PROFILE.encode_option(b"\3"))
    router, us, far = ADDRESSES[PEER], ADDRESSES[US], ADDRESSES[FAR]
    udp = UdpMessage(7, 7, bytes(16)).encode(router, us)
    advertised = (
        sender,
        options.PrefixInformation(PREFIX, 600, 300, on_link=True),
        options.Mtu(1280),
        options.ContextInformation(0, PREFIX, True, 60),
        options.BorderRouter(far, 1, 600),
        options.Capabilities(True),
    )
    advertisement = record(PEER, ALL_NODES, nd.RouterAdvertisement(900, options=advertised))

    def verdict(destination, *status):
        aro = tuple(options.AddressRegistration(PROFILE.eui64, 600, each) for each in status)
        return record(PEER, destination, nd.NeighborAdvertisement(router, True, True, options=aro))

    def registration(source, address, **fields):
        aro = options.AddressRegistration(bytes(8), 600, **fields)
        return record(source, US, nd.NeighborSolicitation(address, options=(sender, aro)))

    common = [
        record(OTHER, US, Echo(1, 1, b"ping")),
        record(OTHER, US, nd.NeighborAdvertisement(ADDRESSES[OTHER], options=(target,))),
        record(OTHER, US, nd.NeighborSolicitation(us, options=(sender,))),
        record(PEER, US, bytes.fromhex("1100010400000000") + udp, NextHeader.HOP_BY_HOP),
        record(PEER, US, FragmentHeader(17, 0, True, 1).encode() + udp[:16], NextHeader.FRAGMENT),
        record(PEER, US, FragmentHeader(17, 16, False, 1).encode() + udp[16:], NextHeader.FRAGMENT),
        record(PEER, US, ErrorMessage(2, 0, 1280, Packet(us, far, 17, udp).encode())),
        record(US, FAR, bytes(200), action=SEND),
    ]
    stories = {
        0: [advertisement, verdict(NEWEST, 0), record(PEER, NEWEST, nd.Redirect(far, far))],
        4 | 8: [advertisement, verdict(US, 1), verdict(US, 2), verdict(NEWEST), advertisement],
        2 | 16 | 32: [advertisement, verdict(NEWEST), record(US, US, b"", action=LINK)],
        1: [
            record(PEER, ALL_ROUTERS, nd.RouterSolicitation(options=(sender,))),
            registration(HOST, us),
            registration(PEER, ADDRESSES[STATIC], transaction=1),
            record(HOST, STATIC, udp, NextHeader.UDP),
            record(HOST, FAR, udp, NextHeader.UDP, LOW_HOP_LIMIT),
            record(FAR, HOST, udp, NextHeader.UDP, UPLINK),
            record(US, US, b"", action=RENUMBER),
            advertisement,
        ],
    }
    return [bytes([flags]) + b"".join(story + common) for flags, story in stories.items()]
