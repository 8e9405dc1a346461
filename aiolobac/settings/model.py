"""The one model of a node's settings, for keywords, TOML files and the command line alike."""

from collections.abc import Mapping
from difflib import get_close_matches
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretBytes,
    ValidationError,
    field_validator,
    model_validator,
)

from aiolobac.base.errors import SettingsError
from aiolobac.base.ports import LinkKind, Rs485Mode
from aiolobac.ipv6.addressing import is_routable
from aiolobac.mstp.frames import MAX_MASTER
from aiolobac.mstp.timing import BAUD_RATES, T_USAGE_TIMEOUT
from aiolobac.settings import spelling

LINK_NAMES: Mapping[LinkKind, str] = {"mstp": "MS/TP", "ieee802154": "IEEE 802.15.4"}
LINK_SETTINGS: Mapping[LinkKind, frozenset[str]] = {
    "mstp": frozenset(
        {"mac", "baud", "max_master", "max_info_frames", "usage_timeout", "rs485", "isolation"}
        | {"reconnect", "detection_timeout", "draft", "mtu", "capture"}
        | {"keep_rts", "capture_size", "capture_files"}
    ),
    "ieee802154": frozenset(
        {"pan_id", "short_address", "eui64", "next_hops", "mesh_hops", "compression"}
        | {"frame_retries"}
    ),
}

MAX_STATIC_ADDRESSES = 8
MIN_SECRET_SIZE = 16  # RFC 7217 section 5


def _integer(value: object) -> object:
    """Read text as decimal or as `0x` hexadecimal, and refuse True for 1."""
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if isinstance(value, str):
        text = value.strip().lower()
        try:
            return int(text, 16 if text.startswith("0x") else 10)
        except ValueError:
            return text
    return value


def _size(value: object) -> object:
    return spelling.octets(value) if isinstance(value, str) else _integer(value)


def _control(value: object) -> object:
    if not isinstance(value, str):
        return value
    words = dict.fromkeys(("true", "yes", "on", "1"), True)
    words |= dict.fromkeys(("false", "no", "off", "0"), False)
    return words.get(value.lower(), Path(value))


def _wpan_address(value: object) -> object:
    """Read a number as a short address, and text such as `02:00:...` as an extended one."""
    if isinstance(value, str) and (len(value) == 16 or ":" in value or "-" in value):
        value = bytes.fromhex(value.replace(":", "").replace("-", ""))
    value = _integer(value)
    if isinstance(value, int) and 0 <= value <= 0xFFFD:
        return value.to_bytes(2)
    if isinstance(value, bytes) and len(value) in (2, 8):
        return value
    raise ValueError("must be a short address up to 0xfffd, or eight octets in hexadecimal")


def _text_or_object(value: object) -> object:
    """`ipaddress` would read a number as an address, which nobody means by one."""
    if isinstance(value, int | bytes):
        raise ValueError("must be written as text")
    return value.strip() if isinstance(value, str) else value


def _network(value: object) -> IPv6Network:
    text = str(_text_or_object(value))
    try:
        network = IPv6Network(text, strict=False)
    except ValueError:
        raise ValueError("must be an IPv6 prefix, such as fd00:b::/64") from None
    if network.network_address != IPv6Address(text.partition("/")[0]):
        raise ValueError(f"has bits set beyond its length; the prefix is {network}")
    return network


def _subnet(network: IPv6Network) -> IPv6Network:
    if network.prefixlen != 64:
        raise ValueError("must be a /64, such as fd00:b::/64")
    if not is_routable(network.network_address.packed):
        raise ValueError("must be a global or unique local prefix")
    return network


def _static_address(value: object) -> IPv6Address:
    try:
        address = IPv6Address(str(_text_or_object(value)).removesuffix("/64"))
    except ValueError:
        raise ValueError("must be an IPv6 address, such as fd00:b::5") from None
    if not is_routable(address.packed) or address.ipv4_mapped or not any(address.packed[8:]):
        raise ValueError("must be the global or unique local address of one node")
    return IPv6Address(address.packed)


def _several(value: object) -> object:
    """Read one value as a list of one, and text as a list with commas or spaces."""
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [value] if isinstance(value, IPv6Address) else value


def _secret(value: object) -> object:
    if isinstance(value, str):
        try:
            value = bytes.fromhex(value)
        except ValueError:
            raise ValueError("must be in hexadecimal") from None
    if isinstance(value, bytes) and len(value) < MIN_SECRET_SIZE:
        raise ValueError(f"must be at least {MIN_SECRET_SIZE} octets long")
    return value


