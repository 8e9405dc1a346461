"""The commissioning report of `scan --html`: one file, with no script and nothing to fetch."""

from datetime import datetime
from html import escape
from importlib.metadata import version
from importlib.resources import files

from aiolobac.analysis.findings import Finding, diagnose
from aiolobac.analysis.survey import Survey
from aiolobac_apps.scan import plots, tables

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STATIONS = (
    "Wire is the station's share of all octets. Answer is the median time that it took to use the "
    "token or answer a poll. Retries are tokens that had to be sent to it again, and errors are "
    "its frames that others could not accept. Only the highest master shows its Max_Master."
)
_DEVICES = (
    "Numbers and names are those that were overheard or asked for. Reply is the median time "
    "from a request to its reply, or to the notice that the reply is postponed."
)
_NOT_READ = "BACnet messages were not read, so device numbers, repeats and storms were not checked."


def report_page(survey: Survey, source: str, heading: tables.Heading, made: datetime) -> str:
    findings = diagnose(survey)
    faults = [finding for finding in findings if finding.severity == "fault"]
    blamed = {mac for fault in faults for mac in fault.stations}
    facts = {"Date": f"{made:%Y-%m-%d %H:%M %Z}"} | tables.overview(survey, source, heading)
    tone = "fault" if faults else "ok" if survey.stations else "advice"
    method = "listening and asking for names" if survey.was_identified else "listening alone"
    body = [
        "<h1>MS/TP commissioning report</h1>",
        f'<p class="verdict {tone}">{tables.verdict(survey, findings)}</p>',
        "<dl>",
        *(f"<dt>{title}</dt><dd>{escape(fact)}</dd>" for title, fact in facts.items()),
        "</dl>",
        f'<p class="remark">{_NOT_READ}</p>' if "bacnet" in survey.readers.missed else "",
        _section("Findings", "".join(map(_finding, findings))),
        _section("Stations", _table(tables.stations(survey), blamed, _STATIONS)),
        _section("Devices", _table(tables.devices(survey), blamed, _DEVICES)),
        _section("Timing and load", "\n".join(plots.figures(survey))),
        _section("Devices behind routers", _table(tables.routed_devices(survey), set(), "")),
        f"<footer>Made on {made:%Y-%m-%d at %H:%M %Z} by aiolobac {version('aiolobac')}, from "
        f"{method}. Times are only as fine as the listening adapter's latency.</footer>",
    ]
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>MS/TP commissioning report: {escape(facts['Trunk'])}</title>",
        f"<style>\n{style}</style>",
    ]
    page = '<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body
    return "\n".join(filter(None, page)) + "\n</body>\n</html>\n"


def _section(title: str, content: str) -> str:
    return content and f"<section><h2>{title}</h2>\n{content}</section>"


def _finding(finding: Finding) -> str:
    times = tables.times_of(finding)
    effects = "".join(f"<li>{escape(effect.seen)}</li>" for effect in finding.effects)
    return (
        f'<div class="finding {finding.severity}"><b>{finding.severity.capitalize()}</b>'
        f"<p>{escape(finding.seen)}</p>"
        + (times and f"<b>Seen</b><p>{times}</p>")
        + (effects and f"<b>Effects</b><ul>{effects}</ul>")
        + f"<b>Cure</b><p>{escape(finding.cure)}</p></div>\n"
    )


def _table(rows: tables.Rows, blamed: set[int], remark: str) -> str:
    if not rows.rows:
        return ""
    styles = [' class="words"' if title in tables.WORDS else "" for title in rows.titles]

    def line(tag: str, cells: tuple[str, ...], style: str = "") -> str:
        pairs = zip(styles, cells, strict=True)
        return f"<tr{style}>{''.join(f'<{tag}{s}>{escape(c)}</{tag}>' for s, c in pairs)}</tr>\n"

    lines = (line("td", row, ' class="blamed"' * (int(row[0]) in blamed)) for row in rows.rows)
    return (
        f'<div class="wide"><table><thead>{line("th", rows.titles)}</thead>'
        f"<tbody>{''.join(lines)}</tbody></table></div>"
    ) + (remark and f'<p class="remark">{remark}</p>')
