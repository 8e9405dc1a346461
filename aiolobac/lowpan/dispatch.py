"""The LoWPAN header stack: mesh, broadcast, fragment, packet (RFC 4944 section 5)."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, TypeAlias

from aiolobac.base.drops import Dropped
from aiolobac.lowpan.header import is_iphc
from aiolobac.lowpan.reader import Reader

Compression: TypeAlias = Literal["iphc", "hc1", "none"]

FIRST_FRAGMENT_HEADER_SIZE = 4
LATER_FRAGMENT_HEADER_SIZE = 5


class Dispatch(IntEnum):
    """The first octet of each header but IPHC's, with its variable bits clear."""

    NALP = 0b0000_0000
    ESC = 0b0100_0000  # RFC 6282 section 2 moved it here.
    IPV6 = 0b0100_0001
    HC1 = 0b0100_0010
    BC0 = 0b0101_0000
    MESH = 0b1000_0000
    FRAG1 = 0b1100_0000
    FRAGN = 0b1110_0000


_SHORT_ORIGINATOR, _SHORT_FINAL = 0b10_0000, 0b01_0000
_DEEP_HOPS = 0xF


@dataclass(frozen=True, slots=True)
class MeshHeader:
    originator: bytes
    final_destination: bytes
    hops_left: int

    def encode(self) -> bytes:
        first = Dispatch.MESH | min(self.hops_left, _DEEP_HOPS)
        first |= _SHORT_ORIGINATOR if len(self.originator) == 2 else 0
        first |= _SHORT_FINAL if len(self.final_destination) == 2 else 0
        start = (first, self.hops_left) if self.hops_left >= _DEEP_HOPS else (first,)
        return bytes(start) + self.originator + self.final_destination


@dataclass(frozen=True, slots=True)
class FragmentHeader:
    """Sizes and offsets count the octets of the uncompressed packet."""

    datagram_size: int
    tag: int
    offset: int

    def encode(self) -> bytes:
        dispatch = Dispatch.FRAGN if self.offset else Dispatch.FRAG1
        start = (dispatch << 24 | self.datagram_size << 16 | self.tag).to_bytes(4)
        return start + bytes([self.offset // 8]) if self.offset else start


@dataclass(frozen=True, slots=True)
class HeaderStack:
    """The payload of one frame."""

    body: bytes
    """A packet or its start, from its dispatch on; or the octets of a later fragment."""
    mesh: MeshHeader | None = None
    broadcast_sequence: int | None = None
    fragment: FragmentHeader | None = None

    def ends(self, source: bytes, destination: bytes) -> tuple[bytes, bytes]:
        """Who sent the packet and whom it is for, given the addresses of this one hop."""
        mesh = self.mesh
        return (mesh.originator, mesh.final_destination) if mesh else (source, destination)

    def encode(self) -> bytes:
        mesh = self.mesh.encode() if self.mesh else b""
        sequence = self.broadcast_sequence
        broadcast = b"" if sequence is None else bytes((Dispatch.BC0, sequence))
        return mesh + broadcast + (self.fragment.encode() if self.fragment else b"") + self.body


def parse_stack(payload: bytes) -> HeaderStack:
    """Split off the headers that precede the packet, or raise `Dropped`."""
    reader = Reader(payload, "lowpan_truncated")
    mesh = sequence = fragment = None
    if reader.peek() & 0xC0 == Dispatch.MESH:
        mesh = _parse_mesh(reader)
    if reader.peek() == Dispatch.BC0:
        sequence = reader.take(2)[1]
    if reader.peek() & 0xF8 in (Dispatch.FRAG1, Dispatch.FRAGN):
        fragment = _parse_fragment(reader)
    return HeaderStack(bytes([reader.octet()]) + reader.rest(), mesh, sequence, fragment)


def compression_of(dispatch: int) -> Compression:
    """How the packet that starts with `dispatch` is encoded, or raise `Dropped`."""
    if is_iphc(dispatch):
        return "iphc"
    if dispatch == Dispatch.HC1:
        return "hc1"
    if dispatch == Dispatch.IPV6:
        return "none"
    if dispatch & 0xC0 == Dispatch.NALP:
        raise Dropped("lowpan_not_lowpan")
    if dispatch == Dispatch.ESC:
        raise Dropped("lowpan_escape_dispatch")
    if (
        dispatch == Dispatch.BC0
        or dispatch & 0xC0 == Dispatch.MESH
        or dispatch & 0xF8 in (Dispatch.FRAG1, Dispatch.FRAGN)
    ):
        raise Dropped("lowpan_header_order")
    raise Dropped("lowpan_reserved_dispatch")


def _parse_mesh(reader: Reader) -> MeshHeader:
    first = reader.octet()
    hops_left = reader.octet() if first & 0xF == _DEEP_HOPS else first & 0xF
    originator = reader.take(2 if first & _SHORT_ORIGINATOR else 8)
    return MeshHeader(originator, reader.take(2 if first & _SHORT_FINAL else 8), hops_left)


def _parse_fragment(reader: Reader) -> FragmentHeader:
    is_later = reader.peek() & 0xF8 == Dispatch.FRAGN
    size, tag = divmod(int.from_bytes(reader.take(4)) & 0x07FF_FFFF, 0x10000)
    offset = 8 * reader.octet() if is_later else 0
    if is_later and not offset:
        raise Dropped("lowpan_fragment_bad_offset")
    return FragmentHeader(size, tag, offset)
