"""`aiolobac bacnet devices`, `objects`, `read`, `watch` and `write`."""

import itertools
import json
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from aiolobac import Node, SettingsError
from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.notation import (
    ALL,
    ANY_INSTANCE,
    Reference,
    parse_device,
    parse_property,
    parse_reference,
    parse_references,
)
from aiolobac.bacnet.client.objects import (
    ObjectSummary,
    describe_missing,
    read_object_list,
    read_properties,
    summarize,
)
from aiolobac.bacnet.client.remote_device import Reading, RemoteDevice
from aiolobac.bacnet.client.requests import SILENT, NoAnswer, RequestError
from aiolobac.bacnet.client.search import MAX_DEVICES
from aiolobac.bacnet.client.trunk import (
    DeviceSummary,
    TrunkClient,
    find_duplicate_numbers,
    open_client,
)
from aiolobac.bacnet.client.values import readable
from aiolobac.bacnet.client.watch import POLL_INTERVAL, watching
from aiolobac.link.registry import Port
from aiolobac_apps.bacnet.point_list import PROPERTIES, PointList, open_point_list
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import in_ring
from aiolobac_apps.shell.options import STANDARD_STREAM, Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.runner import at_most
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


async def list_devices(
    port: Port | Node, settings: Keywords, *, as_json: bool, **scope: Any
) -> None:
    async with _client(port, settings) as client:
        devices = await client.devices(**scope)
    if as_json:
        for device in devices:
            say(json.dumps(asdict(device)))
    elif devices:
        say_table(("MAC", "Device", "Vendor", "Model", "Name"), map(_device_row, devices))
    _check_devices(devices, scope.get("slaves", False))


def _check_devices(devices: Sequence[DeviceSummary], slaves: bool) -> None:
    if not devices:
        hint = "" if slaves else "; --slaves finds those that cannot answer a Who-Is"
        raise CommandError(f"no device answered{hint}")
    for number, claimants in find_duplicate_numbers(devices).items():
        places = " and ".join(f"MAC {_station(device)}" for device in claimants)
        note(f"warning: {places} each claim to be device {number}", "yellow")
    if len(devices) >= MAX_DEVICES:
        note(f"warning: only the first {MAX_DEVICES} are listed; try --local", "yellow")


async def list_objects(
    port: Port | Node, settings: Keywords, device: str, *, as_json: bool
) -> None:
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


async def export_objects(
    port: Port | Node, settings: Keywords, device: str | None, path: Path, *, slaves: bool = False
) -> None:
    """Write the point list of one device, or of every device on the trunk."""
    address = None if device is None else parse_device(device)
    failures: list[str] = []
    with open_point_list(path) as points:
        async with _client(port, settings) as client:
            if address is None:
                devices = await client.devices(slaves=slaves, local=True)
                _check_devices(devices, slaves)
            else:
                devices = [await client.describe(await client.device(address))]
            for summary in devices:
                failures += await _export_device(client.device_of(summary), summary, points)
    if path != STANDARD_STREAM:
        note(f"Wrote {points.rows} rows to {path}")
    _fail_if_any(failures, "the point list is not complete")


async def _export_device(
    remote: RemoteDevice, summary: DeviceSummary, points: PointList
) -> list[str]:
    try:
        objects, gaps = await read_object_list(remote)
    except RequestError as error:
        objects, gaps = [], [str(error)]
    for gap in gaps:
        points.add_gap(summary, gap)
    incomplete = []
    async for point in summarize(remote, objects, PROPERTIES):
        points.add(summary, point)
        if point.missing:
            incomplete.append(point)
    return [*gaps, *describe_missing(remote, incomplete)]


async def read(
    port: Port | Node, settings: Keywords, device: str, *words: str, as_json: bool
) -> None:
    """`words` are objects and properties. One value is printed alone, and several with names."""
    wanted = parse_references(words)
    is_single = len(wanted) == 1 and wanted[0].property != ALL
    readings: list[Reading] = []
    try:
        async with _device(port, settings, device) as remote:
            wanted = [await remote.resolve(where) for where in wanted]
            async for reading in read_properties(remote, wanted):
                if is_single and reading.error and reading.value is None:
                    raise reading.error
                readings.append(reading)
    finally:
        _print_readings(readings, is_single=is_single, as_json=as_json)
    if is_single and readings[0].error:
        raise readings[0].error
    failures = [str(reading.error) for reading in readings if reading.error]
    conclusion = f"{len(failures)} of {len(readings)} properties could not be read"
    _fail_if_any(list(dict.fromkeys(failures)), conclusion)


