"""How the token goes round, and who holds it up."""

from collections.abc import Iterator

from aiolobac.analysis.rules.finding import (
    PATTERN,
    Finding,
    counted,
    fault_of,
    format_addresses,
    name_stations,
)
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey
from aiolobac.analysis.turns import CLOCK_SLACK, LEAST_USAGE_TIMEOUT
from aiolobac.mstp.frames import HEADER_SIZE, MAX_MASTER
from aiolobac.mstp.timing import BAUD_RATES, T_REPLY_DELAY, octet_time

WASTEFUL_ADDRESSES = 16
WASTEFUL_SHARE = 0.25

_FIRMWARE = "Lighten the load, or update the firmware."


def absences(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    ring = survey.ring
    never_used, lost, unreliable = [], [], []
    for station in stations:
        if station.polls_answered > 1 and station.tokens_missed and not station.tokens_used:
            never_used.append(station)
        elif station.mac not in ring and (station.tokens_used or station.missed_in_a_row > 1):
            lost.append(station)
        elif station.tokens_missed:
            unreliable.append(station)
    yield from fault_of(
        "token_unused",
        never_used,
        "answered polls but never used the token.",
        "Restart it, and check that it is set up as a master.",
    )
    yield from fault_of("station_lost", lost, "dropped out of the ring.", "Check power and wiring.")
    if (missed := sum(station.tokens_missed for station in unreliable)) >= PATTERN:
        sent = missed + sum(station.tokens_used for station in unreliable)
        yield from fault_of(
            "missed_tokens",
            unreliable,
            f"missed {missed:,} of {sent:,} tokens, which forced retries: frames get lost on the "
            "way, or a device is too busy to answer.",
            "Check the wiring up to there, and the device's load.",
        )


def slowness(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    unknown_frame_time = 0 if survey.baud else HEADER_SIZE * octet_time(BAUD_RATES[0])
    limit = LEAST_USAGE_TIMEOUT + unknown_frame_time
    slow = [s for s in stations if s.answers.count >= PATTERN and (s.answers.median or 0) > limit]
    worst = max((station.answers.median or 0 for station in slow), default=0)
    yield from fault_of(
        "slow_answers",
        slow,
        f"answered too slowly, typically in up to {worst * 1000:.0f} ms: the limit is 15 ms, "
        "and other stations may give up after 20.",
        _FIRMWARE,
    )
    often, limit = (PATTERN, T_REPLY_DELAY + CLOCK_SLACK) if survey.timing.is_coarse else (1, 0)
    late = [s for s in stations if s.late_replies >= often and (s.replies.worst or 0) > limit]
    worst = max((station.replies.worst or 0 for station in late), default=0)
    yield from fault_of(
        "late_replies",
        late,
        f"replied late to {counted(sum(s.late_replies for s in late), 'request')}, after up to "
        f"{worst * 1000:,.0f} ms: the limit is 250 ms, and a later reply may collide.",
        f"A master that needs longer must send Reply Postponed. {_FIRMWARE}",
    )
    silent = [station for station in stations if station.requests_unanswered >= PATTERN]
    yield from fault_of(
        "unanswered_requests",
        silent,
        f"left {sum(station.requests_unanswered for station in silent):,} requests without a "
        "reply, and each stalled the trunk for a quarter of a second.",
        "Bring the device back, or stop whatever asks it.",
    )


def token(survey: Survey) -> Iterator[Finding]:
    if not survey.turns.has_token and survey.frames > PATTERN:
        yield _no_token(survey)
    if lost := survey.turns.tokens_lost:
        seen = (
            f"The token was lost {counted(lost, 'time')}, which stops the trunk for "
            "half a second or more: a station fails or restarts while it holds the token."
        )
        yield Finding("token_lost", "fault", seen, "Check the stations' power, and look for noise.")
    masters = [station for station in survey.stations if station.is_master]
    if len(masters) == 1 and not masters[0].tokens_passed and masters[0].frames > PATTERN:
        seen = f"Station {masters[0].mac} is the only master: nothing answers its polls."
        cure = "If there are others, it is cut off from them or cannot hear."
        yield Finding("sole_master", "advice", seen, cure, (masters[0].mac,))


def _no_token(survey: Survey) -> Finding:
    pollers = tuple(station.mac for station in survey.stations if station.requests_sent)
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
    return Finding("no_token", "fault", seen, cure, pollers)


def max_master(survey: Survey) -> Iterator[Finding]:
    ring = survey.ring
    for station in survey.stations:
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
            "max_master", "fault" if hidden else "advice", seen, cure, (station.mac, *hidden)
        )


def polling(survey: Survey) -> Iterator[Finding]:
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
