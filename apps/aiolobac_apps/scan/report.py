"""A survey as `scan` shows it: for a person, and for a script."""

from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from aiolobac.analysis.devices import HeardDevice
from aiolobac.analysis.findings import Finding, diagnose
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey
from aiolobac_apps.scan import tables
from aiolobac_apps.scan.tables import NO_HEADING, Heading

_STYLES = {"IPv6": "green", "Retries": "yellow", "Errors": "yellow", "Device": "cyan"}
_FREE_TEXT = ("Vendor", "Name")
_WHOLE_NAME = 24
"""A name of this length stays on one line, at the expense of the vendor's."""


def report_data(survey: Survey, source: str, heading: Heading = NO_HEADING) -> dict[str, Any]:
    ring, start = survey.ring, tables.start_of(survey)
    return {
        "date": start and start.isoformat(timespec="seconds"),
        **{key: text or None for key, text in heading._asdict().items()},
        "source": source,
        "baud": survey.baud,
        "seconds": round(survey.duration, 3),
        "frames": survey.frames,
        "missed_frames": survey.lost_frames,
        "errors": dict(survey.errors),
        "noise_octets": survey.noise,
        "utilisation": survey.utilisation and round(survey.utilisation, 4),
        "ring": ring,
        "rotation_ms": _milliseconds(survey.rotations.median),
        "slowest_rotation_ms": _milliseconds(survey.rotations.worst),
        "tokens_lost": survey.turns.tokens_lost,
        "stations": [_station_data(survey, station, ring) for station in survey.stations],
        "devices": [
            {"mac": device.mac, "address": device.address, **_identity(device)}
            for device in survey.directory.devices
        ],
        "free_addresses": survey.free_addresses,
        "findings": list(map(_finding_data, diagnose(survey))),
    }


def _finding_data(finding: Finding) -> dict[str, Any]:
    keys = "kind", "severity", "message", "cure", "stations", "affected"
    first, last = finding.period or (None, None)
    return {key: getattr(finding, key) for key in keys} | {
        "first_seen": first,
        "last_seen": last,
        "effects": list(map(_finding_data, finding.effects)),
    }


def _station_data(survey: Survey, station: Station, ring: list[int]) -> dict[str, Any]:
    return {
        "mac": station.mac,
        "role": tables.role(station, ring),
        "ipv6": bool(station.ipv6_frames),
        "router": station.mac in survey.directory.routers,
        **_identity(survey.directory.at(station.mac) or HeardDevice(station.mac)),
        "frames": station.frames,
        "data_frames": station.data_frames,
        "octets": station.octets,
        "wire_share": round(tables.wire_share(station, survey), 4),
        "answer_ms": _milliseconds(station.answers.median),
        "reply_ms": _milliseconds(station.replies.median),
        "slowest_reply_ms": _milliseconds(station.replies.worst),
        "late_replies": station.late_replies,
        "postponed": station.postponed,
        "retries": station.tokens_missed,
        "errors": station.bad_frames + station.oversize_frames,
        "max_master": station.max_master,
    }


def _identity(device: HeardDevice) -> dict[str, Any]:
    return {
        "device": device.number,
        "vendor": device.vendor,
        "vendor_name": device.vendor_name,
        "model": device.model,
        "name": device.name,
    }


def report_view(survey: Survey, source: str, heading: Heading = NO_HEADING) -> RenderableType:
    findings = diagnose(survey)
    blamed = {mac for each in findings if each.severity == "fault" for mac in each.stations}
    overview = Table.grid(padding=(0, 2))
    overview.add_column(style="bold", no_wrap=True)
    overview.add_column(overflow="fold")
    for title, fact in tables.overview(survey, source, heading).items():
        overview.add_row(title, Text(fact, "cyan" if title == "Ring" else ""))
    parts: list[RenderableType] = [overview]
    for rows in tables.stations(survey), tables.devices(survey):
        if rows.rows:
            parts += ["", _table(rows, blamed)]
    return Group(*parts, "", _findings(survey, findings))


def _table(rows: tables.Rows, blamed: set[int]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for column, title in enumerate(rows.titles):
        longest = max(cell_len(row[column]) for row in rows.rows)
        table.add_column(
            title,
            justify="left" if title in tables.WORDS else "right",
            no_wrap=title not in (*_FREE_TEXT, "Role"),
            overflow="fold",
            # With `min_width`, Rich would push the last columns off the screen.
            width=max(longest, len(title)) if title == "Name" and longest <= _WHOLE_NAME else None,
        )
    for mac, *cells in rows.rows:
        table.add_row(
            Text(mac, "bold red" if int(mac) in blamed else "bold"),
            *(
                Text(cell, "" if cell in (tables.NOTHING, "0") else _STYLES.get(title, ""))
                for title, cell in zip(rows.titles[1:], cells, strict=True)
            ),
        )
    return table


def _findings(survey: Survey, findings: list[Finding]) -> RenderableType:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True)
    grid.add_column()
    if not any(finding.severity == "fault" for finding in findings):
        label = Text("ok", "bold green") if survey.stations else Text("unknown", "yellow")
        grid.add_row(label, f"{tables.verdict(survey, findings)}.")
    for finding in findings:
        style = "bold red" if finding.severity == "fault" else "yellow"
        text = Text(finding.message)
        if times := tables.times_of(finding):
            text.append(f" Seen {times}.", "dim")
        grid.add_row(Text(finding.severity, style), text)
        for effect in finding.effects:
            grid.add_row("", Text(f"As a result: {effect.seen}", "dim"))
    return grid


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)
