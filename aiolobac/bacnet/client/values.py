"""Property values: from BACnet's tags to plain data, and from typed text to BACnet's types."""

import datetime
import json
import math
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

from bacpypes3 import constructeddata as constructed
from bacpypes3 import primitivedata as primitive
from bacpypes3.basetypes import BinaryPV, PriorityValue
from bacpypes3.vendor import get_vendor_info

from aiolobac.bacnet import internals
from aiolobac.bacnet.client.notation import Reference, enumerated
from aiolobac.base.charsets import CODE_PAGE, JIS_X_0208, decode_character_string
from aiolobac.base.errors import SettingsError
from aiolobac.settings import spelling

Plain: TypeAlias = "bool | int | float | str | list[Plain] | dict[str, Plain] | None"
"""What JSON can hold."""

NULL = primitive.Null(())
TYPES = {
    "boolean": primitive.Boolean,
    "unsigned": primitive.Unsigned,
    "integer": primitive.Integer,
    "real": primitive.Real,
    "double": primitive.Double,
    "octets": primitive.OctetString,
    "text": primitive.CharacterString,
    "enumerated": primitive.Enumerated,
    "date": primitive.Date,
    "time": primitive.Time,
}
"""The types that can be written."""

_MAX_UNSIGNED = 0xFFFFFFFF
_MARKER = "this tag holds text"
_BOOLEANS = dict.fromkeys(("active", "true", "on", "yes", "1"), True) | dict.fromkeys(
    ("inactive", "false", "off", "no", "0"), False
)


def declared_type(where: Reference) -> Any:
    """The whole property's type in the standard. None if the standard does not have it."""
    owner = get_vendor_info(0).get_object_class(where.object[0])
    return owner.get_property_type(where.property) if owner else None


def standard_type(where: Reference) -> Any:
    """The type of what `where` names. None if it is proprietary, or may be any."""
    kind = declared_type(where)
    if kind is not None and issubclass(kind, constructed.Array) and where.index is not None:
        kind = internals.element_type(kind) if where.index else primitive.Unsigned
    return None if kind is None or issubclass(kind, constructed.Any) else kind


def is_array(where: Reference) -> bool:
    kind = standard_type(where)
    return kind is not None and issubclass(kind, constructed.Array)


def type_of(encoded: constructed.Any) -> Any:
    """The type that a value shows by its tag, if it is one that can be written."""
    tags = encoded.tagList[1:-1]
    value = _application_value(tags[0]) if len(tags) == 1 else None
    return next((kind for kind in TYPES.values() if isinstance(value, kind)), None)


def decode(encoded: constructed.Any, where: Reference) -> Plain:
    """Whatever the device sent, even if it is not of the standard's type."""
    tags = [_in_utf8(tag) if _is_text(tag) else tag for tag in encoded.tagList]
    if kind := standard_type(where):
        with suppress(Exception):  # bacpypes3 has no one type for what it cannot decode
            return _decode_as(kind, type(encoded), tags)
    return _untyped(tags[1:-1])


def _decode_as(kind: Any, holder: Any, tags: list[Any]) -> Plain:
    """A context tag does not say that it holds text, so each that could is tried as text."""
    for position, tag in enumerate(tags):
        is_context = tag.tag_class == primitive.TagClass.context
        if is_context and len(tag.tag_data) > 2 and tag.tag_data[0] in (CODE_PAGE, JIS_X_0208):
            trial = [*tags[:position], _with_text(tag, _MARKER), *tags[position + 1 :]]
            with suppress(Exception):
                if _MARKER in str(plain(holder(primitive.TagList(trial)).cast_out(kind))):
                    tags = [*tags[:position], _in_utf8(tag), *tags[position + 1 :]]
    return plain(holder(primitive.TagList(tags)).cast_out(kind))


def _is_text(tag: Any) -> bool:
    wanted = primitive.TagClass.application, primitive.TagNumber.characterString
    return (tag.tag_class, tag.tag_number) == wanted


def _in_utf8(tag: Any) -> Any:
    """bacpypes3 would decode character sets 1 and 2 as if they were set 0."""
    return _with_text(tag, decode_character_string(bytes(tag.tag_data)))


def _with_text(tag: Any, text: str) -> Any:
    data = b"\0" + text.encode(errors="backslashreplace")
    return primitive.Tag(tag.tag_class, tag.tag_number, len(data), data)


def _untyped(tags: list[Any]) -> Plain:
    values = [_untyped_tag(tag) for tag in tags]
    return values[0] if len(values) == 1 else values


def _untyped_tag(tag: Any) -> Plain:
    if (value := _application_value(tag)) is not None:
        return plain(value)
    if tag.tag_class in (primitive.TagClass.opening, primitive.TagClass.closing):
        return {tag.tag_class.name: int(tag.tag_number)}
    return {tag.tag_class.name: int(tag.tag_number), "octets": bytes(tag.tag_data).hex()}


