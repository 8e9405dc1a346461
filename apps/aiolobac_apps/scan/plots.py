"""The plots of the HTML report, as inline SVG. Their colours come from the page's style sheet."""

import math
from collections.abc import Sequence
from html import escape

from aiolobac.analysis.survey import Survey
from aiolobac.mstp.timing import T_REPLY_DELAY, T_USAGE_DELAY, octet_time
from aiolobac_apps.scan.tables import wire_share

_WIDTH, _HEIGHT = 840, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 824, 28, 188
_MAX_LABELS = 32
_WIDEST_BAR = 48


class _Plot:
    """A frame with a vertical axis from 0 to at least `highest`."""

    def __init__(self, unit: str, highest: float, across: str) -> None:
        step = _round_step(highest / 4)
        steps = max(math.ceil(highest / step - 1e-9), 1)
        self._ceiling = steps * step
        self._parts = [
            _label(_LEFT - 8, _TOP - 14, unit, "end" if len(unit) < 4 else "middle"),
            _label((_LEFT + _RIGHT) / 2, _HEIGHT - 4, across),
        ]
        for value in (n * step for n in range(steps + 1)):
            self._rule(value, "grid")
            self._parts.append(_label(_LEFT - 8, self._y(value) + 4, f"{value:,g}", "end"))

    def bar(
        self, start: float, end: float, low: float, high: float, style: str, tip: str = ""
    ) -> None:
        """`start` and `end` are fractions of the width."""
        top, bottom = self._y(high), self._y(low)
        self._parts.append(
            f'<rect class="{style}" x="{_x(start):.1f}" y="{top:.1f}" '
            f'width="{_x(end) - _x(start):.1f}" height="{bottom - top:.1f}">'
            + (f"<title>{escape(tip)}</title>" if tip else "")
            + "</rect>"
        )

    def line(self, points: Sequence[tuple[float, float]], style: str) -> None:
        # A repeated first point makes a line of one point visible.
        text = " ".join(f"{_x(x):.1f},{self._y(y):.1f}" for x, y in (*points[:1], *points))
        self._parts.append(f'<polyline class="{style}" points="{text}"/>')

    def limit(self, value: float) -> None:
        self._rule(value, "limit")

    def tick(self, position: float, text: str) -> None:
        self._parts.append(_label(_x(position), _BOTTOM + 17, text))

    def figure(self, title: str, legend: dict[str, str]) -> str:
        keys = "".join(f'<span class="key {style}">{text}</span>' for style, text in legend.items())
        return (
            f"<figure><figcaption><b>{title}</b>{keys}</figcaption>"
            f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title}">'
            f"{''.join(self._parts)}</svg></figure>"
        )

    def _y(self, value: float) -> float:
        return _BOTTOM - (_BOTTOM - _TOP) * min(value / self._ceiling, 1)

    def _rule(self, value: float, style: str) -> None:
        y = f"{self._y(value):.1f}"
        self._parts.append(f'<line class="{style}" x1="{_LEFT}" x2="{_RIGHT}" y1="{y}" y2="{y}"/>')


def figures(survey: Survey) -> list[str]:
    """Those for which the survey has something to show."""
    stations = survey.stations
    answers = {s.mac: s.answers.median for s in stations}
    replies = {s.mac: s.replies.worst for s in stations if s.replies.count}
    shares = {s.mac: 100 * wire_share(s, survey) for s in stations}
    drawn = [
        _rotation(survey),
        _delays("Answer delay by station", "median", answers, T_USAGE_DELAY),
        _delays("Reply time by station", "slowest", replies, T_REPLY_DELAY),
        _wire(survey),
        shares
        and _bars(shares, "%", 0).figure(
            "Use of the wire by station", {"main": "share of all octets"}
        ),
    ]
    return [figure for figure in drawn if figure]


def _rotation(survey: Survey) -> str | None:
    if not (survey.rotations.worst and survey.duration):
        return None
    plot = _over_time("ms", 1000 * survey.rotations.worst, survey.duration)
    means, width = [], survey.history.width / survey.duration
    for index, span in enumerate(survey.history.spans):
        if span.rotations:
            start, end = index * width, min((index + 1) * width, 1)
            plot.bar(start, end, 0, 1000 * span.slowest_rotation, "pale")
            means.append(((start + end) / 2, 1000 * span.rotation_total / span.rotations))
    plot.line(means, "trace")
    return plot.figure("Token rotation over time", {"main": "mean", "pale": "slowest"})


def _wire(survey: Survey) -> str | None:
    if not (survey.duration and survey.stations):
        return None
    unit, scale = ("%", 100 * octet_time(survey.baud)) if survey.baud else ("octets/s", 1.0)
    width, columns = survey.history.width, []
    for index, span in enumerate(survey.history.spans):
        start, end = index * width, min((index + 1) * width, survey.duration)
        if end - start >= width / 2:  # a last sliver would give a wild rate
            data = scale * span.data_octets / (end - start)
            columns.append((start, end, data, data + scale * span.other_octets / (end - start)))
    highest = 100 if survey.baud else max((column[-1] for column in columns), default=1)
    plot = _over_time(unit, highest, survey.duration)
    for start, end, data, total in columns:
        plot.bar(start / survey.duration, end / survey.duration, 0, data, "main")
        plot.bar(start / survey.duration, end / survey.duration, data, total, "pale")
    return plot.figure(
        "Use of the wire over time", {"main": "data", "pale": "tokens, polls and the rest"}
    )


def _over_time(unit: str, highest: float, seconds: float) -> _Plot:
    name, size = "seconds", 1
    if seconds >= 300:
        name, size = ("minutes", 60) if seconds < 300 * 60 else ("hours", 3600)
    plot, step = _Plot(unit, highest, name), _round_step(seconds / size / 10)
    for n in range(int(seconds / size / step) + 1):
        plot.tick(n * step * size / seconds, f"{n * step:,g}")
    return plot


def _delays(title: str, what: str, delays: dict[int, float | None], limit: float) -> str | None:
    known = {mac: 1000 * delay for mac, delay in delays.items() if delay is not None}
    if not known:
        return None
    plot = _bars(known, "ms", 1000 * limit)
    return plot.figure(title, {"main": what, "over": f"the limit of {1000 * limit:g} ms"})


def _bars(values: dict[int, float], unit: str, limit: float) -> _Plot:
    plot = _Plot(unit, max(limit, *values.values()), "station")
    half = min(0.38 / len(values), _WIDEST_BAR / 2 / (_RIGHT - _LEFT))
    for index, (mac, value) in enumerate(values.items()):
        middle, style = (index + 0.5) / len(values), "over" if 0 < limit < value else "main"
        plot.bar(
            middle - half, middle + half, 0, value, style, f"Station {mac}: {value:.1f} {unit}"
        )
        if index % math.ceil(len(values) / _MAX_LABELS) == 0:
            plot.tick(middle, str(mac))
    if limit:
        plot.limit(limit)
    return plot


def _round_step(least: float) -> float:
    """1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(max(least, 1e-6)))
    return next((n * power for n in (1, 2, 2.5, 5) if n * power >= least), 10 * power)


def _x(fraction: float) -> float:
    """Rounded as it will be written, so that neighbouring bars meet."""
    return round(_LEFT + (_RIGHT - _LEFT) * fraction, 1)


def _label(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'
