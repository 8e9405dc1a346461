"""One IPv6 header in the LOWPAN_IPHC encoding (RFC 6282 sections 3.1 and 3.2)."""

from collections.abc import Mapping

from aiolobac.base.drops import Dropped
from aiolobac.lowpan import addresses
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.reader import Reader

_DISPATCH, _DISPATCH_MASK = 0b0110_0000, 0b1110_0000
_NEXT_HEADER_COMPRESSED = 0b0000_0100
_CONTEXT_EXTENSION = 0b1000_0000

_TF_ALL, _TF_NO_DSCP, _TF_NO_FLOW, _TF_NONE = range(4)
_VERSION_ONLY = b"\x60\0\0\0"
_FLOW_LABEL = 0xFFFFF

_HOP_LIMITS = (None, 1, 64, 255)
_HOP_LIMIT_MODES = {limit: mode for mode, limit in enumerate(_HOP_LIMITS)}


def is_iphc(dispatch: int) -> bool:
    return dispatch & _DISPATCH_MASK == _DISPATCH


def compress_header(
    header: bytes,
    source_iid: bytes,
    destination_iid: bytes,
    contexts: Mapping[int, Context],
    nhc_follows: bool,
) -> bytes:
    """The shortest encoding of the 40 octets at the start of `header`."""
    traffic_mode, inline = _compress_traffic(header[:4])
    first = _DISPATCH | traffic_mode << 3
    if nhc_follows:
        first |= _NEXT_HEADER_COMPRESSED
    else:
        inline += header[6:7]
    if hop_limit_mode := _HOP_LIMIT_MODES.get(header[7]):
        first |= hop_limit_mode
    else:
        inline += header[7:8]

    source_mode, sci, source = addresses.compress_source(header[8:24], source_iid, contexts)
    destination_mode, dci, destination = addresses.compress_destination(
        header[24:40], destination_iid, contexts
    )
    second = source_mode << 4 | destination_mode
    base = (first, second | _CONTEXT_EXTENSION, sci << 4 | dci) if sci or dci else (first, second)
    return bytes(base) + inline + source + destination


def expand_header(
    reader: Reader, source_iid: bytes, destination_iid: bytes, contexts: Mapping[int, Context]
) -> tuple[bytes, bool]:
    """The 40 octets, with zeros for what was elided, and whether LOWPAN_NHC follows."""
    first = reader.octet()
    if not is_iphc(first):
        raise Dropped("iphc_bad_dispatch")
    second = reader.octet()
    sci, dci = divmod(reader.octet(), 16) if second & _CONTEXT_EXTENSION else (0, 0)
    traffic = _expand_traffic(reader, first >> 3 & 3)
    nhc_follows = bool(first & _NEXT_HEADER_COMPRESSED)
    next_header = 0 if nhc_follows else reader.octet()
    hop_limit = _HOP_LIMITS[first & 3] or reader.octet()
    source = addresses.expand_source(reader, second >> 4 & 7, sci, source_iid, contexts)
    destination = addresses.expand_destination(reader, second & 15, dci, destination_iid, contexts)
    return traffic + bytes((0, 0, next_header, hop_limit)) + source + destination, nhc_follows


def _compress_traffic(octets: bytes) -> tuple[int, bytes]:
    if octets == _VERSION_ONLY:
        return _TF_NONE, b""
    word = int.from_bytes(octets)
    dscp, ecn, flow_label = word >> 22 & 0x3F, word >> 20 & 3, word & _FLOW_LABEL
    # IPHC puts ECN before DSCP, the other way round from IPv6.
    if not flow_label:
        return _TF_NO_FLOW, bytes([ecn << 6 | dscp])
    if not dscp:
        return _TF_NO_DSCP, (ecn << 22 | flow_label).to_bytes(3)
    return _TF_ALL, (ecn << 30 | dscp << 24 | flow_label).to_bytes(4)


def _expand_traffic(reader: Reader, mode: int) -> bytes:
    if mode == _TF_NONE:
        return _VERSION_ONLY
    inline = reader.take({_TF_ALL: 4, _TF_NO_DSCP: 3, _TF_NO_FLOW: 1}[mode])
    ecn = inline[0] >> 6
    dscp = 0 if mode == _TF_NO_DSCP else inline[0] & 0x3F
    flow_label = 0 if mode == _TF_NO_FLOW else int.from_bytes(inline) & _FLOW_LABEL
    return (6 << 28 | dscp << 22 | ecn << 20 | flow_label).to_bytes(4)
