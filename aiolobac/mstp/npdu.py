"""The headers of a BACnet message: the network layer's (Clause 6.2), and the APDU's (20.1).

A router needs no more of a message than these, and passes the other octets on unchanged.
"""

from enum import IntEnum
from typing import NamedTuple

from aiolobac.base.drops import Dropped

ALL_NETWORKS = 0xFFFF
MAX_HOPS = 255
MALFORMED = "bacnet_rejected"
"""The reason under which an unreadable message is counted."""

_VERSION = 1
_NETWORK_MESSAGE, _HAS_DESTINATION, _HAS_SOURCE, _EXPECTS_REPLY = 0x80, 0x20, 0x08, 0x04
_PRIORITY = 0x03
_FIRST_VENDOR_TYPE = 0x80
_SEGMENTED, _MORE_FOLLOWS, _FROM_SERVER = 0x08, 0x04, 0x01
_ANNOUNCEMENTS = b"\x10\x00", b"\x10\x01"  # I-Am, I-Have
_SEARCHES = b"\x10\x07", b"\x10\x08"  # Who-Has, Who-Is


class ApduType(IntEnum):
    CONFIRMED_REQUEST = 0
    UNCONFIRMED_REQUEST = 1
    SIMPLE_ACK = 2
    COMPLEX_ACK = 3
    SEGMENT_ACK = 4
    ERROR = 5
    REJECT = 6
    ABORT = 7


class ApduHeader(NamedTuple):
    """Of an APDU that is part of a confirmed request or of its answer."""

    type: ApduType
    invoke_id: int
    from_client: bool
    segment: int = 0
    more_follows: bool = False

    @property
    def ends_answer(self) -> bool:
        """True if the server sends nothing more for this copy of the request."""
        return not (self.from_client or self.more_follows or self.type is ApduType.SEGMENT_ACK)


class NetworkAddress(NamedTuple):
    network: int
    station: bytes = b""
    """Empty for every station of the network."""


class Npdu(NamedTuple):
    data: bytes
    """The APDU, or what follows the type of a network layer message."""
    message_type: int | None = None
    """Set for a network layer message."""
    destination: NetworkAddress | None = None
    source: NetworkAddress | None = None
    hop_count: int = MAX_HOPS
    expects_reply: bool = False
    priority: int = 0

    def encode(self) -> bytes:
        control, fields = self.priority | _EXPECTS_REPLY * self.expects_reply, bytearray()
        for flag, address in (_HAS_DESTINATION, self.destination), (_HAS_SOURCE, self.source):
            if address is not None:
                control |= flag
                fields += address.network.to_bytes(2) + len(address.station).to_bytes()
                fields += address.station
        if self.destination is not None:
            fields.append(self.hop_count)
        if self.message_type is not None:
            control |= _NETWORK_MESSAGE
            fields.append(self.message_type)
        return bytes([_VERSION, control]) + fields + self.data

    @property
    def is_global(self) -> bool:
        return self.destination is not None and self.destination.network == ALL_NETWORKS

    def is_broadcast(self, in_link_broadcast: bool) -> bool:
        """A link's broadcast may carry a message for one station of another network (6.5.3)."""
        return in_link_broadcast if self.destination is None else not self.destination.station

    @property
    def is_confirmed_request(self) -> bool:
        return self.message_type is None and self.data[0] >> 4 == ApduType.CONFIRMED_REQUEST

    @property
    def may_be_broadcast(self) -> bool:
        """Of all APDUs, only an unconfirmed request may (Clause 6.3)."""
        return self.message_type is not None or self.data[0] >> 4 == ApduType.UNCONFIRMED_REQUEST

    @property
    def is_search(self) -> bool:
        """Who-Is or Who-Has."""
        return self.message_type is None and self.data.startswith(_SEARCHES)

    @property
    def is_announcement(self) -> bool:
        """I-Am or I-Have."""
        return self.message_type is None and self.data.startswith(_ANNOUNCEMENTS)

    @property
    def apdu_header(self) -> ApduHeader | None:
        """None if the message has no invoke ID, or is too short to hold one."""
        return decode_apdu_header(self.data) if self.message_type is None else None


def decode_npdu(octets: bytes) -> Npdu:
    """Raises `Dropped` if the network layer's header is malformed, or no APDU follows it."""
    if len(octets) < 3 or octets[0] != _VERSION:
        raise Dropped(MALFORMED)
    control, rest = octets[1], octets[2:]
    destination = source = message_type = None
    hop_count = MAX_HOPS
    if control & _HAS_DESTINATION:
        destination, rest = _take_address(rest)
        if destination.network == ALL_NETWORKS:
            destination = NetworkAddress(ALL_NETWORKS)
    if control & _HAS_SOURCE:
        source, rest = _take_address(rest)
        if source.network == ALL_NETWORKS or not source.station:
            raise Dropped(MALFORMED)
    if destination is not None and rest:
        hop_count, rest = rest[0], rest[1:]
    if not rest:
        raise Dropped(MALFORMED)
    if control & _NETWORK_MESSAGE:
        message_type, rest = rest[0], rest[1:]
        if message_type >= _FIRST_VENDOR_TYPE and len(rest) < 2:  # the vendor's number
            raise Dropped(MALFORMED)
    expects_reply, priority = bool(control & _EXPECTS_REPLY), control & _PRIORITY
    return Npdu(rest, message_type, destination, source, hop_count, expects_reply, priority)


def decode_apdu_header(apdu: bytes) -> ApduHeader | None:
    if len(apdu) < 2 or apdu[0] >> 4 > ApduType.ABORT:
        return None
    kind, flags = ApduType(apdu[0] >> 4), apdu[0]
    if kind is ApduType.UNCONFIRMED_REQUEST:
        return None
    if kind in (ApduType.SEGMENT_ACK, ApduType.ABORT):
        return ApduHeader(kind, apdu[1], from_client=not flags & _FROM_SERVER)
    is_request = kind is ApduType.CONFIRMED_REQUEST
    is_segment = bool(flags & _SEGMENTED) and (is_request or kind is ApduType.COMPLEX_ACK)
    at = 2 if is_request else 1
    if len(apdu) <= at + is_segment:
        return None
    if not is_segment:
        return ApduHeader(kind, apdu[at], is_request)
    return ApduHeader(kind, apdu[at], is_request, apdu[at + 1], bool(flags & _MORE_FOLLOWS))


def _take_address(octets: bytes) -> tuple[NetworkAddress, bytes]:
    if len(octets) < 3 or len(octets) < (end := 3 + octets[2]):
        raise Dropped(MALFORMED)
    return NetworkAddress(int.from_bytes(octets[:2]), octets[3:end]), octets[end:]
