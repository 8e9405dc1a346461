"""The facts of a survey as rows of text, which the terminal and the HTML report both show."""

from datetime import datetime
from typing import NamedTuple

from aiolobac.analysis.devices import HeardDevice
from aiolobac.analysis.findings import Finding, counted, format_addresses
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


class Heading(NamedTuple):
    """What the user says of the place and of themselves."""

    site: str = ""
    panel: str = ""
    technician: str = ""


NO_HEADING = Heading()
_FIRST_DATE = 10**8
"""A time before this counts from the start of a recording, and is no date."""


def start_of(survey: Survey) -> datetime | None:
    """When the first frame was heard, in local time, if the capture has dates."""
    period = survey.timing.period(("frame",), ())
    return period and _as_date(period.first)


def times_of(finding: Finding) -> str:
    """When it was seen: as times of day, or else as seconds into the recording."""
    if finding.period is None:
        return ""
    first, last = map(_as_date, finding.period)
    if first and last:
        form = "%H:%M:%S" if first.date() == last.date() else "%Y-%m-%d %H:%M:%S"
        times = f"{first:{form}}", f"{last:{form}}"
    else:
        times = f"{finding.period.first:.1f} s", f"{finding.period.last:.1f} s"
    return f"at {times[0]}" if times[0] == times[1] else f"from {times[0]} to {times[1]}"


def verdict(survey: Survey, findings: list[Finding]) -> str:
    if faults := sum(finding.severity == "fault" for finding in findings):
        return f"{counted(faults, 'fault')} found"
    return "No fault found" if survey.stations else "The trunk could not be judged"


def _as_date(time: float) -> datetime | None:
    return datetime.fromtimestamp(time).astimezone() if _FIRST_DATE < time < 2**32 else None


def overview(survey: Survey, source: str, heading: Heading) -> dict[str, str]:
    span = f" in {survey.duration:.1f} s" if survey.duration else ""
    start = start_of(survey)
    facts = {"Date": f"{start:%Y-%m-%d %H:%M %Z}"} if start else {}
    facts |= {key.capitalize(): printable(text) for key, text in heading._asdict().items() if text}
    facts |= {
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
    if overflow := survey.directory.overflow:
        facts["Not listed"] = f"too many routed devices; {counted(overflow, 'message')} ignored"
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
        number, vendor, name = _identity(own or HeardDevice(mac))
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


def _identity(device: HeardDevice) -> tuple[str, str, str]:
    vendor = _text(device.vendor_name or device.vendor)
    if device.vendor_name and device.vendor is not None:
        vendor += f" ({device.vendor})"
    return _text(device.number), vendor, _text(device.name or None)


def _text(value: object) -> str:
    return NOTHING if value is None else printable(str(value))
