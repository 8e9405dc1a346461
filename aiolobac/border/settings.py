"""What a border router is told: keywords, flags and the TOML file's `[border]` table alike."""

import re
from collections.abc import Iterable
from ipaddress import IPv6Address
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from aiolobac.ipv6.addressing import LINK_SCOPE, scope
from aiolobac.settings.table import Table

ALL_COAP_NODES = IPv6Address("ff05::fd")
DEFAULT_NAME = "lobac"
MAX_GROUPS = 16
MAX_NAME = 40
"""A DNS label holds 63 octets, and a station's number and a conflict's count must fit too."""
SITE_SCOPE = 5


def check_name(name: str) -> str:
    """The name as it is published. Case means nothing in DNS, so it must not move the prefix."""
    name = name.strip().lower()
    if len(name) > MAX_NAME or not re.fullmatch(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?", name):
        raise ValueError(f"a name is 1 to {MAX_NAME} letters and digits, with '-' between them")
    return name


def _new_device(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,14}", name := name.strip(), re.ASCII):
        raise ValueError("a name is 1 to 15 letters, digits, '.', '-' or '_'")
    return name


def _interface(name: str) -> str:
    if not re.fullmatch(r"[^\s/:]{1,127}", name := name.strip()) or not name.isprintable():
        raise ValueError("must name a network interface, such as eth0")
    return name


def _groups(value: object) -> tuple[IPv6Address, ...]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    words = re.findall(r"[^\s,;\[\]\"']+", " ".join(map(str, items)).lower())
    groups = () if words == ["none"] else tuple(dict.fromkeys(map(_group, words)))
    if len(groups) > MAX_GROUPS:
        raise ValueError(f"at most {MAX_GROUPS} are allowed")
    return groups


def _group(word: str) -> IPv6Address:
    try:
        group = IPv6Address(word)
    except ValueError:
        raise ValueError(f"must be multicast groups, such as {ALL_COAP_NODES}") from None
    if not (group.is_multicast and LINK_SCOPE < scope(group.packed) <= SITE_SCOPE):
        raise ValueError(f"{group} is no group of the site's scope (ff03:: to ff05::)")
    return IPv6Address(group.packed)


class BorderSettings(Table):
    """`open_border_router` explains each."""

    tun: Annotated[str, AfterValidator(_new_device)] | None = None
    lan: Annotated[str, AfterValidator(_interface)] | None = None
    name: Annotated[str, AfterValidator(check_name)] | None = None
    groups: Annotated[tuple[IPv6Address, ...], BeforeValidator(_groups)] = (ALL_COAP_NODES,)

    @property
    def trunk_name(self) -> str:
        """`name`, or else the TUN device's, as far as DNS allows."""
        borrowed = re.sub(r"[._]", "-", self.tun or "").strip("-").lower()
        return self.name or borrowed or DEFAULT_NAME

    @model_validator(mode="after")
    def _check_devices(self) -> Self:
        if self.lan is not None and self.tun is None:
            raise ValueError("lan: needs a TUN device too, such as --tun lobac0")
        if self.lan is not None and self.lan == self.tun:
            raise ValueError("lan, tun: the LAN's interface cannot be the new TUN device")
        return self
