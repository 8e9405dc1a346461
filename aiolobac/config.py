"""The one model of a node's settings, for keywords, TOML files and the command line alike."""

from collections.abc import Mapping
from difflib import get_close_matches
from ipaddress import IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from aiolobac.errors import SettingsError
from aiolobac.link.transport import LinkKind, Rs485Mode
from aiolobac.mstp.frames import MAX_MASTER
from aiolobac.mstp.timing import BAUD_RATES, T_USAGE_TIMEOUT

LINK_NAMES: Mapping[LinkKind, str] = {"mstp": "MS/TP", "ieee802154": "IEEE 802.15.4"}
LINK_SETTINGS: Mapping[LinkKind, frozenset[str]] = {
    "mstp": frozenset(
        {"mac", "baud", "max_master", "max_info_frames", "usage_timeout", "rs485", "isolation"}
        | {"reconnect", "detection_timeout", "draft", "mtu", "capture"}
    ),
    "ieee802154": frozenset({"pan_id", "short_address", "eui64", "next_hops", "compression"}),
}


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


Integer = Annotated[int, BeforeValidator(_integer)]
WpanAddress = Annotated[bytes, BeforeValidator(_wpan_address)]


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
    isolation: Literal["process", "inline"] | None = Field(
        None, description="Where the MAC runs; by default in its own process, for a real port."
    )
    reconnect: bool = Field(True, description="Reopen a port that is lost.")
    detection_timeout: float = Field(
        120, gt=0, description="Seconds that finding the baud rate or an address may take."
    )
    draft: bool = Field(False, description="Speak draft-ietf-6man-6lobac-01 (frame type 10).")
    capture: Path | None = Field(None, description="Write all traffic to this pcapng file.")

    # IEEE 802.15.4
    pan_id: Integer = Field(0x0023, ge=0, le=0xFFFE, description="The PAN identifier.")
    short_address: Integer | None = Field(None, ge=0, le=0xFFFD, description="Our 16-bit address.")
    eui64: WpanAddress | None = Field(
        None, min_length=8, description="Our extended address; by default a random one."
    )
    next_hops: dict[WpanAddress, WpanAddress] | None = Field(
        None, max_length=1024, description="Turn on mesh forwarding: final address to next hop."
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
    contexts: dict[Annotated[Integer, Field(ge=0, le=15)], IPv6Network] = Field(
        default_factory=dict, description="Static compression contexts: identifier to prefix."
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

    @model_validator(mode="after")
    def _check_mac_is_polled(self) -> Self:
        if isinstance(self.mac, int) and self.mac > self.max_master:
            raise ValueError(f"mac={self.mac} is above max_master={self.max_master}")
        return self

    @classmethod
    def _explain(cls, error: Any) -> str:
        name = ".".join(str(part) for part in error["loc"] if part != "[key]")
        if error["type"] == "extra_forbidden":
            nearest = get_close_matches(str(error["loc"][-1]), cls.model_fields, n=1)
            return f"unknown setting {name!r}" + "".join(f" (did you mean {n!r}?)" for n in nearest)
        reason: str = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        return f"{name}={error['input']!r}: {reason}" if name else reason
