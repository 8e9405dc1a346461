"""What the readers and the writer of capture files have in common."""

from enum import IntEnum
from typing import NamedTuple

from aiolobac.base.errors import LobacError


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
    IPV4 = 228
    IPV6 = 229
    IEEE802_15_4_NO_FCS = 230
    LINUX_SLL2 = 276


class Interface(NamedTuple):
    link_type: int
    name: str = ""
    speed: int | None = None
    """In bit/s."""


DECOMPRESSED = Interface(LinkType.IPV6, "ipv6-decompressed")
"""The second interface of our own captures. It repeats what the first one carries."""


class Record(NamedTuple):
    """One packet of a capture file."""

    interface: Interface
    time: float | None
    octets: bytes
