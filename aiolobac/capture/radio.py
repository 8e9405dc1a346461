"""Finds the IEEE 802.15.4 frame in a packet, whatever a sniffer has put around it."""

import struct
import zlib
from contextlib import suppress
from typing import Literal, NamedTuple

from aiolobac.base.drops import Dropped
from aiolobac.capture import encapsulation
from aiolobac.capture.records import LinkType, Record
from aiolobac.ieee802154.frames import FCS_SIZE, FrameType, decode_frame

_ZEP_STARTS = (b"EX\x01", b"EX\x02", b"EX\x03")  # it runs on any port in practice
_PHY_HEADER_SIZE = 6
_TAP_FCS_TYPE = 0
_TAP_FCS_SIZES = {b"\x00": 0, b"\x01": 2, b"\x02": 4}
_CRC_OK = 0x80  # in the second of the octets that a TI radio puts in place of the FCS


class RadioFrame(NamedTuple):
    """An IEEE 802.15.4 frame, not yet decoded, or a ZEP message that may hold one."""

    octets: bytes
    wrapping: Literal["fcs", "no-fcs", "zep", "snapped"]
    """The last means that the capturing tool kept only these first octets."""


class RadioRecords:
    """With `rssi_for_fcs`, a frame ends in the signal strength and the radio's verdict."""

    def __init__(self, rssi_for_fcs: bool) -> None:
        self._rssi_for_fcs = rssi_for_fcs
        self._good_fcs = self._good_verdict = False

    @property
    def looks_like_rssi(self) -> bool:
        """Whether no FCS has been good, and some would pass for a TI radio's verdict."""
        return self._good_verdict and not self._good_fcs

    def frame_in(self, record: Record) -> RadioFrame | None:
        link_type, octets, missing = record.interface.link_type, record.octets, record.missing
        if link_type == LinkType.IEEE802_15_4_WITH_FCS:
            return self._frame(octets, FCS_SIZE, missing)
        if link_type == LinkType.IEEE802_15_4_NO_FCS:
            # Some tools count the FCS in the packet's length all the same.
            return self._frame(octets, FCS_SIZE if missing == FCS_SIZE else 0, missing)
        if link_type == LinkType.IEEE802_15_4_PHY:
            return self._frame(octets[_PHY_HEADER_SIZE:], FCS_SIZE, missing)
        if link_type == LinkType.IEEE802_15_4_TAP:
            if tap := _tap_header(octets):
                return self._frame(octets[tap[0] :], tap[1], missing)
            return None
        for payload, size in encapsulation.udp_payloads(link_type, octets):
            if payload.startswith(_ZEP_STARTS):
                return RadioFrame(payload, "snapped" if missing and len(payload) < size else "zep")
        return None

    def _frame(self, octets: bytes, fcs_size: int, missing: int) -> RadioFrame:
        if missing > fcs_size:
            return RadioFrame(octets, "snapped")
        body = octets[: max(len(octets) + missing - fcs_size, 0)]
        if missing or not fcs_size:
            return RadioFrame(body, "no-fcs")
        if fcs_size != FCS_SIZE:
            is_good = zlib.crc32(body).to_bytes(4, "little") == octets[len(body) :]
            return RadioFrame(body, "no-fcs") if is_good else RadioFrame(octets, "fcs")
        verdict = bool(body and octets[-1] & _CRC_OK)
        if self._rssi_for_fcs and verdict:
            return RadioFrame(body, "no-fcs")
        self._good_verdict |= verdict
        self._good_fcs = self._good_fcs or _has_good_fcs(octets)
        return RadioFrame(octets, "fcs")

    def pasted(self, octets: bytes) -> RadioFrame | None:
        """These octets as a frame, if there is good reason to think that they are one."""
        has_verdict = self._rssi_for_fcs and bool(octets and octets[-1] & _CRC_OK)
        body = octets[:-FCS_SIZE]
        try:
            frame = decode_frame(body, has_fcs=False) if has_verdict else decode_frame(octets)
        except Dropped:
            return None
        # Zeros have a good FCS, and so has a frame with zeros after it.
        is_ack = frame.frame_type == FrameType.ACK and not frame.payload
        if (frame.source or frame.destination or is_ack) and any(octets[-FCS_SIZE - 1 :]):
            return RadioFrame(body, "no-fcs") if has_verdict else RadioFrame(octets, "fcs")
        return None


def _has_good_fcs(octets: bytes) -> bool:
    try:
        decode_frame(octets)
    except Dropped as error:
        return error.reason not in ("wpan_bad_fcs", "wpan_too_long")
    return True


def _tap_header(octets: bytes) -> tuple[int, int] | None:
    """The size of the header of link type 283, and that of the FCS which it announces."""
    with suppress(struct.error, KeyError):
        version, size = struct.unpack_from("<BxH", octets)
        position, fcs_size = 4, 0
        while position < size:
            kind, length = struct.unpack_from("<HH", octets, position)
            if kind == _TAP_FCS_TYPE:
                fcs_size = _TAP_FCS_SIZES[octets[position + 4 : position + 5]]
            position += 4 + length + -length % 4
        if version == 0 and position == size <= len(octets):
            return size, fcs_size
    return None
