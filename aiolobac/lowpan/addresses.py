"""The address modes of LOWPAN_IPHC (RFC 6282 sections 3.1.1 and 3.2.2 to 3.2.4).

A mode is the bits M, DAC and DAM for a destination, or SAC and SAM for a source.
"""

from collections.abc import Mapping
from typing import TypeAlias

from aiolobac.base.drops import Dropped
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.link import SHORT_IID_PREFIX
from aiolobac.lowpan.reader import Reader

LINK_LOCAL_PREFIX = bytes.fromhex("fe80000000000000")

_UNSPECIFIED = bytes(16)
_LINK_SCOPE_GROUP = b"\xff\x02" + bytes(13)

_MULTICAST, _STATEFUL = 0b1000, 0b0100
_FULL, _IID_64, _IID_16, _ELIDED = range(4)
_GROUP_48, _GROUP_32, _GROUP_8 = range(1, 4)

Form: TypeAlias = tuple[int, int, bytes]
"""A compressed address: its mode, its context identifier and its in-line octets."""


def compress_source(address: bytes, iid: bytes, contexts: Mapping[int, Context]) -> Form:
    if address == _UNSPECIFIED:
        return _STATEFUL, 0, b""
    return _compress_unicast(address, iid, contexts)


def compress_destination(address: bytes, iid: bytes, contexts: Mapping[int, Context]) -> Form:
    if address[0] == 0xFF:
        return _compress_multicast(address, contexts)
    return _compress_unicast(address, iid, contexts)


def expand_source(
    reader: Reader, mode: int, identifier: int, iid: bytes, contexts: Mapping[int, Context]
) -> bytes:
    if mode == _STATEFUL:
        return _UNSPECIFIED
    return expand_destination(reader, mode, identifier, iid, contexts)


def expand_destination(
    reader: Reader, mode: int, identifier: int, iid: bytes, contexts: Mapping[int, Context]
) -> bytes:
    if mode & _MULTICAST:
        return _expand_multicast(reader, mode, identifier, contexts)
    if mode == _FULL:
        return reader.take(16)
    if mode == _STATEFUL:
        raise Dropped("iphc_reserved_mode")
    if mode & 3 == _IID_64:
        iid = reader.take(8)
    elif mode & 3 == _IID_16:
        iid = SHORT_IID_PREFIX + reader.take(2)
    if mode & _STATEFUL:
        return _context(contexts, identifier).apply(iid)
    return LINK_LOCAL_PREFIX + iid


def _compress_unicast(address: bytes, link_iid: bytes, contexts: Mapping[int, Context]) -> Form:
    iid = address[8:]
    best: Form
    if not address.startswith(LINK_LOCAL_PREFIX):
        best = _FULL, 0, address
    elif iid == link_iid:
        return _ELIDED, 0, b""
    elif iid.startswith(SHORT_IID_PREFIX):
        best = _IID_16, 0, iid[6:]
    else:
        best = _IID_64, 0, iid

    for identifier, context in contexts.items():
        if not context.compress or context.apply(iid) != address:
            continue
        if context.apply(link_iid) == address:
            mode, inline = _ELIDED, b""
        elif context.apply(SHORT_IID_PREFIX + iid[6:]) == address:
            mode, inline = _IID_16, iid[6:]
        else:
            mode, inline = _IID_64, iid
        # Any context but 0 costs an octet. Modes differ by two or more, so it only breaks ties.
        if (len(inline), identifier) < (len(best[2]), best[1]):
            best = _STATEFUL | mode, identifier, inline
    return best


def _compress_multicast(address: bytes, contexts: Mapping[int, Context]) -> Form:
    if address.startswith(_LINK_SCOPE_GROUP):
        return _MULTICAST | _GROUP_8, 0, address[15:]
    if not any(address[2:13]):
        return _MULTICAST | _GROUP_32, 0, address[1:2] + address[13:]
    if not any(address[2:11]):
        return _MULTICAST | _GROUP_48, 0, address[1:2] + address[11:]
    for identifier in sorted(contexts):
        context = contexts[identifier]
        # Decompressors disagree about longer prefixes, which RFC 3306 rules out anyway.
        usable = context.compress and context.prefix.prefixlen <= 64
        if usable and _embedded_prefix(context) == address[3:12]:
            return _MULTICAST | _STATEFUL, identifier, address[1:3] + address[12:]
    return _MULTICAST | _FULL, 0, address


def _expand_multicast(
    reader: Reader, mode: int, identifier: int, contexts: Mapping[int, Context]
) -> bytes:
    size = mode & 3
    if mode & _STATEFUL:
        if size != _FULL:
            raise Dropped("iphc_reserved_mode")
        prefix = _embedded_prefix(_context(contexts, identifier))
        return b"\xff" + reader.take(2) + prefix + reader.take(4)
    if size == _GROUP_8:
        return _LINK_SCOPE_GROUP + reader.take(1)
    if size == _GROUP_32:
        return b"\xff" + reader.take(1) + bytes(11) + reader.take(3)
    if size == _GROUP_48:
        return b"\xff" + reader.take(1) + bytes(9) + reader.take(5)
    return reader.take(16)


def _embedded_prefix(context: Context) -> bytes:
    """The prefix length and prefix of a unicast-prefix-based group (RFC 3306 section 4)."""
    return bytes([min(context.prefix.prefixlen, 64)]) + context.prefix.network_address.packed[:8]


def _context(contexts: Mapping[int, Context], identifier: int) -> Context:
    try:
        return contexts[identifier]
    except KeyError:
        raise Dropped("iphc_unknown_context") from None
