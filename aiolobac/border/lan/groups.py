"""Carries the listed multicast groups between the LAN and the router's uplink.

The router decides what crosses and how much. Not the kernel's multicast routing, which many
kernels lack, and which only one program of a host can have.
"""

import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.base.errors import LobacError
from aiolobac.base.inet import NextHeader
from aiolobac.border.lan.interface import Port
from aiolobac.border.lan.servers import COAP_PORT
from aiolobac.border.lan.sockets import Arrival, RawSocket
from aiolobac.ipv6.addressing import text
from aiolobac.ipv6.wire.icmp import IcmpType
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage

MAX_ECHOES = 16

_UDP_CHECKSUM_OFFSET = 6
_NON_CONFIRMABLE, _GET = 0x5, 0x01
"""CoAP's version and type, and its code (RFC 7252 section 3)."""


@contextmanager
def open_groups(
    port: Port, groups: Iterable[bytes], receive: Callable[[bytes], None], drops: DropCounter
) -> Iterator[Callable[[bytes], None]]:
    """Call `receive` with the LAN's UDP and pings to the groups, and give the way to the LAN."""
    # What we send loops back, for this host's programs and other trunks, and so to us as well.
    echoes: deque[bytes] = deque(maxlen=MAX_ECHOES)

    def arrived(protocol: int, arrival: Arrival) -> None:
        if arrival.source + arrival.destination + arrival.payload in echoes:
            return
        try:
            receive(restore_packet(protocol, arrival).encode())
        except Dropped as dropped:
            drops[dropped.reason] += 1
        except LobacError:  # the node has ended, and so will we
            drops["closed_undelivered"] += 1

    def send(packet: bytes) -> None:
        echoes.append(packet[8:])
        sender.send(packet, packet[24:40])

    with ExitStack() as stack:
        for group in groups:
            udp = stack.enter_context(RawSocket(port, socket.IPPROTO_UDP, drops))
            udp.set(socket.IPV6_CHECKSUM, _UDP_CHECKSUM_OFFSET)
            icmp = stack.enter_context(RawSocket(port, socket.IPPROTO_ICMPV6, drops))
            icmp.accept_only({IcmpType.ECHO_REQUEST})
            for sock in udp, icmp:
                sock.socket.bind((text(group), 0))  # so that it hears no unicast
                sock.join(group)
                sock.listen(partial(arrived, sock.socket.proto))
        # It sends whole packets, so the source stays the station's and answers go straight there.
        sender = stack.enter_context(RawSocket(port, socket.IPPROTO_RAW, drops))
        yield send


def restore_packet(protocol: int, arrival: Arrival) -> Packet:
    """Put back the header that a raw socket strips."""
    payload, group, hop_limit = arrival.payload, arrival.destination, arrival.hop_limit
    if protocol == NextHeader.UDP:
        # The kernel has checked the checksum, or vouches for one that a virtual device left undone.
        udp = UdpMessage.parse_start(payload)
        if int.from_bytes(payload[4:6]) != len(payload):
            raise Dropped("udp_length")
        payload = udp.encode(arrival.source, group)
        # Sockets send to a group with a hop limit of 1, and libcoap's client cannot be told
        # otherwise. So a request that only reads gets this one hop for nothing.
        if hop_limit == 1 and _is_coap_get(udp):
            hop_limit = 2
    return Packet(arrival.source, group, protocol, payload, hop_limit)


def _is_coap_get(udp: UdpMessage) -> bool:
    if udp.destination_port != COAP_PORT or len(udp.data) < 4:
        return False
    return (udp.data[0] >> 4, udp.data[1]) == (_NON_CONFIRMABLE, _GET)
