"""Neighbour discovery messages (RFC 4861 section 4)."""

from dataclasses import dataclass
from struct import Struct
from typing import ClassVar, Self, TypeAlias, TypeVar, get_args

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.wire.icmp import IcmpMessage, IcmpType
from aiolobac.ipv6.wire.options import Option, encode_options, parse_options

ND_HOP_LIMIT = 255

_O = TypeVar("_O", bound=Option)


@dataclass(frozen=True, slots=True, kw_only=True)
class _Message:
    icmp_type: ClassVar[IcmpType]
    FIXED: ClassVar[Struct]
    """The fields between the checksum and the options."""

    options: tuple[Option, ...] = ()

    def find(self, kind: type[_O]) -> _O | None:
        """The first option of a kind."""
        return next(iter(self.find_all(kind)), None)

    def find_all(self, kind: type[_O]) -> list[_O]:
        return [option for option in self.options if isinstance(option, kind)]

    def _to_icmp(self, *fields: object) -> IcmpMessage:
        body = self.FIXED.pack(*fields) + encode_options(self.options)
        return IcmpMessage(self.icmp_type, 0, body)


@dataclass(frozen=True, slots=True)
class RouterSolicitation(_Message):
    icmp_type = IcmpType.ROUTER_SOLICITATION
    FIXED = Struct("!4x")

    @classmethod
    def parse(cls, body: bytes, options: tuple[Option, ...]) -> Self:
        return cls(options=options)

    def to_icmp(self) -> IcmpMessage:
        return self._to_icmp()


@dataclass(frozen=True, slots=True)
class RouterAdvertisement(_Message):
    icmp_type = IcmpType.ROUTER_ADVERTISEMENT
    FIXED = Struct("!BBHII")

    router_lifetime: int
    hop_limit: int = 0
    flags: int = 0
    reachable_ms: int = 0
    retransmit_ms: int = 0

    @classmethod
    def parse(cls, body: bytes, options: tuple[Option, ...]) -> Self:
        hop_limit, flags, lifetime, reachable, retransmit = cls.FIXED.unpack_from(body)
        return cls(lifetime, hop_limit, flags, reachable, retransmit, options=options)

    def to_icmp(self) -> IcmpMessage:
        return self._to_icmp(
            self.hop_limit, self.flags, self.router_lifetime, self.reachable_ms, self.retransmit_ms
        )


@dataclass(frozen=True, slots=True)
class NeighborSolicitation(_Message):
    icmp_type = IcmpType.NEIGHBOR_SOLICITATION
    FIXED = Struct("!4x16s")

    target: bytes

    @classmethod
    def parse(cls, body: bytes, options: tuple[Option, ...]) -> Self:
        return cls(*cls.FIXED.unpack_from(body), options=options)

    def to_icmp(self) -> IcmpMessage:
        return self._to_icmp(self.target)


@dataclass(frozen=True, slots=True)
class NeighborAdvertisement(_Message):
    icmp_type = IcmpType.NEIGHBOR_ADVERTISEMENT
    FIXED = Struct("!B3x16s")

    target: bytes
    router: bool = False
    solicited: bool = False
    override: bool = False

    @classmethod
    def parse(cls, body: bytes, options: tuple[Option, ...]) -> Self:
        flags, target = cls.FIXED.unpack_from(body)
        router, solicited, override = bool(flags & 0x80), bool(flags & 0x40), bool(flags & 0x20)
        return cls(target, router, solicited, override, options=options)

    def to_icmp(self) -> IcmpMessage:
        flags = self.router << 7 | self.solicited << 6 | self.override << 5
        return self._to_icmp(flags, self.target)


@dataclass(frozen=True, slots=True)
class Redirect(_Message):
    icmp_type = IcmpType.REDIRECT
    FIXED = Struct("!4x16s16s")

    target: bytes
    destination: bytes

    @classmethod
    def parse(cls, body: bytes, options: tuple[Option, ...]) -> Self:
        return cls(*cls.FIXED.unpack_from(body), options=options)

    def to_icmp(self) -> IcmpMessage:
        return self._to_icmp(self.target, self.destination)


NdMessage: TypeAlias = (
    RouterSolicitation
    | RouterAdvertisement
    | NeighborSolicitation
    | NeighborAdvertisement
    | Redirect
)

ND_MESSAGES: dict[int, type[NdMessage]] = {kind.icmp_type: kind for kind in get_args(NdMessage)}


def parse_nd(message: IcmpMessage) -> NdMessage:
    """Read a message whose type is in `ND_MESSAGES`."""
    kind = ND_MESSAGES[message.type]
    if message.code:
        raise Dropped("nd_code")
    if len(message.body) < kind.FIXED.size:
        raise Dropped("nd_truncated")
    return kind.parse(message.body, parse_options(message.body[kind.FIXED.size :]))
