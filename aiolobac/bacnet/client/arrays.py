"""Reads the whole of an array that a device cannot send at once, or sends only in part."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.notation import Reference
from aiolobac.bacnet.client.remote_device import Reading, RemoteDevice
from aiolobac.bacnet.client.requests import Refused, RequestError

MAX_ELEMENTS = 65535
_NAMED_IN_ERROR = 10
_PRIORITIES = 16


async def complete_array(device: RemoteDevice, first: Reading) -> Reading:
    """Check the reading of an array against its length, and read what it lacks by the element.

    Any other reading is returned as it is. An element that cannot be read is None in the result,
    and the result's error names it.
    """
    if not _may_lack_elements(first):
        return first
    array, is_object_list = first.where, str(first.where.property) == "object-list"
    sent = [] if first.error else first.value if isinstance(first.value, list) else [first.value]
    elements = [Reading(_element(array, n), value) for n, value in enumerate(sent, start=1)]
    stated = await device.read(_element(array, 0))
    length = stated.value if type(stated.value) is int else None
    if length is not None and not 0 <= length <= MAX_ELEMENTS:
        length = None
    # Some devices fill the end of a list that they have cut with copies of one element.
    is_padded = is_object_list and len(set(map(str, sent))) < len(sent)
    if length == len(sent) and not (first.error or is_padded):
        return first
    if length is not None and (length > len(sent) or is_padded):
        elements = await _fill(device, array, length, [] if is_padded else elements)
    if is_object_list:
        elements += await _read_past_end(device, array, elements, report_failure=length is None)
    elif length is None:
        return first
    if first.error and length != 0 and all(each.error for each in elements):
        return first
    return Reading(array, [each.value for each in elements], _name_failures(device, elements))


def _may_lack_elements(first: Reading) -> bool:
    if first.where.index is not None:
        return False
    if isinstance(first.error, Refused) and first.error.too_long:
        return True  # a proprietary property may be an array too
    if first.is_absent or not values.is_array(first.where):
        return False
    if str(first.where.property) == "priority-array" and isinstance(first.value, list):
        return len(first.value) != _PRIORITIES
    # Devices have many ways to say that an array is too long. Silence is one of them.
    return first.error is None or first.error.reason != "unknown-object"


async def _fill(
    device: RemoteDevice, array: Reference, length: int, start: list[Reading]
) -> list[Reading]:
    """Read the elements after `start`. Read all if the last of `start` is not in its place."""
    rest = await _read_elements(device, array, range(max(len(start), 1), length + 1))
    if not start or rest[0] == start[-1]:
        return start[:-1] + rest
    again = await _read_elements(device, array, range(1, len(start))) + rest
    return start + rest[1:] if all(each.error for each in again) else again


async def _read_elements(device: RemoteDevice, array: Reference, indexes: range) -> list[Reading]:
    found = []
    async for reading in device.read_each([_element(array, index) for index in indexes]):
        found.append(reading)
        device.progress(f"Reading {array.property}", len(found), len(indexes))
    return found


async def _read_past_end(
    device: RemoteDevice, array: Reference, known: Sequence[Reading], *, report_failure: bool
) -> list[Reading]:
    """Read on until the device refuses, or repeats itself. Its stated length may be too small."""
    found: list[Reading] = []
    seen: set[str] = {str(each.value) for each in known}
    for index in range(len(known) + 1, MAX_ELEMENTS + 1):
        reading = await device.read(_element(array, index))
        if reading.error:
            if not report_failure or (found and found[-1].error):  # one may be only a hole
                break
        elif str(reading.value) in seen or "," not in str(reading.value):  # or it is no object
            break
        seen.add(str(reading.value))
        found.append(reading)
    last = found[-1].error if found else None
    return found[:-1] if isinstance(last, Refused) and not last.temporary else found


def _element(array: Reference, index: int) -> Reference:
    return replace(array, index=index)


def _name_failures(device: RemoteDevice, elements: Sequence[Reading]) -> RequestError | None:
    by_reason: dict[str, list[str]] = {}
    for each in elements:
        if each.error:
            by_reason.setdefault(each.error.reason, []).append(f"[{each.where.index}]")
    if not by_reason:
        return None
    reason = "; ".join(f"{list_some(indexes)}: {why}" for why, indexes in by_reason.items())
    array = replace(elements[0].where, index=None)
    return RequestError(f"{device.label} cannot read {array}{reason}", reason)


def list_some(names: Iterable[str]) -> str:
    """The first few names, and how many others there are."""
    names = list(names)
    more = len(names) - _NAMED_IN_ERROR
    return ", ".join(names[:_NAMED_IN_ERROR]) + (f" and {more} more" if more > 0 else "")
