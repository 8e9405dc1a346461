"""What the readers and the writer of capture files have in common."""

from collections.abc import Mapping
from enum import IntEnum
from ipaddress import IPv6Network
from typing import NamedTuple

from aiolobac.base.errors import LobacError
from aiolobac.lowpan.context import MAX_CONTEXTS, Context

SNAPPED = "capture_snap_length"
"""The drop reason for a frame that the capturing tool cut short. The wire is not at fault."""

_CONTEXTS = "6LoWPAN contexts:"


class CaptureError(LobacError, ValueError):
    """A file is cut short or malformed. The message says where."""


class LinkType(IntEnum):
    """Values from the registry of pcap link types."""

    NULL = 0
    ETHERNET = 1
    RAW_IP = 101
    LOOP = 108
    LINUX_SLL = 113
    BACNET_MS_TP = 165
    IEEE802_15_4_WITH_FCS = 195
    IEEE802_15_4_PHY = 215
    IPV4 = 228
    IPV6 = 229
    IEEE802_15_4_NO_FCS = 230
    WIRESHARK_UPPER_PDU = 252
    LINUX_SLL2 = 276
    IEEE802_15_4_TAP = 283


class PcapInterface(NamedTuple):
    link_type: int
    name: str = ""
    speed: int | None = None
    """In bit/s."""


DECOMPRESSED = PcapInterface(LinkType.IPV6, "ipv6-decompressed")
"""The second interface of our own captures. It repeats what the first one carries."""


class Record(NamedTuple):
    """One packet of a capture file."""

    interface: PcapInterface
    time: float | None
    octets: bytes
    missing: int = 0
    """How many more octets the packet had than were captured."""
    comment: str = ""


def encode_contexts(contexts: Mapping[int, Context]) -> str:
    """A packet's comment, which Wireshark shows and its tools carry over."""
    return " ".join([_CONTEXTS, *(f"{key}={contexts[key].prefix}" for key in sorted(contexts))])


def decode_contexts(comment: str) -> dict[int, IPv6Network] | None:
    """The inverse of `encode_contexts`, or None for any other comment."""
    if not comment.startswith(_CONTEXTS):
        return None
    pairs = (word.split("=") for word in comment.removeprefix(_CONTEXTS).split())
    try:
        contexts = {int(key): IPv6Network(prefix) for key, prefix in pairs}
    except ValueError:
        return None
    return contexts if all(0 <= key < MAX_CONTEXTS for key in contexts) else None
