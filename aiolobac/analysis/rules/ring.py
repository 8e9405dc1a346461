"""How the token goes round, and who holds it up."""

from collections.abc import Iterator
from math import sqrt

from aiolobac.analysis.rules.finding import (
    PATTERN,
    Finding,
    counted,
    fault_of,
    format_addresses,
    name_stations,
    standing_out,
)
from aiolobac.analysis.station import WINDOW, Station
from aiolobac.analysis.survey import Survey
from aiolobac.analysis.turns import CLOCK_SLACK, LEAST_USAGE_TIMEOUT
from aiolobac.mstp.frames import HEADER_SIZE, MAX_MASTER
from aiolobac.mstp.timing import T_REPLY_DELAY, octet_time

WASTEFUL_ADDRESSES = 16
WASTEFUL_SHARE = 0.25

_FIRMWARE = "Lighten the load, or update the firmware."
_POSTPONE = f"A master that needs longer must send Reply Postponed. {_FIRMWARE}"


def _absent(survey: Survey, stations: list[Station]) -> list[Station]:
    ring = survey.ring
    return [s for s in stations if s.mac not in ring and (s.tokens_used or s.missed_in_a_row > 1)]


def visitor(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    for station in _absent(survey, stations):
        if station.is_visitor:
            seen = (
                f"Station {station.mac} joined the ring, only asked questions, and left, as a "
                "commissioning tool does."
            )
            cure = "If it is a device that should stay, check its power and wiring."
            yield Finding("visitor", "advice", seen, cure, (station.mac,))


def token_unused(_survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    yield from fault_of(
        "token_unused",
        [station for station in stations if station.joins_in_vain and station.missed_in_a_row > 2],
        "answered polls, but then did not use the token.",
        "Restart it, and check that it is set up as a master.",
    )


def station_lost(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    absent = _absent(survey, stations)
    lost = [s for s in absent if s.missed_in_a_row or s.polls_missed_in_a_row or s.tokens_dropped]
    yield from fault_of("station_lost", lost, "dropped out of the ring.", "Check power and wiring.")
    if skipped := tuple(station.mac for station in absent if station not in lost):
        seen = f"The token no longer goes to {name_stations(skipped)}, which had missed none."
        cure = "Scan again. If this lasts, check Max_Master on the next lower master."
        yield Finding("station_lost", "fault", seen, cure, affected=skipped)


def missed_tokens(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    absent = _absent(survey, stations)

    def misses(station: Station) -> int:
        """The last tokens for a station that has gone belong to `station_lost`."""
        return station.tokens_missed - station.missed_in_a_row * (station in absent)

    missing = [station for station in stations if misses(station)]
    if sum(map(misses, missing)) < PATTERN:
        return
    everyone = [station for station in stations if station.tokens_used]
    worst = standing_out(everyone, misses, lambda each: each.turns)
    missed = sum(map(misses, worst or missing))
    sent = missed + sum(station.tokens_used for station in worst or missing)
    if worst:
        yield from fault_of(
            "missed_tokens",
            worst,
            f"missed {missed:,} of {sent:,} tokens, which forced retries: frames get lost on the "
            "way, or a device is too busy to answer.",
            "Check the wiring up to there, and the device's load.",
        )
    else:
        macs = tuple(station.mac for station in missing)
        seen = f"{missed:,} of {sent:,} tokens for {name_stations(macs)} had to be sent again."
        cure = "No one station stands out, so check the trunk's termination, bias and shield."
        yield Finding("missed_tokens", "fault", seen, cure, affected=macs)


def slow_answers(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    timing = survey.timing
    unknown_frame_time = 0 if survey.baud else HEADER_SIZE * octet_time(timing.least_baud)

    def usual_delay(station: Station) -> float:
        """Batches shift the median by up to a whole batch, but they average out."""
        answers = station.answers
        is_clear = station.answers_after_timeout >= PATTERN or not survey.errors
        if answers.count < (PATTERN if is_clear else 3 * PATTERN) or answers.median is None:
            return 0.0
        if not timing.is_coarse or station.answers_after_timeout >= PATTERN:
            return answers.median
        error = 2 * timing.batch_time / sqrt(min(answers.count, WINDOW))
        return min(answers.mean - error, answers.median + timing.batch_time / 2)

    limit = LEAST_USAGE_TIMEOUT + unknown_frame_time
    slow = [station for station in stations if usual_delay(station) > limit]
    worst = max((usual_delay(station) for station in slow), default=0)
    yield from fault_of(
        "slow_answers",
        slow,
        f"answered too slowly, typically in up to {worst * 1000:.0f} ms: the limit is 15 ms, "
        "and other stations may give up after 20.",
        _FIRMWARE,
    )


def late_replies(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    often, limit = 1, 0.0
    if survey.timing.is_coarse:
        often, limit = PATTERN, T_REPLY_DELAY + max(CLOCK_SLACK, survey.timing.batch_time)
    late = [
        station
        for station in stations
        if station.late_replies and (station.replies.worst or 0) > limit
        if station.late_replies + station.requests_unanswered >= often
    ]
    for station in stations:
        least = max(PATTERN, station.requests_unanswered / 2, survey.turns.garbage.count / 4)
        if station not in late and station.garbled_after_timeout >= least:
            seen = (
                f"Station {station.mac} left {station.requests_unanswered:,} requests unanswered, "
                f"and garbage followed {station.garbled_after_timeout:,} of them: its replies "
                "come after the limit of 250 ms, and collide."
            )
            yield Finding("late_replies", "fault", seen, _POSTPONE, (station.mac,))
    worst = max((station.replies.worst or 0 for station in late), default=0)
    yield from fault_of(
        "late_replies",
        late,
        f"replied late to {counted(sum(s.late_replies for s in late), 'request')}, after up to "
        f"{worst * 1000:,.0f} ms: the limit is 250 ms, and a later reply may collide.",
        _POSTPONE,
    )


def unanswered_requests(_survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    silent = [station for station in stations if station.requests_unanswered >= PATTERN]
    yield from fault_of(
        "unanswered_requests",
        silent,
        f"left {sum(station.requests_unanswered for station in silent):,} requests without a "
        "reply, and each stalled the trunk for a quarter of a second.",
        "Bring the device back, or stop whatever asks it.",
    )


def token_lost(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    if not (lost := survey.turns.tokens_lost):
        return
    seen = f"The token was lost {counted(lost, 'time')}, which stops the trunk for half a second"
    if holders := tuple(station.mac for station in stations if 2 * station.tokens_dropped > lost):
        seen += f" or more: {name_stations(holders)} fell silent while it held the token."
        cure = "Check its power, and whether it restarts."
    else:
        seen += " or more: a station fails or restarts while it holds the token."
        cure = "Check the stations' power, and look for noise."
    yield Finding("token_lost", "fault", seen, cure, holders)


def sole_master(survey: Survey) -> Iterator[Finding]:
    masters = [station for station in survey.stations if station.is_master]
    if len(masters) == 1 and not masters[0].tokens_passed and masters[0].frames > PATTERN:
        seen = f"Station {masters[0].mac} is the only master: nothing answers its polls."
        cure = "If there are others, it is cut off from them or cannot hear."
        yield Finding("sole_master", "advice", seen, cure, (masters[0].mac,))


def no_token(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    if survey.turns.has_token or survey.frames <= PATTERN:
        return
    pollers = tuple(station.mac for station in stations if station.requests_sent)
    seen = "No token was ever seen"
    if pollers:
        verb = "poll" if pollers[1:] else "polls"
        seen += f": {name_stations(pollers)} {verb} devices without one"
    seen += "."
    if 2 * survey.foreign_frames > survey.frames:
        seen += " The payload is not BACnet, and probably a vendor's own."
    cure = (
        "Unless a filter kept the tokens out of this capture, add no master here: "
        "the two would collide."
    )
    yield Finding("no_token", "fault", seen, cure, pollers)


def max_master(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    ring = survey.ring
    for station in stations:
        limit = station.max_master
        if limit is None or limit >= MAX_MASTER or station.mac != max(ring, default=None):
            continue
        hidden = tuple(
            mac
            for mac, other in sorted(survey.addresses.items())
            # An address that only replies is a slave's, and needs no token.
            if limit < mac <= MAX_MASTER and (other.is_master or not other.frames)
            if other.is_in_use
        )
        seen = f"Station {station.mac} polls only up to {limit} (its Max_Master), "
        if hidden:
            seen += f"which hides {format_addresses(hidden)}: in use, but never offered the token."
            cure = f"Raise Max_Master to at least {hidden[-1]} on every master."
        else:
            seen += f"so a master above {limit} would stay hidden: it is never invited to join."
            cure = "Raise it before you add one."

        yield Finding(
            "max_master", "fault" if hidden else "advice", seen, cure, (station.mac,), hidden
        )


def wasted_polling(survey: Survey) -> Iterator[Finding]:
    polls = {mac: n for mac, each in survey.addresses.items() if (n := each.polls_unanswered)}
    if survey.duration:
        share, whole = survey.turns.polling_time / survey.duration, "time"
    else:
        share, whole = sum(polls.values()) / survey.frames, "frames"
    if len(polls) < WASTEFUL_ADDRESSES or share < WASTEFUL_SHARE:
        return
    top = max((station.mac for station in survey.stations if station.is_master), default=0)
    seen = (
        f"Wasted polling: {share:.0%} of the {whole} goes on polls to {len(polls)} "
        "addresses that never answer."
    )
    if 2 * sum(mac > top for mac in polls) > len(polls):
        cure = f"Lower Max_Master to just above {top}, the highest master."
    else:
        cure = "Number the masters without gaps, and lower Max_Master to suit."
    yield Finding("wasted_polling", "advice", seen, cure)
