"""A survey as `scan` shows it: for a person, and for a script."""

from dataclasses import asdict
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from aiolobac.analysis.findings import Finding, counted, diagnose, format_addresses
from aiolobac.analysis.survey import Station, Survey
from aiolobac_apps.shell.output import printable

_COLUMNS = ("MAC", "Role", "IPv6", "Frames", "Data", "Answer", "Retries", "Errors", "Max_Master")


def report_data(survey: Survey, source: str) -> dict[str, Any]:
    ring = survey.ring
    return {
        "source": source,
        "baud": survey.baud,
        "seconds": round(survey.duration, 3),
        "frames": survey.frames,
        "errors": dict(survey.errors),
        "noise_octets": survey.noise,
        "utilisation": survey.utilisation and round(survey.utilisation, 4),
        "ring": ring,
        "rotation_ms": _milliseconds(survey.rotation),
        "tokens_lost": survey.tokens_lost,
        "stations": [
            {
                "mac": station.mac,
                "role": _role(station, ring),
                "ipv6": bool(station.ipv6_frames),
                "frames": station.frames,
                "data_frames": station.data_frames,
                "answer_ms": _milliseconds(station.answer_delay),
                "retries": station.tokens_missed,
                "errors": station.bad_frames,
                "max_master": station.max_master,
            }
            for station in survey.stations
        ],
        "free_addresses": survey.free_addresses,
        "findings": [asdict(finding) for finding in diagnose(survey)],
    }


def report_view(survey: Survey, source: str) -> RenderableType:
    findings = diagnose(survey)
    parts: list[RenderableType] = [_overview(survey, source)]
    if survey.stations:
        parts.append(_stations(survey, findings))
    return Group(*parts, _findings(findings))


def _overview(survey: Survey, source: str) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    grid.add_row("Trunk", printable(source))
    grid.add_row("Baud rate", f"{survey.baud} bit/s" if survey.baud else "unknown")
    span = f" in {survey.duration:.1f} s" if survey.duration else ""
    grid.add_row("Heard", f"{counted(survey.frames, 'frame')}{span}, {survey.errors.total():,} bad")
    if not survey.stations:
        return grid
    if survey.utilisation is not None:
        grid.add_row("Wire in use", f"{survey.utilisation:.0%} of the time")
    elif survey.duration:
        grid.add_row("Wire in use", f"{survey.octets / survey.duration:,.0f} octets/s")
    grid.add_row("Ring", Text(" > ".join(map(str, survey.ring)) or "none", "cyan"))
    if survey.rotation is not None:
        usual, worst = _duration(survey.rotation), _duration(survey.slowest_rotation)
        grid.add_row("Rotation", f"{usual}, at worst {worst}")
    grid.add_row("Free addresses", format_addresses(survey.free_addresses) or "none")
    return grid


def _stations(survey: Survey, findings: list[Finding]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in _COLUMNS:
        table.add_column(title, justify="left" if title in ("Role", "IPv6") else "right")
    ring = survey.ring
    blamed = {mac for each in findings if each.severity == "fault" for mac in each.stations}
    for station in survey.stations:
        table.add_row(
            Text(str(station.mac), "bold red" if station.mac in blamed else "bold"),
            _role(station, ring),
            Text("yes", "green") if station.ipv6_frames else "-",
            f"{station.frames:,}",
            f"{station.data_frames:,}",
            _duration(station.answer_delay),
            _tally(station.tokens_missed),
            _tally(station.bad_frames),
            "-" if station.max_master is None else str(station.max_master),
        )
    return table


def _findings(findings: list[Finding]) -> RenderableType:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(no_wrap=True)
    grid.add_column()
    if not any(finding.severity == "fault" for finding in findings):
        grid.add_row(Text("ok", "bold green"), "No fault found.")
    for finding in findings:
        style = "bold red" if finding.severity == "fault" else "yellow"
        grid.add_row(Text(finding.severity, style), finding.message)
    return grid


def _role(station: Station, ring: list[int]) -> str:
    if station.mac in ring:
        return "master"
    return "outside ring" if station.is_master else "slave"


def _tally(count: int) -> Text:
    return Text(f"{count:,}", "yellow" if count else "")


def _milliseconds(seconds: float | None) -> float | None:
    return None if seconds is None else round(seconds * 1000, 3)


def _duration(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:,.1f} ms"