def _application_value(tag: Any) -> Any:
    with suppress(Exception):
        return tag.app_to_object()
    return None


def plain(value: Any) -> Plain:
    if isinstance(value, primitive.Atomic):
        return _plain_atom(value)
    if isinstance(value, constructed.Any):
        tags = value.tagList[:]
        return _untyped(tags[1:-1] if internals.is_context_tagged(value) else tags)
    if isinstance(value, constructed.Sequence):  # a choice is one too
        given = {name: getattr(value, name) for name in internals.field_names(value)}
        parts = {primitive.attr_to_asn1(n): plain(v) for n, v in given.items() if v is not None}
        return next(iter(parts.values())) if isinstance(value, PriorityValue) else parts
    return [plain(item) for item in value]


def as_text(value: Plain) -> str | None:
    return None if value is None else str(value)


def readable(value: Plain) -> str:
    """The value on one line, for people."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return ", ".join(map(readable, value)) or "none"
    return json.dumps(value, ensure_ascii=False)


def _plain_atom(value: Any) -> Plain:
    if isinstance(value, primitive.Null):
        return None
    if isinstance(value, primitive.Boolean):
        return bool(value)
    if isinstance(value, float):
        return _plain_float(float(value), single=isinstance(value, primitive.Real))
    if isinstance(value, primitive.Enumerated):
        return int(value) if str(value).isdecimal() else str(value)
    if isinstance(value, int):
        return int(value) if value.bit_length() <= 64 else hex(value)
    if isinstance(value, primitive.BitString):
        return [int(bit) if bit.isdecimal() else bit for bit in str(value).split(";") if bit]
    if isinstance(value, bytes):
        return value.hex()
    return str.__str__(value) if isinstance(value, str) else str(value)


def _plain_float(number: float, *, single: bool) -> float | str:
    """21.3 and not 21.299999237, which is the same Real. JSON has no NaN or infinity."""
    if not math.isfinite(number):
        return str(number)
    for digits in range(1, 10) if single else ():
        shorter = float(f"{number:.{digits}g}")
        with suppress(OverflowError):
            if struct.pack(">f", shorter) == struct.pack(">f", number):
                return shorter
    return number


def encode(text: str, kind: Any, where: Reference) -> Any:
    """The value of this type that `text` stands for. `null` is one of every type but text."""
    if issubclass(kind, primitive.CharacterString):
        return _checked(kind, text, lambda: text, where)
    word = spelling.unquoted(text).lower()
    if word == "null":
        return NULL
    if issubclass(kind, BinaryPV) and word in _BOOLEANS:
        return kind(int(_BOOLEANS[word]))
    if issubclass(kind, primitive.Enumerated):
        highest = 1 if issubclass(kind, BinaryPV) else _MAX_UNSIGNED
        return enumerated(kind, word, f"a value of {where}", highest)
    for base, read in _READERS:
        if issubclass(kind, base):
            return _checked(kind, text, partial(read, word), where)
    if issubclass(kind, constructed.Array):
        raise SettingsError(f"{where} is an array; write one element, as in {where.property}[1]")
    raise SettingsError(f"{where} is a {kind.__name__}, and only simple values can be written")


def _checked(kind: Any, text: str, read: Callable[[], Any], where: Reference) -> Any:
    try:
        value = kind(read())
        value.encode()
    except (OverflowError, struct.error):
        raise SettingsError(f"{text!r} is too large for {where}") from None
    except ValueError as error:
        raise SettingsError(f"{text!r} does not suit {where}: {error}") from None
    return value


def _boolean(word: str) -> bool:
    if word not in _BOOLEANS:
        raise ValueError("must be true or false")
    return _BOOLEANS[word]


def _integer_reader(lowest: int, highest: int) -> Callable[[str], int]:
    def read(word: str) -> int:
        # bacpypes3 would send only the low 32 bits of more.
        if not lowest <= (number := spelling.integer(re.sub(r"\.0$", "", word))) <= highest:
            raise ValueError(f"must be {lowest} to {highest}")
        return number

    return read


def _date(word: str) -> str:
    return datetime.date.fromisoformat(word).isoformat()


def _time(word: str) -> tuple[int, int, int, int]:
    if ":" not in word:
        raise ValueError("must be a time of day, such as 06:30")
    time = datetime.time.fromisoformat(re.sub(r"^(?=[0-9]:)", "0", word))
    return time.hour, time.minute, time.second, time.microsecond // 10_000


_READERS: tuple[tuple[Any, Callable[[str], Any]], ...] = (
    (primitive.Boolean, _boolean),
    (primitive.Unsigned, _integer_reader(0, _MAX_UNSIGNED)),
    (primitive.Integer, _integer_reader(-(1 << 31), (1 << 31) - 1)),
    (float, spelling.real),
    (primitive.OctetString, lambda word: bytes.fromhex(word.removeprefix("0x").replace(":", ""))),
    (primitive.Date, _date),
    (primitive.Time, _time),
)
