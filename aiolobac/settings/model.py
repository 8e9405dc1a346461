"""Every setting's default and checks, for keywords, TOML files and the command line alike."""

from collections.abc import Mapping
from ipaddress import IPv6Address, IPv6Network
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from aiolobac.base.errors import SettingsError
from aiolobac.base.ports import LinkKind, Rs485Mode
from aiolobac.mstp.frames import MAX_MASTER
from aiolobac.mstp.timing import BAUD_RATES, T_USAGE_TIMEOUT
from aiolobac.settings import spelling
from aiolobac.settings.keywords import SETTING_INFO
from aiolobac.settings.table import Table
from aiolobac.settings.values import (
    ANY_CASE,
    SEVERAL,
    File,
    Integer,
    Network,
    RouterSettings,
    Seconds,
    Secret,
    Size,
    StaticAddress,
    Switch,
    SwitchOrFile,
    WpanAddress,
    number_or_word,
    pairs,
)

__all__ = ["RouterSettings", "Settings"]

LINK_NAMES: Mapping[LinkKind, str] = {"mstp": "MS/TP", "ieee802154": "IEEE 802.15.4"}
MAX_STATIC_ADDRESSES = 8

ContextId = Annotated[Integer, Field(ge=0, le=15)]


class Settings(Table):
    """The keywords of `open_lobac`."""

    # Built at first use, by when the fields have their descriptions.
    model_config = ConfigDict(defer_build=True)

    mac: int | Literal["auto"] | None = None
    baud: int | Literal["auto"] = 115200
    max_master: Integer = Field(MAX_MASTER, ge=1, le=MAX_MASTER)
    max_info_frames: Integer = Field(1, ge=1, le=255)
    usage_timeout: Seconds = Field(T_USAGE_TIMEOUT, ge=0.02, le=0.1)
    mtu: Integer = Field(1500, ge=1280, le=1500)
    rs485: Annotated[Rs485Mode | None, ANY_CASE] = None
    keep_rts: Switch = False
    isolation: Annotated[Literal["process", "inline"] | None, ANY_CASE] = None
    reconnect: Switch = True
    detection_timeout: Seconds = Field(120, gt=0)
    draft: Switch = False
    capture: File | None = None
    capture_size: Size = Field(100_000_000, ge=1000)
    capture_files: Integer = Field(10, ge=1, le=10_000)

    pan_id: Integer = Field(0x0023, ge=0, le=0xFFFE)
    short_address: Integer | None = Field(None, ge=0, le=0x7FFF)
    eui64: WpanAddress | None = Field(None, min_length=8)
    next_hops: Annotated[dict[WpanAddress, WpanAddress], pairs("FINAL=NEXT")] | None = Field(
        None, max_length=1024
    )
    mesh_hops: Integer = Field(14, ge=1, le=255)
    frame_retries: Integer = Field(0, ge=0, le=7)
    compression: Annotated[Literal["iphc", "hc1", "none"], ANY_CASE] = "iphc"

    send_queue: Integer = Field(32, ge=1, le=1024)
    receive_queue: Integer = Field(1024, ge=1, le=65536)
    short_visit: Switch = False
    linger: Seconds = Field(3, ge=0)
    contexts: Annotated[dict[ContextId, Network], pairs("ID=PREFIX")] = Field(default_factory=dict)
    ghc: Switch = False
    control: SwitchOrFile = True
    share: Annotated[Switch | str, Field(union_mode="left_to_right")] = True

    router: RouterSettings | None = None
    router_discovery: Switch = True
    autoconf: Switch = True
    iid: Annotated[Literal["stable", "mac"], ANY_CASE] = "stable"
    temporary_addresses: Switch = False
    addresses: Annotated[tuple[StaticAddress, ...], SEVERAL] = ()
    secret: Secret | None = None
    secret_file: File | None = None

    def check_link(self, link: LinkKind) -> None:
        """Refuse settings that belong to another link, and insist on those that this one needs."""
        for other in LINK_NAMES.keys() - {link}:
            if foreign := sorted(n for n in self.model_fields_set if SETTING_INFO[n].link == other):
                raise SettingsError(
                    f"{', '.join(foreign)}: for {LINK_NAMES[other]} only, "
                    f"and this port carries {LINK_NAMES[link]}"
                )
        if link == "mstp" and self.mac is None:
            raise SettingsError("mac: an MS/TP address is needed, 0 to 127 or 'auto'")

    @field_validator("mac", mode="before")
    @classmethod
    def _check_mac(cls, value: object) -> object:
        value = number_or_word(value, spelling.integer)
        if value not in (None, "auto", *range(MAX_MASTER + 1)):
            raise ValueError(f"a master's address is 0 to {MAX_MASTER}, or 'auto'")
        return value

    @field_validator("baud", mode="before")
    @classmethod
    def _check_baud(cls, value: object) -> object:
        value = number_or_word(value, spelling.rate)
        if value not in ("auto", *BAUD_RATES):
            raise ValueError(f"MS/TP runs at {', '.join(map(str, BAUD_RATES))}, or use 'auto'")
        return value

    @field_validator("router", mode="before")
    @classmethod
    def _check_router(cls, value: object) -> object:
        if isinstance(value, str | IPv6Network):
            return {"prefix": value}
        if value is None or isinstance(value, Mapping | RouterSettings):
            return value
        raise ValueError("must be a prefix, such as fd00:b::/64, or a table with a prefix in it")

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
        if isinstance(self.share, str) and isinstance(self.control, bool):
            raise ValueError(
                "share: a group needs control=PATH, in a directory that its members can enter, "
                "such as /run/aiolobac"
            )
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


for _name, _field in Settings.model_fields.items():
    _field.description = SETTING_INFO[_name].help
