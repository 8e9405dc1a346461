"""What header compression and IPv6 both need: protocol numbers and the checksum."""

from enum import IntEnum

IPV6_HEADER_SIZE = 40
UDP_HEADER_SIZE = 8
MIN_MTU = 1280  # RFC 8200 section 5


class NextHeader(IntEnum):
    HOP_BY_HOP = 0
    UDP = 17
    IPV6 = 41
    ROUTING = 43
    FRAGMENT = 44
    ICMPV6 = 58
    NONE = 59
    DESTINATION_OPTIONS = 60
    MOBILITY = 135


def checksum(source: bytes, destination: bytes, next_header: int, message: bytes) -> int:
    """The upper-layer checksum of RFC 8200 section 8.1.

    Over a message whose checksum field is zero, this is the value to put there. Over a
    whole and correct message it is zero.
    """
    # 2**16 is 1 modulo 0xFFFF, so a number is congruent to the sum of its 16-bit words.
    words = int.from_bytes(source + destination + message) << 8 * (len(message) % 2)
    return -(words + len(message) + next_header) % 0xFFFF
