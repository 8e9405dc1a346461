"""Reads the parameters of a BACnet service (Clause 21) from the tags that bacpypes3 finds.

Its classes for whole services take ten times as long, and refuse a first segment.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from bacpypes3 import basetypes, primitivedata
from bacpypes3.errors import InvalidTag
from bacpypes3.pdu import PDUData
from bacpypes3.primitivedata import Tag, TagClass, TagList, TagNumber
from bacpypes3.vendor import ASHRAE_vendor_info

from aiolobac.analysis.contents.decoded import Item, Parameters, Value
from aiolobac.analysis.describe import describe_data
from aiolobac.base.charsets import decode_character_string

_ITEMS_SHOWN = 4
_LONGEST_TEXT = 64

# A layout gives the role of each tag that is worth showing. "1.4" is context tag 4 within context
# tag 1, and "#2" is the third application tag at its level.
_PROPERTY = {"0": "object", "1": "property", "2": "array_index"}
_VALUE = _PROPERTY | {"3": "value"}
_PROPERTIES = {"0": "object", "1.0": "property", "1.1": "array_index"}
_CHANGE = {
    "1": "device", "2": "object", "4.0": "property", "4.1": "array_index", "4.2": "value",
}  # fmt: skip
_EVENT = {"1": "device", "2": "object", "7": "text", "11": "event_state"}
_PRIVATE = {"0": "vendor", "1": "service_number"}
_MESSAGE = {"0": "device", "3": "text"}
_CLOCK = {"#0": "date", "#1": "time"}
_REQUESTS: Mapping[str, Mapping[str, str]] = {
    "AcknowledgeAlarm": {"1": "object", "2": "event_state"},
    "AddListElement": _VALUE,
    "AtomicReadFile": {"#0": "object"},
    "AtomicWriteFile": {"#0": "object"},
    "ConfirmedCOVNotification": _CHANGE,
    "ConfirmedEventNotification": _EVENT,
    "ConfirmedPrivateTransfer": _PRIVATE,
    "ConfirmedTextMessage": _MESSAGE,
    "CreateObject": {"0.0": "object_type", "0.1": "object"},
    "DeleteObject": {"#0": "object"},
    "DeviceCommunicationControl": {"0": "minutes", "1": "communication"},
    "I-Am": {"#0": "object", "#1": "max_apdu", "#2": "segmentation", "#3": "vendor"},
    "I-Have": {"#0": "device", "#1": "object", "#2": "name"},
    "LifeSafetyOperation": {"0": "process", "3": "object"},
    "ReadProperty": _PROPERTY,
    "ReadPropertyMultiple": _PROPERTIES,
    "ReadRange": _PROPERTY,
    "ReinitializeDevice": {"0": "state"},
    "RemoveListElement": _VALUE,
    "SubscribeCOV": {"1": "object", "3": "lifetime"},
    "SubscribeCOVProperty": {
        "1": "object", "3": "lifetime", "4.0": "property", "4.1": "array_index",
    },
    "TimeSynchronization": _CLOCK,
    "UTCTimeSynchronization": _CLOCK,
    "UnconfirmedCOVNotification": _CHANGE,
    "UnconfirmedEventNotification": _EVENT,
    "UnconfirmedPrivateTransfer": _PRIVATE,
    "UnconfirmedTextMessage": _MESSAGE,
    "Who-Has": {"0": "low", "1": "high", "2": "object", "3": "name"},
    "Who-Is": {"0": "low", "1": "high"},
    "WriteProperty": _VALUE | {"4": "priority"},
    "WritePropertyMultiple": _PROPERTIES | {"1.2": "value", "1.3": "priority"},
}  # fmt: skip
_ACKS: Mapping[str, Mapping[str, str]] = {
    "ConfirmedPrivateTransfer": _PRIVATE,
    "CreateObject": {"#0": "object"},
    "ReadProperty": _VALUE,
    "ReadPropertyMultiple": {
        "0": "object", "1.2": "property", "1.3": "array_index", "1.4": "value",
        "1.5.#0": "error_class", "1.5.#1": "error_code",
    },
    "ReadRange": _PROPERTY | {"4": "records"},
}  # fmt: skip
_ERROR = {"#0": "error_class", "#1": "error_code", "0.#0": "error_class", "0.#1": "error_code"}
_FAILED_WRITE = _ERROR | {"1.0": "object", "1.1": "property", "1.2": "array_index"}

_TYPES: Mapping[str, Any] = {
    "object": primitivedata.ObjectIdentifier,
    "device": primitivedata.ObjectIdentifier,
    "object_type": primitivedata.ObjectType,
    "property": primitivedata.PropertyIdentifier,
    "error_class": basetypes.ErrorClass,
    "error_code": basetypes.ErrorCode,
    "event_state": basetypes.EventState,
    "segmentation": basetypes.Segmentation,
    "state": basetypes.ReinitializeDeviceRequestReinitializedStateOfDevice,
    "communication": basetypes.DeviceCommunicationControlRequestEnableDisable,
    "name": primitivedata.CharacterString,
    "text": primitivedata.CharacterString,
    "date": primitivedata.Date,
    "time": primitivedata.Time,
}
"""By role. The others are unsigned."""
_WORDING = {
    "device": "of device,{}",
    "max_apdu": "max APDU {}",
    "segmentation": "{}",
    "state": "{}",
    "communication": "{}",
    "lifetime": "lifetime {} s",
    "name": "name {!r}",
    "text": "{!r}",
    "error_class": "class {}",
    "error_code": "code {}",
}


def unread(data: bytes) -> Parameters:
    return Parameters(describe_data(data) if data else "")


def malformed(data: bytes) -> Parameters:
    return Parameters(f"malformed, {describe_data(data)}", malformed=True)


@lru_cache(maxsize=1024)  # a trunk asks the same questions over and over
def read_parameters(pdu: str, service: str, data: bytes, whole: bool) -> Parameters:
    """Unless `whole`, `data` is a first segment, and may end anywhere."""
    layout: Mapping[str, str] | None
    if pdu == "error":
        layout = _FAILED_WRITE if service == "WritePropertyMultiple" else _ERROR
    else:
        layout = {"simple-ack": {}, "complex-ack": _ACKS}.get(pdu, _REQUESTS).get(service)
    if layout is None or (service == "Who-Is" and not data):
        return unread(data)
    gathered = _ParameterReader()
    try:
        for role, tags in _roles(data, layout):
            gathered.add(role, tags)
    except Exception:  # bacpypes3 has no one type for what it cannot decode
        if whole:
            return malformed(data)
    parameters = gathered.finish()
    return parameters if parameters.text else malformed(data)


def _roles(data: bytes, layout: Mapping[str, str]) -> Iterator[tuple[str, list[Any]]]:
    """Each role with its tag, or a value with all the tags that it encloses."""
    rest = PDUData(data)
    path, position = "", 0
    enclosing: list[tuple[int, str, int]] = []
    value: list[Any] | None = None
    while rest.pduData:
        tag = Tag.decode(rest)
        if tag.tag_class == TagClass.closing:
            number, path, position = enclosing.pop()
            if number != tag.tag_number:
                raise InvalidTag("closes another tag")
            if value is not None and layout.get(f"{path}{number}") == "value":
                yield "value", value
                value = None
        if value is not None:
            value.append(tag)
        if tag.tag_class == TagClass.opening:
            if layout.get(f"{path}{tag.tag_number}") == "value":
                value = []
            enclosing.append((tag.tag_number, path, position))
            path, position = f"{path}{tag.tag_number}.", 0
        elif tag.tag_class != TagClass.closing:
            is_context = tag.tag_class == TagClass.context
            key = f"{path}{tag.tag_number}" if is_context else f"{path}#{position}"
            if role := layout.get(key):
                yield role, [tag]
            position += not is_context
    if enclosing:
        raise InvalidTag("never closed")


class _ParameterReader:
    def __init__(self) -> None:
        self._items: list[dict[str, Any]] = []
        self._details: dict[str, Any] = {}

    def add(self, role: str, tags: list[Any]) -> None:
        if role == "value":
            item = self._items[-1]
            item["value"], item["shown"] = _read_value(item, tags)
            return
        value = _primitive(role, tags[0].tag_class, tags[0].tag_number, bytes(tags[0].tag_data))
        if role == "object":
            self._items.append({role: value})
        elif role == "property" and role in self._items[-1]:
            self._items.append({"object": self._items[-1]["object"], role: value})
        elif role in Item._fields and self._items:
            self._items[-1][role] = value
        else:
            self._details[role] = value

    def finish(self) -> Parameters:
        details, words, last = self._details, [], None
        for item in self._items[:_ITEMS_SHOWN]:
            words.append(_describe_item(item, with_object=item["object"] != last))
            last = item["object"]
        if len(self._items) > _ITEMS_SHOWN:
            words.append(f"and {len(self._items) - _ITEMS_SHOWN} more")
        rest = {
            role: _shortened(value) if isinstance(value, str) else value
            for role, value in details.items()
        }
        if "low" in rest and "high" in rest:
            words.append(f"devices {rest.pop('low')} to {rest.pop('high')}")
        for role, value in rest.items():
            words.append(_WORDING.get(role, role.replace("_", " ") + " {}").format(value))
        items = tuple(
            Item(**{key: value for key, value in item.items() if key != "shown"})
            for item in self._items
        )
        if items and items[0].object.startswith("device,"):
            details.setdefault("device", int(items[0].object.removeprefix("device,")))
        return Parameters(", ".join(words), items, details)


def _describe_item(item: dict[str, Any], *, with_object: bool) -> str:
    text: str = item["object"] if with_object or "property" not in item else ""
    if "property" in item:
        name = item["property"]
        text = f"{text} {'property ' * name.isdigit()}{name}".lstrip()
    if "array_index" in item:
        text += f"[{item['array_index']}]"
    if "shown" in item:
        text += f" = {item['shown']}"
    if "priority" in item:
        text += f" at priority {item['priority']}"
    if "error_code" in item:
        text += f" failed (class {item.get('error_class')}, code {item['error_code']})"
    return text


@lru_cache(maxsize=4096)
def _primitive(role: str, tag_class: Any, number: int, data: bytes) -> Value:
    kind = _TYPES.get(role, primitivedata.Unsigned)
    may_be_text = tag_class == TagClass.context or number == TagNumber.characterString
    if kind is primitivedata.CharacterString and may_be_text and data:
        return decode_character_string(data)
    if tag_class == TagClass.context:
        number = next(
            n for n, base in enumerate(Tag._app_tag_class) if base and issubclass(kind, base)
        )
    value = kind.decode(TagList([Tag(TagClass.application, number, len(data), data)]))
    return int(value[1]) if role == "device" else _plain(value)


def _read_value(item: dict[str, Any], tags: list[Any]) -> tuple[Value, str]:
    """A property's value, and its words."""
    if any(tag.tag_class != TagClass.application for tag in tags):
        return None, "(a constructed value)"
    kind = _enumeration(item["object"].partition(",")[0], item["property"])
    values, words = [], []
    for tag in tags:
        if tag.tag_number == TagNumber.characterString:
            value = _primitive("text", tag.tag_class, tag.tag_number, bytes(tag.tag_data))
        else:
            is_named = tag.tag_number == TagNumber.enumerated and kind
            value = _plain(kind.decode(TagList([tag])) if is_named else tag.app_to_object())
        values.append(value)
        if tag.tag_number == TagNumber.characterString:
            words.append(repr(_shortened(str(value))))
        elif value is None or isinstance(value, bool):
            words.append("null" if value is None else str(value).lower())
        else:
            words.append(_shortened(str(value)))
    if len(values) == 1:
        return values[0], words[0]
    more = f", and {len(words) - _ITEMS_SHOWN} more" * (len(words) > _ITEMS_SHOWN)
    return values, f"[{', '.join(words[:_ITEMS_SHOWN])}{more}]"


@lru_cache(maxsize=1024)
def _enumeration(object_type: str, name: str) -> Any:
    """The class that names the values of this property, if it is a standard enumeration."""
    owner = ASHRAE_vendor_info.get_object_class(primitivedata.ObjectType(object_type))
    kind = owner and owner.get_property_type(name)
    if owner and name == "priority-array":
        kind = owner.get_property_type("present-value")
    kind = getattr(kind, "_subtype", kind)
    return kind if kind and issubclass(kind, primitivedata.Enumerated) else None


def _plain(value: Any) -> Value:
    match value:
        case primitivedata.Null():
            return None
        case primitivedata.Boolean():
            return bool(value)
        case primitivedata.Unsigned() | primitivedata.Integer():
            return int(value)
        case float() if math.isfinite(value):  # JSON has no NaN
            return float(value if isinstance(value, primitivedata.Double) else f"{value:.7g}")
        case bytes():
            return f"X'{value.hex()}'"
        case primitivedata.BitString():
            return f"B'{''.join(map(str, value))}'"
        case None:
            raise InvalidTag("a reserved application tag")
    return "".join(str(value))  # of no subclass


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "..."