def _router(value: object) -> object:
    if isinstance(value, str | IPv6Network):
        return {"prefix": value}
    if value is None or isinstance(value, Mapping | RouterSettings):
        return value
    raise ValueError("must be a prefix, such as fd00:b::/64, or a table with a prefix in it")


Integer = Annotated[int, BeforeValidator(_integer)]
WpanAddress = Annotated[bytes, BeforeValidator(_wpan_address)]
Network = Annotated[IPv6Network, BeforeValidator(_network)]
StaticAddress = Annotated[IPv6Address, BeforeValidator(_static_address)]


class RouterSettings(BaseModel):
    """What `router=` takes when a prefix alone is not enough."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    prefix: Annotated[Network, AfterValidator(_subnet)] = Field(description="The link's /64.")
    max_registrations: Integer = Field(
        1024, ge=1, le=16384, description="Addresses that hosts may register."
    )
    redirects: bool = Field(True, description="Tell hosts of the link to talk directly.")


class Settings(BaseModel):
    """The keywords of `open_lobac`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # MS/TP
    mac: int | Literal["auto"] | None = Field(
        None, description="Our MS/TP address: 0 to 127, or auto."
    )
    baud: int | Literal["auto"] = Field(115200, description="The trunk's bit rate, or auto.")
    max_master: Integer = Field(
        MAX_MASTER, ge=1, le=MAX_MASTER, description="The highest address that we poll."
    )
    max_info_frames: Integer = Field(
        1, ge=1, le=255, description="Data frames that we may send with one token."
    )
    usage_timeout: float = Field(
        T_USAGE_TIMEOUT, ge=0.02, le=0.1, description="Seconds to wait for a token to be used."
    )
    mtu: Integer = Field(1500, ge=1280, le=1500, description="The largest IPv6 packet sent whole.")
    rs485: Rs485Mode | None = Field(
        None, description="Turn on the kernel's RS-485 mode, with RTS at this level to send."
    )
    keep_rts: bool = Field(False, description="Leave RTS high, for a converter that it powers.")
    isolation: Literal["process", "inline"] | None = Field(
        None, description="Where the MAC runs; by default in its own process, for a real port."
    )
    reconnect: bool = Field(True, description="Reopen a port that is lost.")
    detection_timeout: float = Field(
        120, gt=0, description="Seconds that finding the baud rate or an address may take."
    )
    draft: bool = Field(False, description="Speak draft-ietf-6man-6lobac-01 (frame type 10).")
    capture: Path | None = Field(None, description="Write all traffic to this pcapng file.")
    capture_size: Annotated[int, BeforeValidator(_size)] = Field(
        100_000_000, ge=1000, description="The octets in one capture file."
    )
    capture_files: Integer = Field(10, ge=1, le=10_000, description="The capture files kept.")

    # IEEE 802.15.4
    pan_id: Integer = Field(0x0023, ge=0, le=0xFFFE, description="The PAN identifier.")
    short_address: Integer | None = Field(None, ge=0, le=0x7FFF, description="Our 16-bit address.")
    eui64: WpanAddress | None = Field(
        None, min_length=8, description="Our extended address; by default a random one."
    )
    next_hops: dict[WpanAddress, WpanAddress] | None = Field(
        None, max_length=1024, description="Turn on mesh forwarding: final address to next hop."
    )
    mesh_hops: Integer = Field(
        14, ge=1, le=255, description="Hops that our frames may take in a mesh."
    )
    frame_retries: Integer = Field(
        0, ge=0, le=7, description="Ask for acknowledgements, and resend a frame this many times."
    )
    compression: Literal["iphc", "hc1", "none"] = Field(
        "iphc", description="The header compression that we send."
    )

    # Every link
    send_queue: Integer = Field(
        32, ge=1, le=1024, description="Packets queued for the link before senders wait."
    )
    receive_queue: Integer = Field(
        1024, ge=1, le=65536, description="Unread datagrams that each socket holds."
    )
    linger: float = Field(3, ge=0, description="Seconds that closing waits for queued packets.")
    contexts: dict[Annotated[Integer, Field(ge=0, le=15)], Network] = Field(
        default_factory=dict, description="Static compression contexts: identifier to prefix."
    )
    ghc: bool = Field(
        False, description="Send generic header compression to neighbours that announce it."
    )
    control: Annotated[bool | Path, BeforeValidator(_control)] = Field(
        True, description="Listen on a control socket, or where to."
    )

    # IPv6
    router: Annotated[RouterSettings | None, BeforeValidator(_router)] = Field(
        None, description="Be the link's router, for this /64."
    )
    router_discovery: bool = Field(True, description="Look for routers, and heed them.")
    autoconf: bool = Field(True, description="Form addresses from advertised prefixes.")
    iid: Literal["stable", "mac"] = Field(
        "stable", description="What such an address ends in: an opaque value, or the link address."
    )
    temporary_addresses: bool = Field(
        False, description="Also form addresses that change daily, and send from those."
    )
    addresses: Annotated[tuple[StaticAddress, ...], BeforeValidator(_several)] = Field(
        (), description="Static IPv6 addresses."
    )
    secret: Annotated[SecretBytes, BeforeValidator(_secret)] | None = Field(
        None, description="The key behind stable addresses, in hexadecimal, in place of a file."
    )
    secret_file: Path | None = Field(
        None, description="Where that key is kept; by default in the user's state directory."
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, or raise a `SettingsError` that names each wrong one."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise SettingsError("; ".join(map(cls._explain, error.errors()))) from None

    def check_link(self, link: LinkKind) -> None:
        """Refuse settings that belong to another link, and insist on those that this one needs."""
        for other, names in LINK_SETTINGS.items():
            if other != link and (foreign := sorted(names & self.model_fields_set)):
                raise SettingsError(
                    f"{', '.join(foreign)}: for {LINK_NAMES[other]} only, "
                    f"and this port carries {LINK_NAMES[link]}"
                )
        if link == "mstp" and self.mac is None:
            raise SettingsError("mac: an MS/TP address is needed, 0 to 127 or 'auto'")

    @field_validator("mac", mode="before")
    @classmethod
    def _check_mac(cls, value: object) -> object:
        value = _integer(value)
        if value not in (None, "auto", *range(MAX_MASTER + 1)):
            raise ValueError(f"a master's address is 0 to {MAX_MASTER}, or 'auto'")
        return value

    @field_validator("baud", mode="before")
    @classmethod
    def _check_baud(cls, value: object) -> object:
        value = _integer(value)
        if value not in ("auto", *BAUD_RATES):
            raise ValueError(f"MS/TP runs at {', '.join(map(str, BAUD_RATES))}, or use 'auto'")
        return value

    @field_validator("addresses")
    @classmethod
    def _check_addresses(cls, addresses: tuple[IPv6Address, ...]) -> tuple[IPv6Address, ...]:
        addresses = tuple(dict.fromkeys(addresses))
        if len(addresses) > MAX_STATIC_ADDRESSES:
            raise ValueError(f"at most {MAX_STATIC_ADDRESSES} are allowed")
        return addresses

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.secret is not None and self.secret_file is not None:
            raise ValueError("secret, secret_file: give one or the other")
        if self.router and (self.temporary_addresses or not self.autoconf):
            name = "temporary_addresses" if self.temporary_addresses else "autoconf"
            raise ValueError(f"{name}: for hosts only, and this node is a router")
        if self.temporary_addresses and not (self.autoconf and self.router_discovery):
            raise ValueError("temporary_addresses: needs autoconf and router_discovery")
        return self

    @model_validator(mode="after")
    def _check_mac_is_polled(self) -> Self:
        if isinstance(self.mac, int) and self.mac > self.max_master:
            raise ValueError(f"mac={self.mac} is above max_master={self.max_master}")
        return self

    @classmethod
    def _explain(cls, error: Any) -> str:
        name = ".".join(str(part) for part in error["loc"] if part != "[key]")
        if error["type"] == "extra_forbidden":
            model = RouterSettings if len(error["loc"]) > 1 else cls
            nearest = get_close_matches(str(error["loc"][-1]), model.model_fields, n=1)
            nearest = [name.removesuffix(str(error["loc"][-1])) + known for known in nearest]
            return f"unknown setting {name!r}" + "".join(f" (did you mean {n!r}?)" for n in nearest)
        reason: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if error["type"] == "missing":
            return f"{name}: must be given"
        if name == "secret":
            return f"{name}: {reason}"
        return f"{name}={error['input']!r}: {reason}" if name else reason
