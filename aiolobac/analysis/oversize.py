"""Frames that are too long for their type, which a station refuses at the header."""

from aiolobac.base.drops import Dropped
from aiolobac.mstp.frames import COBS_TYPES, HEADER_SIZE, Header, decode_body
from aiolobac.mstp.receiver import InvalidFrame


def illegal_header(frame: InvalidFrame) -> Header | None:
    """The header, if its CRC is good and only its length is wrong."""
    if frame.reason != "mstp_bad_length":
        return None
    octets = frame.octets
    return Header(octets[2], octets[3], octets[4], int.from_bytes(octets[5:7]))


def oversize_data(frame: InvalidFrame, header: Header) -> bytes | None:
    """The data of such a frame, if a capture has kept all of it and its CRC is good."""
    if header.frame_type in COBS_TYPES or len(frame.octets) < header.frame_size:
        return None
    try:
        return decode_body(header, frame.octets[HEADER_SIZE : header.frame_size])
    except Dropped:
        return None
