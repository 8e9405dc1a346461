"""Neighbour discovery options (RFC 4861 section 4.6, RFC 6775 section 4, RFC 7400, RFC 8505).

An option's body is what follows its type and length octets. Lifetimes are in seconds here,
whatever their unit on the wire.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv6Network
from typing import ClassVar, Self, TypeAlias, get_args

from aiolobac.base.drops import Dropped

INFINITE_LIFETIME = 0xFFFFFFFF
_MINUTE = 60


class RegistrationStatus(IntEnum):
    """RFC 6775 table 1, and from `MOVED` on RFC 8505 table 1."""

    SUCCESS = 0
    DUPLICATE_ADDRESS = 1
    NEIGHBOR_CACHE_FULL = 2
    MOVED = 3
    REMOVED = 4
    VALIDATION_REQUESTED = 5
    DUPLICATE_SOURCE_ADDRESS = 6
    INVALID_SOURCE_ADDRESS = 7
    TOPOLOGICALLY_INCORRECT = 8
    REGISTRY_SATURATED = 9
    VALIDATION_FAILED = 10


@dataclass(frozen=True, slots=True)
class _LinkAddress:
    body: bytes
    """Its layout depends on the link: see `LinkProfile.decode_option`."""

    @classmethod
    def parse(cls, body: bytes) -> Self:
        return cls(body)

    def encode(self) -> bytes:
        return self.body


class SourceLinkAddress(_LinkAddress):
    type: ClassVar[int] = 1


class TargetLinkAddress(_LinkAddress):
    type: ClassVar[int] = 2


@dataclass(frozen=True, slots=True)
class PrefixInformation:
    type: ClassVar[int] = 3
    _FORMAT: ClassVar[str] = "!BBII4x16s"

    prefix: IPv6Network
    valid_lifetime: int
    preferred_lifetime: int
    on_link: bool = False
    autonomous: bool = True

    @classmethod
    def parse(cls, body: bytes) -> Self:
        length, flags, valid, preferred, prefix = struct.unpack(cls._FORMAT, body)
        network = IPv6Network((prefix, length), strict=False)
        return cls(network, valid, preferred, bool(flags & 0x80), bool(flags & 0x40))

    def encode(self) -> bytes:
        return struct.pack(
            self._FORMAT,
            self.prefix.prefixlen,
            self.on_link << 7 | self.autonomous << 6,
            self.valid_lifetime,
            self.preferred_lifetime,
            self.prefix.network_address.packed,
        )


@dataclass(frozen=True, slots=True)
class Mtu:
    type: ClassVar[int] = 5
    _FORMAT: ClassVar[str] = "!2xI"

    mtu: int

    @classmethod
    def parse(cls, body: bytes) -> Self:
        return cls(*struct.unpack(cls._FORMAT, body))

    def encode(self) -> bytes:
        return struct.pack(self._FORMAT, self.mtu)


@dataclass(frozen=True, slots=True)
class AddressRegistration:
    """The ARO or, with a `transaction`, RFC 8505's extended form."""

    type: ClassVar[int] = 33
    _FORMAT: ClassVar[str] = "!BxBBH"

    owner: bytes
    """The EUI-64, or the extended form's verifier of up to 32 octets."""
    lifetime: int
    status: int = RegistrationStatus.SUCCESS
    transaction: int | None = None
    reachability: bool = False
    """The extended form's R flag."""

    @classmethod
    def parse(cls, body: bytes) -> Self:
        status, flags, transaction, minutes = struct.unpack_from(cls._FORMAT, body)
        owner, extended = body[6:], flags & 1
        if not 8 <= len(owner) <= (32 if extended else 8):
            raise ValueError("wrong length")
        if not extended:
            return cls(owner, minutes * _MINUTE, status)
        return cls(owner, minutes * _MINUTE, status, transaction, bool(flags & 2))

    def encode(self) -> bytes:
        flags = self.reachability << 1 | (self.transaction is not None)
        fields = self.status, flags, self.transaction or 0, self.lifetime // _MINUTE
        return struct.pack(self._FORMAT, *fields) + self.owner


@dataclass(frozen=True, slots=True)
class ContextInformation:
    """The 6CO."""

    type: ClassVar[int] = 34
    _FORMAT: ClassVar[str] = "!BB2xH"

    identifier: int
    prefix: IPv6Network
    compress: bool
    lifetime: int

    @classmethod
    def parse(cls, body: bytes) -> Self:
        length, flags, minutes = struct.unpack_from(cls._FORMAT, body)
        prefix = body[6:]
        if len(prefix) not in (8, 16) or length > 8 * len(prefix):
            raise ValueError("wrong length")
        network = IPv6Network((prefix.ljust(16, b"\0"), length), strict=False)
        return cls(flags & 0x0F, network, bool(flags & 0x10), minutes * _MINUTE)

    def encode(self) -> bytes:
        length = self.prefix.prefixlen
        fields = length, self.compress << 4 | self.identifier, self.lifetime // _MINUTE
        prefix = self.prefix.network_address.packed
        return struct.pack(self._FORMAT, *fields) + prefix[: 16 if length > 64 else 8]


@dataclass(frozen=True, slots=True)
class BorderRouter:
    """The ABRO."""

    type: ClassVar[int] = 35
    _FORMAT: ClassVar[str] = "!HHH16s"

    address: bytes
    version: int
    lifetime: int

    @classmethod
    def parse(cls, body: bytes) -> Self:
        low, high, minutes, address = struct.unpack(cls._FORMAT, body)
        return cls(address, high << 16 | low, minutes * _MINUTE)

    def encode(self) -> bytes:
        high, low = divmod(self.version, 1 << 16)
        return struct.pack(self._FORMAT, low, high, self.lifetime // _MINUTE, self.address)


@dataclass(frozen=True, slots=True)
class Capabilities:
    """The 6CIO."""

    type: ClassVar[int] = 36

    ghc: bool

    @classmethod
    def parse(cls, body: bytes) -> Self:
        return cls(bool(body[1] & 1))

    def encode(self) -> bytes:
        return bytes([0, self.ghc, 0, 0, 0, 0])


@dataclass(frozen=True, slots=True)
class OpaqueOption:
    """An option of a type that we do not use, or a `malformed` one of a type that we do."""

    type: int
    body: bytes
    malformed: bool = False

    def encode(self) -> bytes:
        return self.body


_Known: TypeAlias = (
    SourceLinkAddress
    | TargetLinkAddress
    | PrefixInformation
    | Mtu
    | AddressRegistration
    | ContextInformation
    | BorderRouter
    | Capabilities
)
Option: TypeAlias = _Known | OpaqueOption

_KNOWN: dict[int, type[_Known]] = {kind.type: kind for kind in get_args(_Known)}


def parse_options(data: bytes) -> tuple[Option, ...]:
    options: list[Option] = []
    at = 0
    while at < len(data):
        if at + 2 > len(data) or not at < (end := at + 8 * data[at + 1]) <= len(data):
            raise Dropped("nd_option_length")
        options.append(_parse_option(data[at], data[at + 2 : end]))
        at = end
    return tuple(options)


def _parse_option(kind: int, body: bytes) -> Option:
    if kind not in _KNOWN:
        return OpaqueOption(kind, body)
    try:
        return _KNOWN[kind].parse(body)
    except (struct.error, ValueError):
        return OpaqueOption(kind, body, malformed=True)


def encode_options(options: Iterable[Option]) -> bytes:
    encoded = b""
    for option in options:
        body = option.encode()
        encoded += bytes([option.type, (2 + len(body)) // 8]) + body
    return encoded
