"""The LoBAC adaptation layer: IPv6 packets in MS/TP data (RFC 8163 sections 5 and 10)."""

from collections.abc import Mapping

from aiolobac.base.drops import Dropped
from aiolobac.lowpan import iphc
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.dispatch import Dispatch
from aiolobac.lowpan.head import uncompressed
from aiolobac.lowpan.header import is_iphc
from aiolobac.lowpan.link import SHORT_IID_PREFIX

MAX_PACKET_SIZE = 1500

_IIDS = tuple(SHORT_IID_PREFIX + mac.to_bytes(2) for mac in range(256))


def encode_msdu(
    packet: bytes,
    source_mac: int,
    destination_mac: int,
    contexts: Mapping[int, Context],
    *,
    ghc: bool = False,
) -> bytes:
    """The data of the frame that carries `packet`. It is never longer than the packet."""
    return iphc.compress(packet, _IIDS[source_mac], _IIDS[destination_mac], contexts, ghc=ghc)


def decode_msdu(
    msdu: bytes,
    source_mac: int,
    destination_mac: int,
    contexts: Mapping[int, Context],
    *,
    draft: bool = False,
) -> bytes:
    """The packet in a frame's data, or raise `Dropped`.

    `draft` also admits the uncompressed dispatch of draft-ietf-6man-6lobac-01. An elided UDP
    checksum is restored: the frame's CRC-32K is the check that RFC 6282 section 4.3.2 asks for.
    """
    if not msdu:
        raise Dropped("lobac_empty")
    if is_iphc(msdu[0]):
        source_iid, destination_iid = _IIDS[source_mac], _IIDS[destination_mac]
        return iphc.decompress(msdu, source_iid, destination_iid, contexts, limit=MAX_PACKET_SIZE)
    if draft and msdu[0] == Dispatch.IPV6:
        return uncompressed(msdu[1:], MAX_PACKET_SIZE).complete()
    raise Dropped("lobac_unknown_dispatch")
