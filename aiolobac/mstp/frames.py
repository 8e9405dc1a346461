"""MS/TP frames: their types, checks and encodings (RFC 8163 section 1.3, appendices B and C)."""

import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import anycrc
from cobs import cobs

from aiolobac.base.drops import Dropped

PREAMBLE = b"\x55\xff"
PAD = 0xFF
HEADER_SIZE = 8
SOURCE_OFFSET = 4
BROADCAST = 255
MAX_MASTER = 127

MAX_PLAIN_DATA = 501
MAX_ENCODED_DATA = 2032  # RFC 8163 section 4
MAX_IPV6_DATA = 1500
MAX_EXTENDED_DATA = 1497
MIN_COBS_LENGTH, MAX_COBS_LENGTH = 5, 2043
MAX_IPV6_LENGTH = 1510  # one more than RFC 8163 section 2.2, as its revision allows
ENCODED_CRC_SIZE = 5


class FrameType(IntEnum):
    TOKEN = 0
    POLL_FOR_MASTER = 1
    REPLY_TO_POLL_FOR_MASTER = 2
    TEST_REQUEST = 3
    TEST_RESPONSE = 4
    BACNET_DATA_EXPECTING_REPLY = 5
    BACNET_DATA_NOT_EXPECTING_REPLY = 6
    REPLY_POSTPONED = 7
    DRAFT_IPV6 = 10
    """Of draft-ietf-6man-6lobac-01. The value is reserved now, so it means this only on request."""
    BACNET_EXTENDED_DATA_EXPECTING_REPLY = 32
    BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY = 33
    IPV6 = 34


COBS_TYPES = range(32, 128)
PROPRIETARY_TYPES = range(128, 256)
CONTROL_TYPES = frozenset({0, 1, 2, 7})
REQUEST_TYPES = frozenset({3, 5, 32})
REPLY_TYPES = frozenset({4, 6, 33})


@dataclass(frozen=True, slots=True)
class Frame:
    """A valid frame. `data` is decoded, and has no CRC."""

    frame_type: int
    destination: int
    source: int
    data: bytes = b""
    octets: bytes = field(default=b"", compare=False, repr=False)
    """The frame as it is on the wire, where that is known."""


class Header(NamedTuple):
    frame_type: int
    destination: int
    source: int
    length: int

    @property
    def frame_size(self) -> int:
        """The same rule serves every type, which lets old stations skip new ones."""
        return HEADER_SIZE + (self.length + 2 if self.length else 0)


def _reflected_crc(width: int, polynomial: int) -> anycrc.CRC:
    ones = (1 << width) - 1
    return anycrc.CRC(width=width, poly=polynomial, init=ones, refin=True, refout=True, xorout=ones)


header_crc = _reflected_crc(8, 0x81).calc
data_crc = _reflected_crc(16, 0x1021).calc
crc32k = _reflected_crc(32, 0x741B8CD7).calc

_HEADER = struct.Struct(">BBBH")
_MASK = bytes(octet ^ 0x55 for octet in range(256))


def cobs_encode(data: bytes) -> bytes:
    """COBS, masked so that the first preamble octet is the one that cannot occur."""
    encoded: bytes = cobs.encode(data)
    return encoded.translate(_MASK)


def cobs_decode(encoded: bytes) -> bytes:
    """The inverse of `cobs_encode`. A code octet of zero is an error (RFC 8163 erratum 5996)."""
    try:
        data: bytes = cobs.decode(encoded.translate(_MASK))
    except cobs.DecodeError:
        raise Dropped("mstp_bad_cobs") from None
    return data


def _is_draft(frame_type: int, draft: bool) -> bool:
    return draft and frame_type == FrameType.DRAFT_IPV6


