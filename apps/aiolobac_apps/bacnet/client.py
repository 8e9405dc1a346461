"""`aiolobac bacnet devices`, `objects`, `read` and `write`."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

from aiolobac import SettingsError
from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.arrays import complete_array
from aiolobac.bacnet.client.notation import (
    ANY_INSTANCE,
    Reference,
    parse_device,
    parse_property,
    parse_reference,
)
from aiolobac.bacnet.client.objects import (
    ObjectSummary,
    describe_missing,
    read_object_list,
    summarize,
)
from aiolobac.bacnet.client.remote_device import RemoteDevice
from aiolobac.bacnet.client.requests import NoAnswer
from aiolobac.bacnet.client.search import MAX_DEVICES
from aiolobac.bacnet.client.trunk import Client, DeviceSummary, find_duplicate_numbers, open_client
from aiolobac.link.registry import Port
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import in_ring
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.tables import progress_bar, say_table

_LISTED = {"name": "object-name", "value": "present-value", "units": "units"}
"""The properties that `objects` lists, by their keys in JSON."""


@dataclass(frozen=True)
class WriteArguments:
    """A write, checked as far as it can be before we join the ring."""

    where: Reference
    text: str | None
    priority: int | None
    kind: Any

    @classmethod
    def parse(
        cls,
        target: str,
        words: list[str],
        priority: int | None,
        type_name: str | None,
        *,
        relinquish: bool,
    ) -> Self:
        if relinquish and (len(words) > 1 or (words and not _is_property(words[0]))):
            raise SettingsError("give a value or --relinquish, not both")
        if not relinquish and (not words or (len(words) == 1 and _is_property(words[0]))):
            raise SettingsError("give the value to write, or --relinquish")
        *names, text = [*words, None] if relinquish else words
        where = parse_reference(target, str(names[0]) if names else "present-value")
        kind = values.TYPES[type_name] if type_name else values.standard_type(where)
        if kind and text is not None:
            values.encode(text, kind, where)
        return cls(where, text, priority, kind)


def _is_property(word: str) -> bool:
    """True for the name of a property. A number alone is taken as a value."""
    with suppress(SettingsError):
        parse_property(word.partition("[")[0])
        return word[:1].isalpha()
    return False


async def list_devices(port: Port, settings: Keywords, *, as_json: bool, **scope: Any) -> None:
    async with _client(port, settings) as client:
        devices = await client.devices(**scope)
    if not devices:
        hint = "" if scope.get("slaves") else "; --slaves finds those that cannot answer a Who-Is"
        raise CommandError(f"no device answered{hint}")
    if as_json:
        for device in devices:
            say(json.dumps(asdict(device)))
    else:
        say_table(("MAC", "Device", "Vendor", "Model", "Name"), map(_device_row, devices))
    for number, claimants in find_duplicate_numbers(devices).items():
        places = " and ".join(f"MAC {_station(device)}" for device in claimants)
        note(f"warning: {places} each claim to be device {number}", "yellow")
    if len(devices) >= MAX_DEVICES:
        note(f"warning: only the first {MAX_DEVICES} are listed; try --local", "yellow")


async def list_objects(port: Port, settings: Keywords, device: str, *, as_json: bool) -> None:
    found: list[ObjectSummary] = []
    try:
        async with _device(port, settings, device) as remote:
            objects, gaps = await read_object_list(remote)
            async for summary in summarize(remote, objects, _LISTED.values()):
                found.append(summary)
    finally:  # what was read before a failure is still worth having
        if as_json:
            for summary in found:
                keys = {key: summary.values.get(name) for key, name in _LISTED.items()}
                keys["name"] = values.as_text(keys["name"])
                missing = {"missing": summary.missing} if summary.missing else {}
                say(json.dumps({"object": str(summary.object)} | keys | missing))
        elif found:
            say_table(("Object", "Name", "Value"), map(_object_row, found))
    _fail_if_any([*gaps, *describe_missing(remote, found)], "the list is not complete")


async def read(
    port: Port, settings: Keywords, device: str, target: str, name: str, *, as_json: bool
) -> None:
    where = parse_reference(target, name)
    async with _device(port, settings, device) as remote:
        where = await remote.resolve(where)
        reading = await complete_array(remote, await remote.read(where))
        if reading.error and reading.value is None:
            raise reading.error
    value = reading.value
    if as_json:
        say(json.dumps(_keys(where) | {"value": value}))
    elif isinstance(value, list) and values.is_array(where):
        for index, element in enumerate(value, start=1):
            say(f"[{index}] {_readable(element)}")
    else:
        say(_readable(value))
    if reading.error:
        raise reading.error


def _fail_if_any(failures: Sequence[str], conclusion: str) -> None:
    for failure in failures:
        note(failure, "yellow")
    if failures:
        raise CommandError(conclusion)


async def write(
    port: Port, settings: Keywords, device: str, arguments: WriteArguments, *, as_json: bool
) -> None:
    async with _device(port, settings, device) as remote:
        where = await remote.resolve(arguments.where)
        value = await remote.write(where, arguments.text, arguments.priority, arguments.kind)
    level = "" if arguments.priority is None else f" at priority {arguments.priority}"
    if as_json:
        say(json.dumps(_keys(where) | {"value": value, "priority": arguments.priority}))
    elif value is None:
        say(f"Relinquished {where}{level}")
    else:
        say(f"Wrote {_readable(value)} to {where}{level}")


@asynccontextmanager
async def _client(port: Port, settings: Keywords) -> AsyncIterator[Client]:
    # It speaks no IPv6, so it spends none of its turns on that.
    quiet = {"router_discovery": False, "temporary_addresses": False, "addresses": ()}
    async with in_ring(port, settings | quiet) as node:
        with progress_bar() as progress, open_client(node, progress) as client:
            yield client


@asynccontextmanager
async def _device(port: Port, settings: Keywords, text: str) -> AsyncIterator[RemoteDevice]:
    device = parse_device(text)
    async with _client(port, settings) as client:
        try:
            yield await client.device(device)
        except NoAnswer as silence:
            if text.isdecimal() and not isinstance(device, int):
                raise NoAnswer(f"{silence} (device:{text} would mean a device number)") from None
            raise


def _keys(where: Reference) -> dict[str, Any]:
    return {"object": str(where.object), "property": str(where.property), "index": where.index}


def _station(device: DeviceSummary) -> str:
    mac = "?" if device.mac is None else str(device.mac)
    return f"{mac} > {device.address}" if device.address else mac


def _device_row(device: DeviceSummary) -> tuple[str, ...]:
    number = {None: "?", ANY_INSTANCE: f"{ANY_INSTANCE} (not set)"}.get(device.number)
    vendor = device.vendor or ("?" if device.vendor_id is None else f"vendor {device.vendor_id}")
    model, name = ("?" if text is None else text for text in (device.model, device.name))
    return _station(device), number or str(device.number), vendor, model, name


def _object_row(summary: ObjectSummary) -> tuple[str, ...]:
    cells = {name: _readable(value) for name, value in summary.values.items()}
    cells |= dict.fromkeys(summary.missing, "?")
    units = "" if cells.get("units") in (None, "no-units") else f" {cells['units']}"
    return str(summary.object), cells["object-name"], cells.get("present-value", "") + units


def _readable(value: values.Plain) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return ", ".join(map(_readable, value)) or "none"
    return json.dumps(value, ensure_ascii=False)
