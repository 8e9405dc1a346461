"""The codecs alone, beside scapy's, on a link-local UDP datagram of 64 octets.

Ours go between the datagram and a whole MS/TP frame, with its CRCs and COBS. scapy has no
MS/TP, so it goes to and from an IEEE 802.15.4 frame without FCS that holds the same MSDU.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from ipaddress import IPv6Address
from subprocess import DEVNULL

from scapy.config import conf
from scapy.layers.dot15d4 import Dot15d4, Dot15d4Data
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.sixlowpan import LoWPAN_IPHC, LoWPAN_NHC, LoWPAN_NHC_UDP

from aiolobac.base.inet import NextHeader
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from aiolobac.mstp.frames import Frame, FrameType, encode_frame
from aiolobac.mstp.receiver import Receiver
from benchmarks.table import Row

SOURCE, DESTINATION, PORT = "fe80::ff:fe00:1", "fe80::ff:fe00:2", 40000
ADDRESSES = IPv6Address(SOURCE).packed, IPv6Address(DESTINATION).packed
DATA = bytes(range(64))


def our_frame() -> bytes:
    udp = UdpMessage(PORT, PORT, DATA).encode(*ADDRESSES)
    packet = Packet(*ADDRESSES, NextHeader.UDP, udp).encode()
    return encode_frame(Frame(FrameType.IPV6, 2, 1, encode_msdu(packet, 1, 2, {})))


def our_datagram(octets: bytes) -> bytes:
    (frame,) = Receiver().feed(octets)
    packet = Packet.parse(decode_msdu(frame.data, frame.source, frame.destination, {}))
    return UdpMessage.parse(packet.payload, packet.source, packet.destination).data


def scapy_frame() -> bytes:
    return bytes(
        Dot15d4(fcf_srcaddrmode=2, fcf_frametype=1, fcf_panidcompress=1)
        / Dot15d4Data(dest_addr=2, src_addr=1)
        / LoWPAN_IPHC(tf=3, nh=1, hlim=2, sam=3, dam=3)
        / LoWPAN_NHC(exts=[LoWPAN_NHC_UDP(udpSourcePort=PORT, udpDestPort=PORT)])
        / IPv6(src=SOURCE, dst=DESTINATION)
        / UDP(sport=PORT, dport=PORT)
        / DATA
    )


def scapy_datagram(octets: bytes) -> bytes:
    return bytes(Dot15d4(octets)[UDP].payload)


def rate(function: Callable[[], object]) -> float:
    """Calls per second: the best of five spells of 0.3 s."""
    best = 0.0
    for _ in range(5):
        start, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < 0.3:
            function()
            calls += 1
        best = max(best, calls / elapsed)
    return best


def codec() -> Iterator[Row]:
    conf.dot15d4_protocol = "sixlowpan"
    ours, theirs = our_frame(), scapy_frame()
    assert our_datagram(ours) == scapy_datagram(theirs) == DATA
    assert theirs.endswith(Receiver().feed(ours)[0].data)
    for name, functions in {
        "Frame to datagram": (lambda: our_datagram(ours), lambda: scapy_datagram(theirs)),
        "Datagram to frame": (our_frame, scapy_frame),
    }.items():
        our_rate, their_rate = map(rate, functions)
        yield Row(name, f"{our_rate:,.0f}/s", f"{their_rate:,.0f}/s (scapy)", our_rate / their_rate)


def decode() -> Iterator[Row]:
    """The whole command, on a raw dump in which one frame in five is our datagram."""
    frames, token = 200_000, encode_frame(Frame(FrameType.TOKEN, 2, 1))
    with tempfile.NamedTemporaryFile(suffix=".bin") as dump:
        dump.write((our_frame() + 4 * token) * (frames // 5))
        dump.flush()
        for options in [], ["--json"]:
            command = [sys.executable, "-m", "aiolobac_apps", "decode", *options]
            start = time.perf_counter()
            subprocess.run([*command, dump.name], check=True, stdout=DEVNULL, stderr=DEVNULL)
            rate = frames / (time.perf_counter() - start)
            yield Row(f"`aiolobac {' '.join(command[3:])}`", f"{rate:,.0f} frames/s")


SECTIONS = {"codec": codec, "decode": decode}
