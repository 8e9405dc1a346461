"""Carries the listed multicast groups between the LAN and the router's uplink.

The router decides what crosses, and how much. We do not use the kernel's multicast routing,
because many kernels lack it, and only one program on a host can use it.
"""

import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.base.errors import LobacError
from aiolobac.base.inet import NextHeader
from aiolobac.border.lan.coap_servers import COAP_PORT
from aiolobac.border.lan.sockets import LanInterface, RawPacket, RawSocket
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
    interface: LanInterface,
    groups: Iterable[bytes],
    receive: Callable[[bytes], None],
    drops: DropCounter,
) -> Iterator[Callable[[bytes], None]]:
    """Pass the LAN's UDP and pings for the groups to `receive`. Yields a function to send."""
    # What we send loops back, for this host's programs and other trunks, and so to us as well.
    echoes: deque[bytes] = deque(maxlen=MAX_ECHOES)

    def arrived(protocol: int, received: RawPacket) -> None:
        if received.source + received.destination + received.payload in echoes:
            return
        try:
            receive(restore_packet(protocol, received).encode())
        except Dropped as dropped:
            drops[dropped.reason] += 1
        except LobacError:  # the node has ended, and so will we
            drops["closed_undelivered"] += 1

    def send(packet: bytes) -> None:
        echoes.append(packet[8:])
        sender.send(packet, packet[24:40])

    with ExitStack() as stack:
        for group in groups:
            udp = stack.enter_context(RawSocket(interface, socket.IPPROTO_UDP, drops))
            udp.set(socket.IPV6_CHECKSUM, _UDP_CHECKSUM_OFFSET)
            icmp = stack.enter_context(RawSocket(interface, socket.IPPROTO_ICMPV6, drops))
            icmp.accept_only({IcmpType.ECHO_REQUEST})
            for sock in udp, icmp:
                sock.socket.bind((text(group), 0))  # so that it hears no unicast
                sock.join(group)
                sock.listen(partial(arrived, sock.socket.proto))
        # It sends whole packets, so the source stays the station's and answers go straight there.
        sender = stack.enter_context(RawSocket(interface, socket.IPPROTO_RAW, drops))
        yield send


def restore_packet(protocol: int, received: RawPacket) -> Packet:
    """Put back the header that a raw socket strips."""
    payload, group, hop_limit = received.payload, received.destination, received.hop_limit
    if protocol == NextHeader.UDP:
        # The kernel has checked the checksum, but a virtual device may have left it unfinished.
        udp = UdpMessage.parse_start(payload)
        if int.from_bytes(payload[4:6]) != len(payload):
            raise Dropped("udp_length")
        payload = udp.encode(received.source, group)
        # Sockets send to a group with a hop limit of 1, and libcoap's client cannot be told
        # otherwise. So we let a request that only reads travel one hop further.
        if hop_limit == 1 and _is_coap_get(udp):
            hop_limit = 2
    return Packet(received.source, group, protocol, payload, hop_limit)


def _is_coap_get(udp: UdpMessage) -> bool:
    if udp.destination_port != COAP_PORT or len(udp.data) < 4:
        return False
    return (udp.data[0] >> 4, udp.data[1]) == (_NON_CONFIRMABLE, _GET)
