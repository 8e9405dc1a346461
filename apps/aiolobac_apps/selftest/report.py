"""A self-test's measurements and verdict: for a person, and for a script."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from statistics import median
from typing import Any

from aiolobac.link.mstp.selftest import SelfTest
from aiolobac.link.registry import Port
from aiolobac.mstp.fitness import Direction, Series, Verdict, judge
from aiolobac.settings.model import Settings
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say

_ROW = "{:>6}  {:<6}  {:<4}  {:>16}  {:>10}  {:>6}  {:>7}  {:>9}"
_TITLES = "bit/s", "Way", "Echo", "Latency (worst)", "Turnaround", "Short", "Answers", "Full-size"
_WIDTH = 92


async def try_ports(port_a: Port, port_b: Port, keywords: Keywords, *, as_json: bool) -> None:
    test, directions = SelfTest(port_a, port_b, Settings.parse(keywords)), list[Direction]()
    note("Listening first, to be sure that nobody else is on the line")
    async for each in test.run():
        directions.append(each)
        if not as_json:
            _print_row(each, directions[0])
    verdict = judge(directions, test.refusals)
    if as_json:
        say(json.dumps(_data(directions, verdict)))
    else:
        _print_verdict(verdict)
    if verdict.unfit_rates:
        raise CommandError(f"not fit for a trunk at {_rates(verdict.unfit_rates)}")


def _print_row(way: Direction, first: Direction) -> None:
    if way is first:
        say(f"A is {way.sender}, B is {way.receiver}")
        say(_ROW.format(*_TITLES))
    latency, turnaround = _spread(way.latencies), _spread(way.turnarounds)
    say(
        _ROW.format(
            way.baud,
            "A to B" if way.sender == first.sender else "B to A",
            "yes" if way.echo else "no",
            "{median:.1f} ({max:.1f}) ms".format(**latency) if latency else "-",
            "{median:.1f} ms".format(**turnaround) if turnaround else "-",
            *(_tally(series) for series in (way.short, way.answers, way.full)),
        )
    )


def _print_verdict(verdict: Verdict) -> None:
    for each in verdict.findings:
        say()
        fault = each.severity == "fault"
        text = f"{each.severity:<6}  At {_rates(each.rates)}: {each.message}"
        for line in _wrapped(text):
            say(line, "red" if fault else "yellow")
        for line in _wrapped(f"{'':8}{'Cure: ' if fault else ''}{each.cure}"):
            say(line)
    say()
    if verdict.fit_rates:
        say(f"Fit for a trunk at {_rates(verdict.fit_rates)}.", "green")
    if verdict.unfit_rates:
        say(f"Not fit for a trunk at {_rates(verdict.unfit_rates)}.", "red")
    elif not verdict.fit_rates:
        say("No fault was found, but no rate is proven.", "yellow")


def _data(directions: list[Direction], verdict: Verdict) -> dict[str, Any]:
    return {
        "fit": not verdict.unfit_rates,
        "fit_rates": verdict.fit_rates,
        "unfit_rates": verdict.unfit_rates,
        "findings": [asdict(each) for each in verdict.findings],
        "measurements": [
            {
                "baud": way.baud,
                "sender": way.sender,
                "receiver": way.receiver,
                "echo": way.echo,
                "latency_ms": _spread(way.latencies),
                "turnaround_ms": _spread(way.turnarounds),
                "short_frames": _counts(way.short),
                "answers": _counts(way.answers),
                "full_size_frames": _counts(way.full),
            }
            for way in directions
        ],
    }


def _spread(seconds: list[float]) -> dict[str, float] | None:
    if not seconds:
        return None
    return {"median": round(1000 * median(seconds), 3), "max": round(1000 * max(seconds), 3)}


def _counts(series: Series) -> dict[str, int]:
    return {"sent": series.sent, "arrived": len(series.seconds)}


def _tally(series: Series) -> str:
    return f"{len(series.seconds)}/{series.sent}" if series.sent else "-"


def _rates(rates: Sequence[int]) -> str:
    return f"{', '.join(map(str, rates))} bit/s"


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, subsequent_indent=" " * 8, break_long_words=False, break_on_hyphens=False
    )
