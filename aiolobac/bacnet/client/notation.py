"""Devices, objects and properties as technicians write them. A mistake is a `SettingsError`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from bacpypes3.basetypes import PropertyIdentifier
from bacpypes3.pdu import Address, LocalStation
from bacpypes3.primitivedata import ObjectIdentifier, ObjectType

from aiolobac.bacnet import internals
from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.base.errors import SettingsError
from aiolobac.mstp.frames import BROADCAST
from aiolobac.settings import spelling

ANY_INSTANCE = 4194303
"""In a request it means the receiver's own Device object. In an I-Am it means "not configured"."""

_MAX_OBJECT_TYPE = 1023
_MAX_INDEX = _MAX_PROPERTY = 0xFFFFFFFF
_SHORT_TYPES = {
    prefix + kind[0]: f"{family}-{kind}"
    for prefix, family in (
        ("a", "analog"), ("b", "binary"), ("m", "multi-state"), ("ms", "multi-state"),
    )
    for kind in ("input", "output", "value")
} | {"dev": "device"}  # fmt: skip
_OBJECT = re.compile(r"([0-9]{1,4}(?=[\s,:])|[A-Za-z][A-Za-z_ -]*?)[\s,:_-]*([0-9]{1,9})")
_SHORT_PROPERTIES = {"pv": "present-value", "name": "object-name"}


@dataclass(frozen=True, slots=True)
class Reference:
    """A property of an object, or one element of it."""

    object: ObjectIdentifier
    property: PropertyIdentifier
    index: int | None = None

    def __str__(self) -> str:
        return f"{self.object} {self.property}{'' if self.index is None else f'[{self.index}]'}"


ALL = PropertyIdentifier("all")
"""Stands for every property of an object."""
STANDARD_PROPERTIES = [
    PropertyIdentifier(n)
    for n in sorted({*internals.enumeration_members(PropertyIdentifier).values()})
]


def reference(identifier: ObjectIdentifier, name: str) -> Reference:
    return Reference(identifier, PropertyIdentifier(name))


def parse_device(text: str) -> Address | int:
    """An address, or a device number. A bare number is a MAC address if it can be one."""
    kind, _, rest = spelling.unquoted(text).lower().replace(",", ":").rpartition(":")
    with suppress(ValueError):
        if kind[:1].isdecimal():
            address = Address(f"{kind}:{rest}")
            if address.addrType == Address.remoteStationAddr and address.addrNet:
                return address
        number = spelling.integer(rest)
        if kind in ("", "mac") and 0 <= number < BROADCAST:
            return LocalStation(number)
        if kind in ("", "device", "dev") and 0 <= number < ANY_INSTANCE:
            return number
    raise SettingsError(
        f"{text!r} is not a device: give a MAC address (0 to 254), a device number "
        f"(up to {ANY_INSTANCE - 1}, and below 255 as device:N), or NETWORK:ADDRESS"
    )


def parse_object(text: str) -> ObjectIdentifier:
    """`analog-value,1`, `analogValue:1`, `AV1`, `2:1`, or `device` for the device's own."""
    text = spelling.unquoted(text)
    if text.lower() in ("device", "dev"):
        return ANY_DEVICE
    match = _OBJECT.fullmatch(text)
    if match is None:
        raise SettingsError(f"{text!r} is not an object, such as analog-value,1 or AV1")
    name = _SHORT_TYPES.get(match[1].lower(), match[1])
    kind = enumerated(ObjectType, name, "an object type", _MAX_OBJECT_TYPE)
    if int(match[2]) > ANY_INSTANCE:
        raise SettingsError(f"{text!r}: an object's number is at most {ANY_INSTANCE}")
    return ObjectIdentifier((int(kind), int(match[2])))


def parse_reference(object_text: str, property_text: str) -> Reference:
    """The property is such as `present-value`, `Present_Value`, `85` or `priority-array[8]`."""
    name, index = spelling.unquoted(property_text), None
    if match := re.fullmatch(r"(.*?)\s*\[\s*([0-9]{1,10})\s*\]", name):
        name, index = match[1], int(match[2])
        if index > _MAX_INDEX:
            raise SettingsError(f"{property_text!r}: the index is too large")
    return Reference(parse_object(object_text), parse_property(name), index)


def parse_references(words: Sequence[str]) -> list[Reference]:
    """Objects and properties. A property applies to each object of the group before it.

    `AV1 AV2 units BV1` is the units of the first two, and the present value of the third.
    """
    groups: list[tuple[list[str], list[str]]] = []
    for word in words:
        if groups and not _looks_like_object(word):
            groups[-1][1].append(word)
        elif groups and not groups[-1][1]:
            groups[-1][0].append(word)
        else:
            groups.append(([word], []))
    references = (
        parse_reference(target, name)
        for targets, names in groups
        for target in targets
        for name in names or ["present-value"]
    )
    return list(dict.fromkeys(references))


def _looks_like_object(word: str) -> bool:
    """Judged by its form, so that a misspelt object gets the error message of an object."""
    word = spelling.unquoted(word)
    if word.lower() in ("device", "dev"):
        return True
    with suppress(SettingsError):
        parse_property(word)
        if not word[:1].isdecimal() or word.lower().startswith("0x"):
            return False
    return _OBJECT.fullmatch(word) is not None


def parse_property(text: str) -> PropertyIdentifier:
    name = _SHORT_PROPERTIES.get(text.lower(), text)
    return enumerated(PropertyIdentifier, name, "a property", _MAX_PROPERTY)


def enumerated(kind: Any, text: str, what: str, highest: int) -> Any:
    """A member of an enumeration, by its number or by its name in any spelling."""
    with suppress(ValueError):
        if 0 <= (number := spelling.integer(text)) <= highest:
            return kind(number)
    members = {
        _letters(name): kind(number) for name, number in internals.enumeration_members(kind).items()
    }
    if _letters(text) in members:
        return members[_letters(text)]
    nearest = get_close_matches(_letters(text), members, n=1)
    hint = f" (did you mean {members[nearest[0]]}?)" if nearest else ""
    if 0 < len(members) <= 8:
        hint = f", which is one of {', '.join(map(str, members.values()))}"
    raise SettingsError(f"{text!r} is not {what}{hint}")


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())