def _print_readings(readings: Sequence[Reading], *, is_single: bool, as_json: bool) -> None:
    if as_json:
        for reading in readings:
            say(json.dumps(_reading_keys(reading)))
    elif readings and not is_single:
        rows = ((*str(each.where).split(" "), _reading_text(each)) for each in readings)
        say_table(("Object", "Property", "Value"), rows)
    elif readings:
        where, value = readings[0].where, readings[0].value
        if isinstance(value, list) and values.is_array(where):
            for index, element in enumerate(value, start=1):
                say(f"[{index}] {readable(element)}")
        else:
            say(readable(value))


async def watch(
    port: Port | Node,
    settings: Keywords,
    device: str,
    *words: str,
    as_json: bool,
    interval: float = POLL_INTERVAL,
    poll: bool = False,
    count: int | None = None,
    duration: float | None = None,
    show: Callable[[str], None] = say,
) -> None:
    """Print values, and again when they change. It fails if one is unreadable when it ends."""
    address, wanted = parse_device(device), parse_references(words)
    if any(where.property == ALL for where in wanted):
        raise SettingsError("name the properties to watch; all is only for read")
    latest: dict[Reference, Reading] = {}
    async with _client(port, settings, show_progress=False) as client:
        remote = await client.device(address)
        wanted = [await remote.resolve(where) for where in wanted]
        async with (
            watching(remote, wanted, interval, client.rng, cov=not poll) as changes,
            at_most(duration),
        ):
            for _ in itertools.count() if count is None else range(count):
                reading = await changes.get()
                latest[reading.where] = reading
                time = datetime.now().astimezone().isoformat(timespec="milliseconds")
                if as_json:
                    show(json.dumps({"time": time} | _reading_keys(reading)))
                else:
                    show(f"{time[:10]} {time[11:19]}  {reading.where}  {_reading_text(reading)}")
    failures = dict.fromkeys(str(reading.error) for reading in latest.values() if reading.error)
    _fail_if_any(list(failures), "not every value could be read at the end")


def _reading_keys(reading: Reading) -> dict[str, Any]:
    error = {"error": reading.error.reason} if reading.error else {}
    return _keys(reading.where) | {"value": reading.value} | error


def _reading_text(reading: Reading) -> str:
    if reading.error is None:
        return readable(reading.value)
    return f"{'?' if reading.value is None else readable(reading.value)} ({reading.error.reason})"


def _fail_if_any(failures: Sequence[str], conclusion: str) -> None:
    for failure in failures:
        note(failure, "yellow")
    if failures:
        raise CommandError(conclusion)


async def write(
    port: Port | Node, settings: Keywords, device: str, arguments: WriteArguments, *, as_json: bool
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
        say(f"Wrote {readable(value)} to {where}{level}")


@asynccontextmanager
async def _client(
    port: Port | Node, settings: Keywords, *, show_progress: bool = True
) -> AsyncIterator[TrunkClient]:
    # These commands use no IPv6, so they should not spend turns of the token on it.
    quiet = {"router_discovery": False, "temporary_addresses": False, "addresses": ()}
    async with in_ring(port, settings | quiet) as node:
        bar = progress_bar() if show_progress else nullcontext(lambda *_: None)
        with bar as progress, open_client(node, progress) as client:
            yield client


@asynccontextmanager
async def _device(port: Port | Node, settings: Keywords, text: str) -> AsyncIterator[RemoteDevice]:
    device = parse_device(text)
    async with _client(port, settings) as client:
        try:
            yield await client.device(device)
        except NoAnswer as silence:
            if text.isdecimal() and not isinstance(device, int) and silence.reason == SILENT:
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
    cells = {name: readable(value) for name, value in summary.values.items()}
    cells |= dict.fromkeys(summary.missing, "?")
    units = "" if cells.get("units") in (None, "no-units") else f" {cells['units']}"
    return str(summary.object), cells["object-name"], cells.get("present-value", "") + units
