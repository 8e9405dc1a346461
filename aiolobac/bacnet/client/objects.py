"""Reads whole objects: the list of a device's objects, and some or all properties of each."""

from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby

from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.arrays import complete_array, list_some
from aiolobac.bacnet.client.notation import (
    ALL,
    STANDARD_PROPERTIES,
    Reference,
    parse_object,
    parse_property,
    reference,
)
from aiolobac.bacnet.client.remote_device import Reading, RemoteDevice
from aiolobac.bacnet.client.requests import NoAnswer, Refused
from aiolobac.bacnet.client.values import Plain
from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.base.errors import SettingsError

_ALWAYS_PRESENT = ("object-identifier", "object-name", "object-type")
"""A Property_List leaves these out."""
_COMMON = ("description", "present-value", "status-flags", "units")


@dataclass(frozen=True, slots=True)
class ObjectSummary:
    """A property that the object does not have is in neither of the two tables."""

    object: ObjectIdentifier
    values: dict[str, Plain] = field(default_factory=dict)
    """By the property's name."""
    missing: dict[str, str] = field(default_factory=dict)
    """The properties that could not be read, each with the reason."""


async def read_whole(device: RemoteDevice, wanted: Sequence[Reference]) -> AsyncIterator[Reading]:
    """Like `RemoteDevice.read_each`, and it also completes arrays that come cut or not at all."""
    async for reading in device.read_each(wanted):
        yield await complete_array(device, reading)


async def read_properties(
    device: RemoteDevice, wanted: Sequence[Reference]
) -> AsyncIterator[Reading]:
    """Like `read_whole`, and the property `all` gives a reading for each that the object has."""
    for is_all, group in groupby(wanted, lambda where: where.property == ALL):
        references = list(group)
        for part in (
            [_read_all(device, each) for each in references]
            if is_all
            else [read_whole(device, references)]
        ):
            async for reading in part:
                yield reading


async def _read_all(device: RemoteDevice, everything: Reference) -> AsyncIterator[Reading]:
    found: dict[Reference, Reading] = {}
    with suppress(Refused, NoAnswer):  # it has no ReadPropertyMultiple, or the answer is too long
        found = await device.read_multiple([everything])
    wanted = [where for where in found if where.object == everything.object and where != everything]
    if not wanted:
        # The name comes first, so that an object which does not exist fails only once.
        name = await device.read(reference(everything.object, "object-name"))
        if name.error and not (
            isinstance(name.error, Refused) and name.error.reason != "unknown-object"
        ):
            yield name
            return
        found[name.where] = name
        wanted = await _list_properties(device, everything.object)
    again = read_whole(
        device, [where for where in wanted if where not in found or found[where].error]
    )
    for where in wanted:
        is_known = where in found and not found[where].error
        reading = await (complete_array(device, found[where]) if is_known else anext(again))
        if not reading.is_absent:
            yield reading


async def _list_properties(device: RemoteDevice, target: ObjectIdentifier) -> list[Reference]:
    """Those in its Property_List. An old device has none, so then all that its type may have."""
    listed = await complete_array(device, await device.read(reference(target, "property-list")))
    names = [*map(parse_property, _ALWAYS_PRESENT)]
    if isinstance(listed.value, list):
        for entry in listed.value:
            with suppress(SettingsError):
                names.append(parse_property(str(entry)))
    if listed.error or not isinstance(listed.value, list):
        standard = [n for n in STANDARD_PROPERTIES if values.declared_type(Reference(target, n))]
        names += standard or map(parse_property, _COMMON)
    return [Reference(target, name) for name in dict.fromkeys(names) if name != ALL]


async def read_object_list(device: RemoteDevice) -> tuple[list[ObjectIdentifier], list[str]]:
    """The device's objects, and a message for each gap. Raises if there is no list at all."""
    where = await device.resolve(reference(ANY_DEVICE, "object-list"))
    reading = await complete_array(device, await device.read(where))
    if reading.error and reading.value is None:
        raise reading.error
    entries = reading.value if isinstance(reading.value, list) else [reading.value]
    objects, strange = [], []
    for index, entry in enumerate(entries, start=1):
        try:
            objects.append(parse_object(str(entry)))
        except SettingsError:
            if entry is not None or not reading.error:  # or else the error names it
                strange.append(f"[{index}]")
    gaps = [str(reading.error)] if reading.error else []
    if strange:
        gaps.append(
            f"{device.label} gives something that is no object for {where}{list_some(strange)}"
        )
    if not entries:
        gaps.append(f"{device.label} gives an empty {where}")
    return list(dict.fromkeys(objects)), gaps


async def summarize(
    device: RemoteDevice, objects: Sequence[ObjectIdentifier], names: Collection[str]
) -> AsyncIterator[ObjectSummary]:
    """Read these properties of each object, if its type can have them. `names` has the name."""
    wanted = [_possible_properties(each, names) for each in objects]
    readings = read_whole(device, [where for references in wanted for where in references])
    for done, references in enumerate(wanted, start=1):
        summary = ObjectSummary(references[0].object)
        for where in references:
            reading = await anext(readings)
            name = str(where.property)
            if reading.value is not None or not reading.error:
                summary.values[name] = reading.value
            if reading.error and (name == "object-name" or not reading.is_absent):
                summary.missing[name] = reading.error.reason
        device.progress("Reading objects", done, len(objects))
        yield summary


def describe_missing(device: RemoteDevice, summaries: Iterable[ObjectSummary]) -> list[str]:
    """One message for each reason why properties could not be read."""
    by_reason: dict[str, list[str]] = {}
    for summary in summaries:
        for name, reason in summary.missing.items():
            by_reason.setdefault(reason, []).append(f"{summary.object} {name}")
    return [
        f"{device.label} cannot read {list_some(names)}: {reason}"
        for reason, names in by_reason.items()
    ]


def _possible_properties(identifier: ObjectIdentifier, names: Collection[str]) -> list[Reference]:
    is_standard = values.declared_type(reference(identifier, "object-name"))
    references = [reference(identifier, name) for name in names]
    return [where for where in references if not is_standard or values.declared_type(where)]
