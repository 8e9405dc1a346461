"""The ZigBee Encapsulation Protocol: one IEEE 802.15.4 frame in a UDP datagram.

It has no standard. This follows what Wireshark dissects and RIOT's native port sends.
"""

import struct
from binascii import crc_hqx
from typing import NamedTuple

import anycrc

from aiolobac.link.transport import Dropped

DEFAULT_PORT = 17754

_PREAMBLE = b"EX"
_DATA, _ACK, _RIOT_HELLO = 1, 2, 255
_CRC_MODE = 1
_BEST_QUALITY = 255
_NTP_ERA = 2_208_988_800

# Preamble, version, type, channel, device, mode, link quality, NTP time, sequence, length.
_VERSION_2 = struct.Struct("!2sBBBHBBQI10xB")
_VERSION_1_SIZE = 16

_fcs = anycrc.Model("CRC16-KERMIT").calc


class ZepFrame(NamedTuple):
    channel: int
    frame: bytes
    """With its FCS."""


def wrap(frame: bytes, *, channel: int, device: int, sequence: int, unix_time: float) -> bytes:
    timestamp = int((unix_time + _NTP_ERA) * 2**32) % 2**64
    fields = channel, device, _CRC_MODE, _BEST_QUALITY, timestamp, sequence % 2**32, len(frame)
    return _VERSION_2.pack(_PREAMBLE, 2, _DATA, *fields) + frame


def unwrap(datagram: bytes) -> ZepFrame | None:
    """The frame in `datagram`, None for a message without one, or raise `Dropped`."""
    if len(datagram) < 4 or not datagram.startswith(_PREAMBLE):
        raise Dropped("zep_bad_header")
    if datagram[2] == 1:
        size, channel_at, mode_at = _VERSION_1_SIZE, 3, 6
    elif datagram[3] == _DATA:  # Sniffers that say version 3 use the same layout.
        size, channel_at, mode_at = _VERSION_2.size, 4, 7
    elif datagram[3] in (_ACK, _RIOT_HELLO):
        return None
    else:
        raise Dropped("zep_bad_header")
    frame = datagram[size:]
    if len(frame) < 2 or len(frame) != datagram[size - 1] & 0x7F:
        raise Dropped("zep_bad_length")

    body, trailer = frame[:-2], int.from_bytes(frame[-2:], "little")
    if not datagram[mode_at]:
        # The radio has put its signal strength and its verdict in the place of the FCS.
        if not trailer & 0x8000:
            raise Dropped("wpan_bad_fcs")
    elif trailer != crc_hqx(body, 0):  # Some releases of RIOT send this unreflected CRC.
        return ZepFrame(datagram[channel_at], frame)
    return ZepFrame(datagram[channel_at], body + _fcs(body).to_bytes(2, "little"))
