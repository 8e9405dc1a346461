"""Lists the objects of a device, with some properties of each."""

from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from dataclasses import dataclass, field

from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.arrays import complete_array, list_some
from aiolobac.bacnet.client.notation import OWN_DEVICE, Reference, parse_object, reference
from aiolobac.bacnet.client.remote_device import RemoteDevice
from aiolobac.bacnet.client.values import Plain
from aiolobac.base.errors import SettingsError


@dataclass(frozen=True, slots=True)
class ObjectSummary:
    """A property that the object does not have is in neither of the two tables."""

    object: ObjectIdentifier
    values: dict[str, Plain] = field(default_factory=dict)
    """By the property's name."""
    missing: dict[str, str] = field(default_factory=dict)
    """The properties that could not be read, each with the reason."""


async def read_object_list(device: RemoteDevice) -> tuple[list[ObjectIdentifier], list[str]]:
    """The device's objects, and a message for each gap. Raises if there is no list at all."""
    where = await device.resolve(reference(OWN_DEVICE, "object-list"))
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
    readings = device.read_each([where for references in wanted for where in references])
    for done, references in enumerate(wanted, start=1):
        summary = ObjectSummary(references[0].object)
        for where in references:
            reading = await complete_array(device, await anext(readings))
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
