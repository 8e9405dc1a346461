"""Reads pcap and pcapng as streams, and writes pcapng (draft-ietf-opsawg-pcap and -pcapng).

dpkt and python-pcapng were last released in 2022. The first takes every packet of a pcapng
file for one of its first interface and passes over a cut in silence; the second has no pcap.
"""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from aiolobac.capture.records import CaptureError, PcapInterface, Record

MAX_BLOCK = 1 << 24
MAX_INTERFACES = 1024

PCAP_MAGICS = {
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
"""The byte order, and the clock's ticks in a second."""
PCAPNG_MAGIC = b"\n\r\r\n"

_BYTE_ORDER_MAGIC = 0x1A2B3C4D
_BYTE_ORDERS = {_BYTE_ORDER_MAGIC.to_bytes(4): ">", _BYTE_ORDER_MAGIC.to_bytes(4, "little"): "<"}
_SECTION_HEADER = int.from_bytes(PCAPNG_MAGIC)
_INTERFACE_DESCRIPTION, _OBSOLETE_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_PACKET_FIELDS = {_OBSOLETE_PACKET: "H2xIIII", _ENHANCED_PACKET: "IIIII"}
_IF_NAME, _IF_SPEED, _IF_TSRESOL, _IF_TSOFFSET = 2, 8, 9, 14
_OPT_COMMENT, _SHB_USERAPPL = 1, 4


class _Cursor:
    """Reads exact sizes, and knows where the record in hand began."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self._start = self._position = 0

    def begin(self, size: int) -> bytes:
        """The start of the next record, or nothing at a clean end of the file."""
        self._start = self._position
        octets = self._read(size)
        self._position += len(octets)
        return octets if len(octets) in (0, size) else octets + self.take(size - len(octets))

    def take(self, size: int) -> bytes:
        if not 0 <= size <= MAX_BLOCK:
            raise self.damaged("has an impossible length")
        octets = self._read(size)
        self._position += len(octets)
        if len(octets) < size:
            raise CaptureError(
                f"truncated at offset {self._position}, "
                f"inside the record that starts at offset {self._start}"
            )
        return octets

    def damaged(self, fault: str) -> CaptureError:
        return CaptureError(f"damaged: the record at offset {self._start} {fault}")


def read_pcap(read: Callable[[int], bytes]) -> Iterator[Record]:
    """The packets of a file that starts with one of `PCAP_MAGICS`."""
    cursor = _Cursor(read)
    header = cursor.take(24)
    order, ticks = PCAP_MAGICS[header[:4]]
    (link_type,) = struct.unpack_from(order + "I", header, 20)
    interface = PcapInterface(link_type & 0xFFFF)  # the high half describes the FCS
    fields = struct.Struct(order + "IIII")
    while header := cursor.begin(fields.size):
        seconds, fraction, size, whole = fields.unpack(header)
        yield Record(interface, seconds + fraction / ticks, cursor.take(size), max(whole - size, 0))


class _Source(NamedTuple):
    """An interface and its clock."""

    interface: PcapInterface
    ticks: int
    epoch: int
    snap_length: int


def read_pcapng(read: Callable[[int], bytes]) -> Iterator[Record]:
    """The packets of a file that starts with `PCAPNG_MAGIC`, from all sections and interfaces."""
    cursor = _Cursor(read)
    sources: list[_Source] = []
    for order, kind, body in _blocks(cursor):
        try:
            if kind == _SECTION_HEADER:
                sources.clear()
            elif kind == _INTERFACE_DESCRIPTION and len(sources) < MAX_INTERFACES:
                sources.append(_describe(order, body))
            elif kind == _SIMPLE_PACKET:
                (whole,) = struct.unpack_from(order + "I", body)
                octets = body[4 : 4 + min(whole, sources[0].snap_length or whole)]
                yield Record(sources[0].interface, None, octets, whole - len(octets))
            elif kind in _PACKET_FIELDS:
                fields = struct.unpack_from(order + _PACKET_FIELDS[kind], body)
                index, high, low, size, whole = fields
                if 20 + size > len(body):
                    raise cursor.damaged("is too short for its packet")
                interface, ticks, epoch, _ = sources[index]
                time = epoch + (high << 32 | low) / ticks
                options = _read_options(order, body, 20 + size + -size % 4)
                comment = options.get(_OPT_COMMENT, b"").decode(errors="replace")
                yield Record(interface, time, body[20 : 20 + size], max(whole - size, 0), comment)
        except struct.error:
            raise cursor.damaged("is too short for its fields") from None
        except IndexError:
            raise cursor.damaged("is from an unknown interface") from None


def _blocks(cursor: _Cursor) -> Iterator[tuple[str, int, bytes]]:
    """The byte order, type and body of each block."""
    order = "<"
    while start := cursor.begin(12):
        if start.startswith(PCAPNG_MAGIC):
            if start[8:] not in _BYTE_ORDERS:
                raise cursor.damaged("has no byte-order magic")
            order = _BYTE_ORDERS[start[8:]]
        kind, size = struct.unpack_from(order + "II", start)
        rest = start[8:] + cursor.take(size - 12)
        if rest[-4:] != start[4:8]:
            raise cursor.damaged("has two lengths that disagree")
        yield order, kind, rest[:-4]


def _read_options(order: str, body: bytes, position: int) -> dict[int, bytes]:
    options: dict[int, bytes] = {}
    while position < len(body):
        code, size = struct.unpack_from(order + "HH", body, position)
        options.setdefault(code, body[position + 4 : position + 4 + size])
        position += 4 + size + -size % 4
    return options


def _describe(order: str, body: bytes) -> _Source:
    link_type, snap_length = struct.unpack_from(order + "H2xI", body)
    options = _read_options(order, body, 8)
    (resolution,) = struct.unpack("B", options.get(_IF_TSRESOL, b"\x06"))
    (epoch,) = struct.unpack(order + "q", options.get(_IF_TSOFFSET, bytes(8)))
    (speed,) = struct.unpack(order + "Q", options.get(_IF_SPEED, bytes(8)))
    name = options.get(_IF_NAME, b"").decode(errors="replace")
    ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
    return _Source(PcapInterface(link_type, name, speed or None), ticks, epoch, snap_length)


def encode_section(*interfaces: PcapInterface) -> bytes:
    """The start of a pcapng file."""
    section = struct.pack("<IHHq", _BYTE_ORDER_MAGIC, 1, 0, -1)
    octets = _block(_SECTION_HEADER, section + _options({_SHB_USERAPPL: b"aiolobac"}))
    for link_type, name, speed in interfaces:
        options = {_IF_NAME: name.encode()}
        if speed:
            options[_IF_SPEED] = speed.to_bytes(8, "little")
        octets += _block(_INTERFACE_DESCRIPTION, struct.pack("<H6x", link_type) + _options(options))
    return octets


def encode_packet(
    interface: int, time: float, octets: bytes, *, size: int = 0, comment: str = ""
) -> bytes:
    """A packet from the interface with this index in the section, or the start of one of `size`."""
    high, low = divmod(min(max(round(time * 10**6), 0), (1 << 64) - 1), 1 << 32)
    fields = struct.pack("<5I", interface, high, low, len(octets), max(size, len(octets)))
    options = _options({_OPT_COMMENT: comment.encode()}) if comment else b""
    return _block(_ENHANCED_PACKET, fields + _padded(octets) + options)


def _block(kind: int, body: bytes) -> bytes:
    size = (len(body) + 12).to_bytes(4, "little")
    return kind.to_bytes(4, "little") + size + body + size


def _options(values: dict[int, bytes]) -> bytes:
    return b"".join(
        struct.pack("<HH", code, len(value)) + _padded(value)
        for code, value in [*values.items(), (0, b"")]
    )


def _padded(octets: bytes) -> bytes:
    return octets + bytes(-len(octets) % 4)