def data_sizes(frame_type: int, *, draft: bool = False) -> range:
    """The sizes of data that we may send in a frame of this type."""
    if _is_draft(frame_type, draft):
        return range(1, MAX_IPV6_DATA + 2)  # room for the uncompressed dispatch
    if frame_type == FrameType.IPV6:
        return range(1, MAX_IPV6_DATA + 1)
    if frame_type in (32, 33):
        return range(MAX_PLAIN_DATA + 1, MAX_EXTENDED_DATA + 1)
    if frame_type in COBS_TYPES:
        return range(1, MAX_ENCODED_DATA + 1)
    if frame_type in PROPRIETARY_TYPES:
        return range(2, MAX_PLAIN_DATA + 1)  # they open with a vendor identifier
    return range(1 if frame_type in CONTROL_TYPES else MAX_PLAIN_DATA + 1)


def check_data_size(frame_type: int, data: bytes, *, draft: bool = False) -> None:
    sizes = data_sizes(frame_type, draft=draft)
    if len(data) not in sizes:
        raise ValueError(
            f"a frame of type {frame_type} carries {sizes[0]} to {sizes[-1]} octets, "
            f"not {len(data)}"
        )


def encode_frame(frame: Frame, *, draft: bool = False) -> bytes:
    """The frame as it goes on the wire, without a pad octet."""
    frame_type, data = frame.frame_type, frame.data
    check_data_size(frame_type, data, draft=draft)
    if frame.source == BROADCAST:
        raise ValueError("255 is never a source address")
    if _is_draft(frame_type, draft):
        body = cobs_encode(data + crc32k(data).to_bytes(4, "little"))
    elif frame_type in COBS_TYPES:
        encoded = cobs_encode(data)
        body = encoded + cobs_encode(crc32k(encoded).to_bytes(4, "little"))
    else:
        body = data and data + data_crc(data).to_bytes(2, "little")
    header = _HEADER.pack(frame_type, frame.destination, frame.source, max(len(body) - 2, 0))
    return PREAMBLE + header + bytes([header_crc(header)]) + body


def with_octets(frame: Frame, *, draft: bool = False) -> Frame:
    """The same frame, with its wire form filled in."""
    octets = encode_frame(frame, draft=draft)
    return Frame(frame.frame_type, frame.destination, frame.source, frame.data, octets)


def decode_header(octets: bytes, *, draft: bool = False) -> Header:
    """The header of the frame that starts `octets`, after CheckHeader (Clause 9.5.8)."""
    fields = octets[2:7]
    if header_crc(fields) != octets[7]:
        raise Dropped("mstp_bad_header_crc")
    header = Header(*_HEADER.unpack(fields))
    if header.source == BROADCAST:
        raise Dropped("mstp_bad_source")
    if header.frame_type in COBS_TYPES:
        legal = MIN_COBS_LENGTH <= header.length <= MAX_COBS_LENGTH
    elif _is_draft(header.frame_type, draft):
        legal = 4 <= header.length <= MAX_IPV6_LENGTH
    else:
        legal = header.length <= MAX_PLAIN_DATA
    if not legal:
        raise Dropped("mstp_bad_length")
    return header


def decode_body(header: Header, body: bytes, *, draft: bool = False) -> bytes:
    """The data in the `header.length + 2` octets that follow a header."""
    if header.frame_type == FrameType.IPV6 and header.length > MAX_IPV6_LENGTH:
        raise Dropped("mstp_frame_too_long")
    if header.frame_type in COBS_TYPES:
        encoded = body[:-ENCODED_CRC_SIZE]
        _verify(crc32k(encoded), cobs_decode(body[-ENCODED_CRC_SIZE:]))
        return cobs_decode(encoded)
    if _is_draft(header.frame_type, draft):
        plain = cobs_decode(body)
        _verify(crc32k(plain[:-4]), plain[-4:])
        return plain[:-4]
    _verify(data_crc(body[:-2]), body[-2:])
    return body[:-2]


def _verify(computed: int, received: bytes) -> None:
    if computed != int.from_bytes(received, "little"):
        raise Dropped("mstp_bad_data_crc")
