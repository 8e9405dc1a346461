"""Decides whether one finding explains another, so that no station is blamed for another's fault.

A cause explains only as much as it can have done. Otherwise a small fault would hide a large one.
"""

from aiolobac.analysis.rules.finding import PATTERN, Finding
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey

_SYMPTOMS_OF_ABSENCE = {"missed_tokens", "token_lost", "unanswered_requests", "repeated_requests"}
_SYMPTOMS_OF_COLLISIONS = _SYMPTOMS_OF_ABSENCE | {
    *("noise", "garbled_answers", "out_of_turn", "station_lost", "token_unused", "visitor"),
}
_AT_THE_SAME_STATION = {
    "duplicate_address": _SYMPTOMS_OF_COLLISIONS | {"slow_answers", "late_replies"},
    "oversize_frames": {"repeated_requests", "unanswered_requests"},
    "late_replies": {"out_of_turn", "slow_answers", *_SYMPTOMS_OF_ABSENCE},
    "slow_answers": _SYMPTOMS_OF_COLLISIONS - {"noise"},
    "garbled_answers": _SYMPTOMS_OF_COLLISIONS,
    "max_master": {"station_lost", "visitor", *_SYMPTOMS_OF_ABSENCE},
    "visitor": {"station_lost", "missed_tokens"},
    "token_unused": {"station_lost", *_SYMPTOMS_OF_ABSENCE},
    "station_lost": _SYMPTOMS_OF_ABSENCE,
    "missed_tokens": {"station_lost"},
    "unanswered_requests": {"repeated_requests"},
}
_DAMAGE_PER_EVENT = 10
"""Bad frames that one frame at the wrong time can lead to, while the ring recovers."""
_UNLIKELY = 0.001


def find_cause(
    survey: Survey, causes: list[Finding], kind: str, station: Station | None
) -> int | None:
    """The index of the cause of a finding of this kind at this station, or on the whole trunk."""
    for index, cause in enumerate(causes):
        subjects = cause.affected if cause.kind == "max_master" else cause.stations
        if station and station.mac in subjects and kind in _AT_THE_SAME_STATION.get(cause.kind, ()):
            return index
    found = (n for n, cause in enumerate(causes) if _disturbs(survey, cause, kind, station))
    return next(found, None)


def _disturbs(survey: Survey, cause: Finding, kind: str, station: Station | None) -> bool:
    """True if the frames that `cause` damages or delays can account for the finding."""
    if kind not in _SYMPTOMS_OF_COLLISIONS and not _disturbs_timing(cause, kind):
        return False
    if (cause.kind, kind) == ("slow_answers", "out_of_turn") and station and station.is_master:
        return True  # its retry came after the slow answer
    if not _damages_frames(survey, cause):
        return False
    if station is None:
        return True
    error_rate = min(survey.errors.total() / survey.frames, 0.5)
    if kind == "station_lost":  # a station that was only skipped answers when it is polled
        missed = station.polls_missed_in_a_row
        if missed >= PATTERN and error_rate**missed < _UNLIKELY:
            return False
        tokens = sum(each.tokens_used for each in survey.stations)
        return cause.kind != "noise" or tokens * error_rate**2 > _UNLIKELY
    if kind == "unanswered_requests":
        return station.frames > 0 and (cause.kind != "noise" or error_rate > 0.01)
    return True


def _disturbs_timing(cause: Finding, kind: str) -> bool:
    return cause.kind == "duplicate_address" and kind in ("slow_answers", "late_replies")


def _damages_frames(survey: Survey, cause: Finding) -> bool:
    """True if the cause can account for the bad frames on this trunk."""
    if cause.kind in ("duplicate_address", "garbled_answers", "noise"):
        return True
    stations = [survey.addresses[mac] for mac in cause.stations]
    if cause.kind == "late_replies":  # the replies that collided look unanswered
        events = sum(station.late_replies + station.requests_unanswered for station in stations)
    elif cause.kind == "slow_answers":
        events = sum(station.tokens_missed + station.answers_after_timeout for station in stations)
    elif cause.kind == "out_of_turn":
        events = survey.turns.garbage.after_search + sum(each.out_of_turn for each in stations)
    else:
        return False
    return events > 0 and survey.errors.total() <= _DAMAGE_PER_EVENT * events
