"""Frames and capture files for tests, built without the code that reads them."""

import io
import struct
import zipfile
from ipaddress import IPv6Address

from aiolobac.capture.reader import CaptureReader
from aiolobac.capture.records import CaptureError
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.lobac import encode_msdu
from aiolobac.mstp.frames import Frame, FrameType, encode_frame


def wire(frame_type, destination, source, data=b"", *, draft=False):
    return encode_frame(Frame(frame_type, destination, source, data), draft=draft)


def udp_packet(data, source="fe80::ff:fe00:1", destination="fe80::ff:fe00:2", ports=(49152, 7)):
    addresses = IPv6Address(source).packed, IPv6Address(destination).packed
    return Packet(*addresses, 17, UdpMessage(*ports, data).encode(*addresses)).encode()


def icmp_packet(message, source="fe80::ff:fe00:1", destination="ff02::1", hop_limit=255):
    addresses = IPv6Address(source).packed, IPv6Address(destination).packed
    return Packet(*addresses, 58, message.to_icmp().encode(*addresses), hop_limit).encode()


def ipv6_frame(packet, destination=2, source=1, contexts=None):
    msdu = encode_msdu(packet, source, destination, contexts or {})
    return wire(FrameType.IPV6, destination, source, msdu)


TOKEN = wire(FrameType.TOKEN, 2, 1)
PACKET = udp_packet(b"hello, trunk")
FRAMES = [
    TOKEN,
    ipv6_frame(PACKET),
    wire(FrameType.POLL_FOR_MASTER, 3, 2),
    # Its ASCII column reads as hex, and holds every mark that ends data.
    wire(FrameType.BACNET_DATA_NOT_EXPECTING_REPLY, 255, 2, b"AB CD 12 # // |..| 0123456789abcdef"),
    wire(FrameType.TEST_REQUEST, 1, 2, bytes(70)),
    wire(FrameType.TOKEN, 1, 2),
]
STREAM = b"".join(FRAMES)
START = 1_700_000_000


def pcap(packets, link_type=165, order="<", nanoseconds=False, snap=None):
    """Packet n is stamped `START` + n / 4."""
    magic, ticks = (0xA1B23C4D, 10**9) if nanoseconds else (0xA1B2C3D4, 10**6)
    octets = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link_type)]
    for n, packet in enumerate(packets):
        stamp = START + n // 4, n % 4 * ticks // 4
        kept = packet[:snap]
        octets.append(struct.pack(order + "IIII", *stamp, len(kept), len(packet)) + kept)
    return b"".join(octets)


def block(order, kind, body):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def pcapng(packets, order="<", resolution=6):
    """The same, on the second of two interfaces, among blocks that a reader must skip."""
    ticks = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
    octets = block(order, 0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    octets += block(order, 1, struct.pack(order + "HHI", 1, 0, 0))
    options = struct.pack(order + "HHB3xHHq", 9, 1, resolution, 14, 8, START) + bytes(4)
    octets += block(order, 1, struct.pack(order + "HHI", 165, 0, 0) + options)
    octets += block(order, 4, bytes(4))
    for n, packet in enumerate(packets):
        fields = 1, *divmod(n * ticks // 4, 2**32), len(packet), len(packet)
        octets += block(order, 6, struct.pack(order + "5I", *fields) + packet)
    return octets


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def telnet(octets):
    """As a device server sends them: WILL ECHO, DO BINARY, a modem state, and each FF twice."""
    return bytes.fromhex("fffb01 fffd00 fffa2c6bfffffff0") + octets.replace(b"\xff", b"\xff\xff")


def read(octets, **options):
    """The times and frames in a file, and the complaint about it if there is one."""
    heard = []
    try:
        for each in CaptureReader(io.BytesIO(octets), **options):
            heard.append(each)
    except CaptureError as error:
        return heard, str(error)
    return heard, None


def read_octets(octets):
    """The frames of a file that must be sound."""
    heard, complaint = read(octets)
    assert complaint is None
    return [frame.octets for _, frame in heard]


class Dribble(io.BytesIO):
    def __init__(self, octets, size):
        super().__init__(octets)
        self.size = size

    def read1(self, size=-1):
        return super().read1(min(size, self.size))
