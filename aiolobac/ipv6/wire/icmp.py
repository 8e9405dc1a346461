"""ICMPv6 (RFC 4443): the common header, echo, and errors."""

from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from typing import Self

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader, checksum
from aiolobac.ipv6.wire.packet import MAX_PAYLOAD

ICMP_HEADER_SIZE = 8
"""With the four octets that every type of message has after its checksum."""
MAX_ECHO_DATA = MAX_PAYLOAD - ICMP_HEADER_SIZE

_HEADER = Struct("!BBH")
_ECHO = Struct("!HH")


class IcmpType(IntEnum):
    DESTINATION_UNREACHABLE = 1
    PACKET_TOO_BIG = 2
    TIME_EXCEEDED = 3
    PARAMETER_PROBLEM = 4
    ECHO_REQUEST = 128
    ECHO_REPLY = 129
    ROUTER_SOLICITATION = 133
    ROUTER_ADVERTISEMENT = 134
    NEIGHBOR_SOLICITATION = 135
    NEIGHBOR_ADVERTISEMENT = 136
    REDIRECT = 137


class Unreachable(IntEnum):
    NO_ROUTE = 0
    PROHIBITED = 1
    BEYOND_SCOPE = 2
    ADDRESS = 3
    PORT = 4
    SOURCE_POLICY = 5
    REJECT_ROUTE = 6


class TimeExceeded(IntEnum):
    HOP_LIMIT = 0
    REASSEMBLY = 1


class ParameterProblem(IntEnum):
    HEADER_FIELD = 0
    NEXT_HEADER = 1
    OPTION = 2
    INCOMPLETE_CHAIN = 3


def is_error(icmp_type: int) -> bool:
    return icmp_type < 128


@dataclass(frozen=True, slots=True)
class IcmpMessage:
    type: int
    code: int
    body: bytes
    """What follows the checksum: four octets at least."""

    @classmethod
    def parse(cls, message: bytes, source: bytes, destination: bytes) -> Self:
        """Read a whole message, and verify its checksum."""
        parsed = cls.parse_start(message)
        if checksum(source, destination, NextHeader.ICMPV6, message):
            raise Dropped("icmp_checksum")
        return parsed

    @classmethod
    def parse_start(cls, message: bytes) -> Self:
        """Read what a first fragment or an ICMPv6 error holds of a message, verifying nothing."""
        if len(message) < ICMP_HEADER_SIZE:
            raise Dropped("icmp_truncated")
        return cls(message[0], message[1], message[_HEADER.size :])

    def encode(self, source: bytes, destination: bytes) -> bytes:
        blank = _HEADER.pack(self.type, self.code, 0) + self.body
        check = checksum(source, destination, NextHeader.ICMPV6, blank)
        return _HEADER.pack(self.type, self.code, check) + self.body


@dataclass(frozen=True, slots=True)
class Echo:
    identifier: int
    sequence: int
    data: bytes
    reply: bool = False

    @classmethod
    def parse(cls, message: IcmpMessage) -> Self:
        identifier, sequence = _ECHO.unpack_from(message.body)
        data = message.body[_ECHO.size :]
        return cls(identifier, sequence, data, message.type == IcmpType.ECHO_REPLY)

    def to_icmp(self) -> IcmpMessage:
        kind = IcmpType.ECHO_REPLY if self.reply else IcmpType.ECHO_REQUEST
        return IcmpMessage(kind, 0, _ECHO.pack(self.identifier, self.sequence) + self.data)


@dataclass(frozen=True, slots=True)
class ErrorMessage:
    type: int
    code: int
    parameter: int = 0
    """The MTU of a Packet Too Big, or the pointer of a Parameter Problem."""
    quoted: bytes = b""
    """The start of the packet that caused the error."""

    @classmethod
    def parse(cls, message: IcmpMessage) -> Self:
        return cls(message.type, message.code, int.from_bytes(message.body[:4]), message.body[4:])

    def to_icmp(self) -> IcmpMessage:
        return IcmpMessage(self.type, self.code, self.parameter.to_bytes(4) + self.quoted)
