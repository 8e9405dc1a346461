"""IEEE 802.15.4 MAC frames, in the formats of 2003 and 2006 (section 7.2 of either).

Addresses are held most significant octet first, as IPv6 uses them; frames carry them reversed.
"""

from dataclasses import dataclass
from enum import IntEnum

import anycrc

from aiolobac.base.drops import Dropped
from aiolobac.lowpan.reader import Reader

MAX_FRAME_SIZE = 127  # aMaxPHYPacketSize
FCS_SIZE = 2
BROADCAST = b"\xff\xff"
BROADCAST_PAN = 0xFFFF
OCTETS_PER_SECOND = 250_000 / 8  # The 2450 MHz PHY

_PHY_OVERHEAD = 6
_MAX_2003_PAYLOAD = 102  # aMaxMACSafePayloadSize

# The Frame Control field.
_SECURED, _ACK_REQUEST, _PAN_ID_COMPRESSION = 1 << 3, 1 << 5, 1 << 6
_DESTINATION_MODE, _VERSION, _SOURCE_MODE = 10, 12, 14
_ADDRESS_SIZES = (0, None, 2, 8)

_crc = anycrc.Model("CRC16-KERMIT").calc


class FrameType(IntEnum):
    BEACON = 0
    DATA = 1
    ACK = 2
    COMMAND = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Frame:
    """An absent address is empty, and its PAN identifier is None."""

    frame_type: FrameType = FrameType.DATA
    sequence: int
    destination_pan: int | None = None
    destination: bytes = b""
    source_pan: int | None = None
    source: bytes = b""
    payload: bytes = b""
    ack_request: bool = False
    secured: bool = False


def payload_room(source_size: int, destination_size: int) -> int:
    """The longest payload between addresses of these sizes in one PAN."""
    control_sequence_and_pan = 5
    return MAX_FRAME_SIZE - control_sequence_and_pan - source_size - destination_size - FCS_SIZE


def airtime(octets: bytes) -> float:
    """The seconds for which a frame occupies the channel."""
    return (_PHY_OVERHEAD + len(octets)) / OCTETS_PER_SECOND


def encode_frame(frame: Frame) -> bytes:
    """The frame with its FCS, marked as of 2003 unless it is too long for that."""
    control = frame.frame_type | frame.secured * _SECURED | frame.ack_request * _ACK_REQUEST
    control |= _ADDRESS_SIZES.index(len(frame.destination)) << _DESTINATION_MODE
    control |= _ADDRESS_SIZES.index(len(frame.source)) << _SOURCE_MODE
    control |= (len(frame.payload) > _MAX_2003_PAYLOAD) << _VERSION
    source_pan = frame.source_pan
    if frame.source and source_pan == frame.destination_pan:
        control |= _PAN_ID_COMPRESSION
        source_pan = None
    octets = control.to_bytes(2, "little") + bytes([frame.sequence])
    for pan, address in (frame.destination_pan, frame.destination), (source_pan, frame.source):
        octets += (b"" if pan is None else pan.to_bytes(2, "little")) + address[::-1]
    octets += frame.payload
    return octets + _fcs(octets)


def decode_frame(octets: bytes, *, has_fcs: bool = True) -> Frame:
    """The frame in `octets`, or raise `Dropped`."""
    if len(octets) + (0 if has_fcs else FCS_SIZE) > MAX_FRAME_SIZE:
        raise Dropped("wpan_too_long")
    if has_fcs:
        octets, fcs = octets[:-FCS_SIZE], octets[-FCS_SIZE:]
        if _fcs(octets) != fcs:
            raise Dropped("wpan_bad_fcs")
    reader = Reader(octets, "wpan_truncated")
    control = int.from_bytes(reader.take(2), "little")
    if control >> _VERSION & 3 > 1:
        raise Dropped("wpan_unsupported_version")
    destination_size = _ADDRESS_SIZES[control >> _DESTINATION_MODE & 3]
    source_size = _ADDRESS_SIZES[control >> _SOURCE_MODE & 3]
    if control & 7 > FrameType.COMMAND or destination_size is None or source_size is None:
        raise Dropped("wpan_reserved_value")
    same_pan = control & _PAN_ID_COMPRESSION
    if same_pan and not (source_size and destination_size):
        raise Dropped("wpan_missing_address")

    sequence = reader.octet()
    destination_pan = _pan(reader) if destination_size else None
    destination = reader.take(destination_size)[::-1]
    source_pan = destination_pan if same_pan else _pan(reader) if source_size else None
    return Frame(
        frame_type=FrameType(control & 7),
        sequence=sequence,
        destination_pan=destination_pan,
        destination=destination,
        source_pan=source_pan,
        source=reader.take(source_size)[::-1],
        payload=reader.rest(),
        ack_request=bool(control & _ACK_REQUEST),
        secured=bool(control & _SECURED),
    )


def lowpan_payload(frame: Frame) -> bytes:
    """The payload of a data frame, or raise `Dropped` if RFC 4944 cannot read it."""
    if frame.secured:
        raise Dropped("wpan_secured")
    if not (frame.source and frame.destination):
        raise Dropped("wpan_missing_address")  # RFC 4944 section 2
    return frame.payload


def _pan(reader: Reader) -> int:
    return int.from_bytes(reader.take(2), "little")


def _fcs(octets: bytes) -> bytes:
    return int(_crc(octets)).to_bytes(FCS_SIZE, "little")
