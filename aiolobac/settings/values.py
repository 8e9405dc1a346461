"""The types of the model's fields, each of which also reads its value from text."""

import re
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, SecretBytes

from aiolobac.ipv6.addressing import is_routable
from aiolobac.settings import spelling
from aiolobac.settings.table import Table

MIN_SECRET_SIZE = 16  # RFC 7217 section 5

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1", "enabled"), True) | dict.fromkeys(
    ("false", "no", "off", "0", "disabled"), False
)


def _word(value: object) -> object:
    """`RTS_High` is `rts-high`."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[\s_]+", "-", spelling.unquoted(value).lower())


def _number(read: Callable[[str], float]) -> Callable[[object], object]:
    def convert(value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("must be a number")
        return read(value) if isinstance(value, str) else value

    return convert


def number_or_word(value: object, read: Callable[[str], float]) -> object:
    """For a setting that may be `auto`. Its own check says what else it takes."""
    if isinstance(value, str):
        with suppress(ValueError):
            return read(value)
        return _word(value)
    return _number(read)(value)


def _boolean(value: object) -> object:
    return _TRUTHS.get(str(_word(value)), value) if isinstance(value, str) else value


def _path(value: object) -> object:
    if not isinstance(value, str | Path):
        return value
    if not str(value):
        raise ValueError("must be a path")
    if re.search(r"[\0-\x1f]", str(value)):
        raise ValueError("holds a control character; in TOML, put a Windows path in single quotes")
    try:
        return Path(value).expanduser()
    except RuntimeError:
        raise ValueError("there is no home directory for ~ to stand for") from None


def _boolean_or_path(value: object) -> object:
    value = _boolean(value)
    if not isinstance(value, int | str) and not hasattr(value, "__fspath__"):
        raise ValueError("must be true, false or a path")
    return _path(value)


def _wpan_address(value: object) -> object:
    """Read a number as a short address, and text such as `02:00:...` as an extended one."""
    if isinstance(value, str):
        text = spelling.unquoted(value)
        digits = re.sub(r"[-:.\s]|^0[xX]", "", text)
        with suppress(ValueError):
            in_octets = len(digits) == 16 or ":" in text or "-" in text
            value = bytes.fromhex(digits) if in_octets else spelling.integer(text)
    if type(value) is int and 0 <= value <= 0xFFFD:
        return value.to_bytes(2)
    if isinstance(value, bytes) and len(value) in (2, 8):
        return value
    raise ValueError("must be a short address up to 0xfffd, or eight octets in hexadecimal")


def _address_text(value: object) -> str:
    """`ipaddress` would read a number as an address, which nobody means by one."""
    if isinstance(value, int | bytes):
        raise ValueError("must be written as text")
    return spelling.unbracketed(str(value))


def _network(value: object) -> IPv6Network:
    text = _address_text(value)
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
        address = IPv6Address(_address_text(value).removesuffix("/64"))
    except ValueError:
        raise ValueError("must be an IPv6 address, such as fd00:b::5") from None
    if not is_routable(address.packed) or address.ipv4_mapped or not any(address.packed[8:]):
        raise ValueError("must be the global or unique local address of one node")
    return IPv6Address(address.packed)


def _items(text: str) -> list[str]:
    return re.sub(r"[,;\[\]\"']", " ", re.sub(r"\](?=/)", "", text)).split()


def _several(value: object) -> object:
    """Read one value as a list of one, and text as a list with commas or spaces."""
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        value = " ".join(value)
    if isinstance(value, str):
        return _items(value)
    return [value] if isinstance(value, IPv6Address) else value


def pairs(form: str) -> BeforeValidator:
    """Read a table from texts of this `form`, such as `ID=PREFIX`."""

    def convert(value: object) -> object:
        texts = [value] if isinstance(value, str) else value
        if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
            return value
        table: dict[str, str] = {}
        for item in _items(re.sub(r"\s*=[\s\[\"']*", "=", " ".join(texts))):
            key, equals, entry = item.partition("=")
            if not equals:
                raise ValueError(f"{item!r} is not of the form {form}")
            if table.setdefault(key, entry) != entry:
                raise ValueError(f"{key} is given twice")
        return table

    return BeforeValidator(convert)


def _secret(value: object) -> object:
    if isinstance(value, str):
        try:
            value = bytes.fromhex(re.sub(r"[\s:]|^0[xX]", "", spelling.unquoted(value)))
        except ValueError:
            raise ValueError("must be in hexadecimal") from None
    if isinstance(value, bytes) and len(value) < MIN_SECRET_SIZE:
        raise ValueError(f"must be at least {MIN_SECRET_SIZE} octets long")
    return value


ANY_CASE = BeforeValidator(_word)
SEVERAL = BeforeValidator(_several)

Integer = Annotated[int, BeforeValidator(_number(spelling.integer))]
Seconds = Annotated[float, BeforeValidator(_number(spelling.seconds))]
Size = Annotated[int, BeforeValidator(_number(spelling.octets))]
Switch = Annotated[bool, BeforeValidator(_boolean)]
File = Annotated[Path, BeforeValidator(_path)]
SwitchOrFile = Annotated[bool | Path, BeforeValidator(_boolean_or_path)]
WpanAddress = Annotated[bytes, BeforeValidator(_wpan_address)]
Network = Annotated[IPv6Network, BeforeValidator(_network)]
Subnet = Annotated[Network, AfterValidator(_subnet)]
StaticAddress = Annotated[IPv6Address, BeforeValidator(_static_address)]
Secret = Annotated[SecretBytes, BeforeValidator(_secret)]


class RouterSettings(Table):
    """What `router=` takes when a prefix alone is not enough."""

    prefix: Subnet = Field(description="The link's /64.")
    max_registrations: Integer = Field(
        1024, ge=1, le=16384, description="Addresses that hosts may register."
    )
    redirects: Switch = Field(True, description="Tell hosts of the link to talk directly.")
