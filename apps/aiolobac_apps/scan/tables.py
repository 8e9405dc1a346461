"""The facts of a survey as rows of text, which the terminal and the HTML report both show."""

from typing import NamedTuple

from aiolobac.analysis.devices import Device
from aiolobac.analysis.findings import counted, format_addresses
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey
from aiolobac_apps.shell.output import printable

NOTHING = "-"
WORDS = ("Role", "IPv6", "Vendor", "Name", "Model", "Address")
"""The columns that do not hold numbers."""


class Rows(NamedTuple):
    titles: tuple[str, ...]
    rows: list[tuple[str, ...]]
    """Printable. Each starts with a MAC address."""


def overview(survey: Survey, source: str) -> dict[str, str]:
    span = f" in {survey.duration:.1f} s" if survey.duration else ""
    facts = {
        "Trunk": printable(source),
        "Baud rate": f"{survey.baud} bit/s" if survey.baud else "unknown",
        "Heard": f"{counted(survey.frames, 'frame')}{span}, {survey.errors.total():,} bad",
    }
    if not survey.stations:
        return facts
    if survey.utilisation is not None:
        facts["Wire in use"] = f"{survey.utilisation:.0%} of the time"
    elif survey.duration:
        facts["Wire in use"] = f"{survey.octets / survey.duration:,.0f} octets/s"
    facts["Ring"] = " > ".join(map(str, survey.ring)) or "none"
    if survey.rotations.count:
        usual, worst = duration(survey.rotations.median), duration(survey.rotations.worst)
        facts["Rotation"] = f"{usual}, at worst {worst}"
    facts["Free addresses"] = format_addresses(survey.free_addresses) or "none"
    return facts


def stations(survey: Survey) -> Rows:
    ring = survey.ring
    titles = "MAC", "Role", "IPv6", "Frames", "Data", "Wire", "Answer", "Retries", "Errors"
    rows: list[tuple[str, ...]] = [
        (
            str(station.mac),
            role(station, ring),
            "yes" if station.ipv6_frames else NOTHING,
            f"{station.frames:,}",
            f"{station.data_frames:,}",
            f"{wire_share(station, survey):.0%}",
            duration(station.answers.median),
            f"{station.tokens_missed:,}",
            f"{station.bad_frames + station.oversize_frames:,}",
            _text(station.max_master),
        )
        for station in survey.stations
    ]
    return Rows((*titles, "Max_Master"), rows)


def devices(survey: Survey) -> Rows:
    """The stations that have said who they are, have been asked something, or route."""
    rows: list[tuple[str, ...]] = []
    directory = survey.directory
    routed = [device.mac for device in directory.devices if device.address]
    for station in survey.stations:
        mac, replies = station.mac, station.replies
        own = directory.at(mac)
        if not (own or replies.count or station.postponed or mac in directory.routers):
            continue
        number, vendor, name = _identity(own or Device(mac))
        if mac in directory.routers:
            router = (
                f"router to {counted(routed.count(mac), 'device')}" if mac in routed else "router"
            )
            name = f"({router})" if name == NOTHING else f"{name} ({router})"
        times = duration(replies.median), duration(replies.worst)
        rows.append((str(mac), number, vendor, name, *times, f"{station.postponed:,}"))
    return Rows(("MAC", "Device", "Vendor", "Name", "Reply", "At worst", "Postponed"), rows)


def routed_devices(survey: Survey) -> Rows:
    rows: list[tuple[str, ...]] = [
        (str(device.mac), device.address, *_identity(device))
        for device in survey.directory.devices
        if device.address
    ]
    return Rows(("Router", "Address", "Device", "Vendor", "Name"), rows)


def role(station: Station, ring: list[int]) -> str:
    if station.mac in ring:
        return "master"
    if station.is_master:
        return "outside ring"
    return "poller" if station.requests_sent else "slave"


def wire_share(station: Station, survey: Survey) -> float:
    """Its part of all the octets that were heard."""
    return station.octets / (survey.octets + survey.noise or 1)


def duration(seconds: float | None) -> str:
    return NOTHING if seconds is None else f"{seconds * 1000:,.1f} ms"


def _identity(device: Device) -> tuple[str, str, str]:
    vendor = _text(device.vendor_name or device.vendor)
    if device.vendor_name and device.vendor is not None:
        vendor += f" ({device.vendor})"
    return _text(device.number), vendor, _text(device.name or None)


def _text(value: object) -> str:
    return NOTHING if value is None else printable(str(value))
