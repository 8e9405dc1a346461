"""What a survey says is wrong with a trunk: each cause, with its effects listed under it. Pure."""

from collections import defaultdict
from dataclasses import replace

from aiolobac.analysis.causes import find_cause
from aiolobac.analysis.rules import bacnet, listening, ring, wire
from aiolobac.analysis.rules.finding import Finding, counted, format_addresses
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey

__all__ = ["Finding", "counted", "diagnose", "format_addresses"]

# Each rule is named for the finding that it gives. A cause comes before what it can explain.
_RULES = (
    wire.duplicate_address,
    wire.oversize_frames,
    ring.late_replies,
    ring.slow_answers,
    wire.out_of_turn,
    wire.garbled_answers,
    wire.noise,
    ring.no_token,
    ring.max_master,
    ring.visitor,
    ring.token_unused,
    ring.missed_tokens,
    ring.station_lost,
    ring.token_lost,
    ring.unanswered_requests,
    bacnet.repeated_requests,
)
_OF_THE_WHOLE_TRUNK = (
    wire.out_of_turn,
    wire.noise,
    ring.no_token,
    ring.token_lost,
    ring.max_master,
)
_EVENTS = {
    "duplicate_address": ("duplicate_address", "garbled_answers", "announcement"),
    "duplicate_device": ("announcement",),
    "unconfigured_device": ("announcement",),
    "device_renumbered": ("announcement",),
    "station_lost": ("missed_tokens",),
    "token_unused": ("missed_tokens",),
    "visitor": ("frame",),
}
"""The events that give a finding its times, if they are not named as the finding is."""


def diagnose(survey: Survey) -> list[Finding]:
    """The findings that no other explains, faults first."""
    if reason := listening.unreadable(survey):
        findings = [reason, *listening.listening_limits(survey)]
    else:
        findings = [
            *listening.bad_clock(survey),
            *_causes(survey),
            *bacnet.device_numbers(survey),
            *bacnet.broadcast_storm(survey),
            *ring.sole_master(survey),
            *ring.wasted_polling(survey),
            *listening.listening_limits(survey),
        ]
    return sorted((_with_times(survey, f) for f in findings), key=lambda f: f.severity != "fault")


def _causes(survey: Survey) -> list[Finding]:
    causes: list[Finding] = []
    stations = [station for _, station in sorted(survey.addresses.items())]
    for rule in _RULES:
        groups: dict[int | None, list[Station]] = defaultdict(list)
        if rule in _OF_THE_WHOLE_TRUNK:
            groups[None] = stations
        else:
            for station in stations:
                groups[find_cause(survey, causes, rule.__name__, station)].append(station)
        for index, group in groups.items():
            for finding in rule(survey, group):
                cause = index
                if rule in _OF_THE_WHOLE_TRUNK:
                    only = survey.addresses[finding.stations[0]] if finding.stations else None
                    cause = find_cause(survey, causes, finding.kind, only)
                if cause is None:
                    causes.append(finding)
                else:
                    effect = replace(finding, stations=(), affected=finding.about)
                    causes[cause] = replace(causes[cause], effects=(*causes[cause].effects, effect))
    return causes


def _with_times(survey: Survey, finding: Finding) -> Finding:
    """A finding that no event marks, such as a setting, holds for the whole survey."""
    events = _EVENTS.get(finding.kind, (finding.kind,))
    period = survey.timing.period(events, finding.about) or survey.timing.period(("frame",), ())
    effects = tuple(_with_times(survey, effect) for effect in finding.effects)
    return replace(finding, period=period, effects=effects)
