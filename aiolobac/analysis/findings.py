"""What a survey says is wrong with a trunk, in plain words. Pure."""

from aiolobac.analysis.rules import bacnet, listening, ring, wire
from aiolobac.analysis.rules.finding import Finding, counted, format_addresses
from aiolobac.analysis.survey import Survey

__all__ = ["Finding", "counted", "diagnose", "format_addresses"]


def diagnose(survey: Survey) -> list[Finding]:
    """The findings, faults first. A cause is named in place of its consequences."""
    if reason := listening.unreadable(survey):
        return [reason, *listening.listening_limits(survey)]
    causes = list(wire.duplicates(survey)) or list(wire.garbled_answers(survey))
    limits = list(ring.max_master(survey))
    explained = {mac for finding in causes for mac in finding.stations}
    explained.update(mac for finding in limits for mac in finding.stations[1:])
    others = [station for mac, station in sorted(survey.addresses.items()) if mac not in explained]
    findings = [
        *(causes or [*wire.noise(survey), *wire.out_of_turn(survey)]),
        *wire.oversize_frames(survey),
        *ring.absences(survey, others),
        *ring.slowness(survey, others),
        *ring.token(survey),
        *limits,
        *bacnet.device_numbers(survey),
        *bacnet.repeated_requests(survey),
        *bacnet.broadcast_storm(survey),
        *ring.polling(survey),
        *listening.listening_limits(survey),
    ]
    return sorted(findings, key=lambda finding: finding.severity != "fault")
