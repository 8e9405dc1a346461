"""What a survey says is wrong with a trunk, in plain words. Pure.

Each rule asks for a pattern, not one event: a listener's own adapter drops and delays octets too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from aiolobac.analysis.survey import Station, Survey
from aiolobac.mstp.frames import HEADER_SIZE, MAX_MASTER
from aiolobac.mstp.timing import BAUD_RATES, octet_time

PATTERN = 3
"""How often a thing must happen before it is blamed on a station."""
LEAST_USAGE_TIMEOUT = 0.020
WASTEFUL_ADDRESSES = 16
WASTEFUL_SHARE = 0.25


@dataclass(frozen=True, slots=True)
class Finding:
    kind: str
    severity: Literal["fault", "advice"]
    message: str
    stations: tuple[int, ...] = ()


def diagnose(survey: Survey) -> list[Finding]:
    """The findings, faults first."""
    if not survey.stations:
        return [nothing_valid(survey.octets + survey.noise)]
    duplicates = list(_duplicates(survey))
    limits = list(_max_master(survey))
    explained = {mac for finding in duplicates for mac in finding.stations}
    explained.update(mac for finding in limits for mac in finding.stations[1:])
    others = [station for mac, station in sorted(survey.addresses.items()) if mac not in explained]
    findings = [
        # Garbage and speaking out of turn are what a duplicate looks like.
        *(duplicates or [*_noise(survey), *_second_token(survey)]),
        *_absences(survey, others),
        *_conduct(survey, others),
        *_ring(survey),
        *limits,
        *_polling(survey),
        *_clock(survey),
    ]
    return sorted(findings, key=lambda finding: finding.severity != "fault")


def format_addresses(addresses: Iterable[int]) -> str:
    """Sorted addresses as `1, 4-9, 12`."""
    runs = groupby(enumerate(addresses), lambda pair: pair[1] - pair[0])
    spans = [[mac for _, mac in run] for _, run in runs]
    return ", ".join(f"{span[0]}-{span[-1]}" if span[2:] else str(span)[1:-1] for span in spans)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nothing_valid(octets: int) -> Finding:
    """What it means to hear this many octets and no valid frame."""
    if octets:
        message = (
            f"Heard {counted(octets, 'octet')} and no valid frame: the baud rate is wrong, "
            "the two data wires are swapped, or this is not MS/TP."
        )
        return Finding("no_valid_frames", "fault", message)
    message = "The trunk is silent: no master is running, or the adapter is not connected to it."
    return Finding("silent", "fault", message)


def _blame(kind: str, stations: list[Station], fault: str) -> Iterator[Finding]:
    """One finding for all the stations, if any, that have the same fault."""
    if macs := tuple(station.mac for station in stations):
        subject = f"Station{'s' * (len(macs) > 1)} {format_addresses(macs)}"
        yield Finding(kind, "fault", f"{subject} {fault}", macs)


def _duplicates(survey: Survey) -> Iterator[Finding]:
    everyone = [station for _, station in sorted(survey.addresses.items())]
    # A twin that answers late garbles the next station's turn, so trust legible signs first.
    for mac, sign in list(_extra_turns(everyone)) or _collisions(everyone):
        message = (
            f"Duplicate address: two devices seem to use {mac}, since {sign}. "
            "Give one of them a free address."
        )
        yield Finding("duplicate_address", "fault", message, (mac,))


def _extra_turns(everyone: list[Station]) -> Iterator[tuple[int, str]]:
    all_out_of_turn = sum(station.out_of_turn for station in everyone)
    for station in everyone:
        if station.double_answers >= max(PATTERN, station.turns / 4):
            yield station.mac, f"it answered twice over {station.double_answers:,} times"
        elif station.out_of_turn >= max(PATTERN, all_out_of_turn * 2 / 3):
            yield station.mac, f"it spoke without the token {station.out_of_turn:,} times"


def _collisions(everyone: list[Station]) -> Iterator[tuple[int, str]]:
    """Noise garbles everyone's answers; a duplicate garbles those of one address."""
    all_garbled = sum(station.garbled_answers for station in everyone)
    all_turns = sum(station.turns for station in everyone)
    for station in everyone:
        garbled, turns = station.garbled_answers, station.turns
        by_noise = turns * (all_garbled - garbled) / max(all_turns - turns, 1)
        if garbled >= 4 * by_noise + (PATTERN if 2 * garbled >= turns else 3 * PATTERN):
            yield station.mac, f"{garbled:,} of its turns were garbled as if by a collision"


def _noise(survey: Survey) -> Iterator[Finding]:
    bad = survey.errors.total()
    # A recording may end in the middle of a frame, and drivers leave stray octets.
    if bad < 2 and bad + survey.noise // HEADER_SIZE < PATTERN:
        return
    message = (
        f"Noise: {bad:,} of {counted(survey.frames, 'frame')} arrived damaged, and "
        f"{counted(survey.noise, 'octet')} belonged to no frame. "
        "Check termination, bias and shield, and look for a device at another baud rate or two "
        "that talk at once."
    )
    yield Finding("noise", "fault", message)


def _second_token(survey: Survey) -> Iterator[Finding]:
    unruly = [station for station in survey.stations if station.out_of_turn]
    if (times := sum(station.out_of_turn for station in unruly)) >= PATTERN:
        yield from _blame(
            "out_of_turn",
            unruly,
            f"spoke without the token {times:,} times: there is a second token, or frames get "
            "lost on part of the trunk.",
        )


def _absences(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    ring = survey.ring
    deaf, lost, flaky = [], [], []
    for station in stations:
        if station.polls_answered > 1 and station.tokens_missed and not station.tokens_used:
            deaf.append(station)
        elif station.mac not in ring and (station.tokens_used or station.missed_in_a_row > 1):
            lost.append(station)
        elif station.tokens_missed:
            flaky.append(station)
    yield from _blame("token_unused", deaf, "answered polls but never used the token.")
    yield from _blame("station_lost", lost, "dropped out of the ring. Check power and wiring.")
    if (missed := sum(station.tokens_missed for station in flaky)) >= PATTERN:
        sent = missed + sum(station.tokens_used for station in flaky)
        yield from _blame(
            "missed_tokens",
            flaky,
            f"missed {missed:,} of {sent:,} tokens, which forced retries: frames get lost on the "
            "way, or a device is too busy to answer.",
        )


def _conduct(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    unknown_frame_time = 0 if survey.baud else HEADER_SIZE * octet_time(BAUD_RATES[0])
    limit = LEAST_USAGE_TIMEOUT + unknown_frame_time
    slow = [s for s in stations if len(s.delays) >= PATTERN and (s.answer_delay or 0) > limit]
    worst = max((station.answer_delay or 0 for station in slow), default=0)
    yield from _blame(
        "slow_answers",
        slow,
        f"answered too slowly, typically in up to {worst * 1000:.0f} ms: the limit is 15 ms, "
        "and other stations may give up after 20.",
    )
    silent = [station for station in stations if station.requests_unanswered >= PATTERN]
    yield from _blame(
        "unanswered_requests",
        silent,
        f"left {sum(station.requests_unanswered for station in silent):,} requests without a "
        "reply, and each stalled the trunk for a quarter of a second.",
    )


def _ring(survey: Survey) -> Iterator[Finding]:
    if survey.tokens_lost:
        message = (
            f"The token was lost {counted(survey.tokens_lost, 'time')}, which stops the trunk for "
            "half a second or more: a station fails or restarts while it holds the token."
        )
        yield Finding("token_lost", "fault", message)
    masters = [station for station in survey.stations if station.is_master]
    if len(masters) == 1 and not masters[0].tokens_passed and masters[0].frames > PATTERN:
        message = (
            f"Station {masters[0].mac} is the only master: nothing answers its polls. "
            "If there are others, it is cut off from them or cannot hear."
        )
        yield Finding("sole_master", "advice", message, (masters[0].mac,))


def _max_master(survey: Survey) -> Iterator[Finding]:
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
        message = f"Station {station.mac} polls only up to {limit} (its Max_Master), "
        if hidden:
            message += (
                f"which hides {format_addresses(hidden)}: in use, but never offered the token. "
                f"Raise Max_Master to at least {hidden[-1]} on every master."
            )
        else:
            message += f"so a master above {limit} would stay hidden: it is never invited to join."
        yield Finding(
            "max_master", "fault" if hidden else "advice", message, (station.mac, *hidden)
        )


def _polling(survey: Survey) -> Iterator[Finding]:
    polls = {mac: n for mac, each in survey.addresses.items() if (n := each.polls_unanswered)}
    if survey.duration:
        share, whole = survey.polling_time / survey.duration, "time"
    else:
        share, whole = sum(polls.values()) / survey.frames, "frames"
    if len(polls) < WASTEFUL_ADDRESSES or share < WASTEFUL_SHARE:
        return
    top = max((station.mac for station in survey.stations if station.is_master), default=0)
    message = (
        f"Wasted polling: {share:.0%} of the {whole} goes on polls to {len(polls)} "
        "addresses that never answer. "
    )
    if 2 * sum(mac > top for mac in polls) > len(polls):
        message += f"Lower Max_Master to just above {top}, the highest master."
    else:
        message += "Number the masters without gaps, and lower Max_Master to suit."
    yield Finding("wasted_polling", "advice", message)


def _clock(survey: Survey) -> Iterator[Finding]:
    if survey.bunched >= max(PATTERN, survey.frames / 10):
        message = (
            "The listening adapter delivers frames in batches, so the answer delays are coarse. "
            "On an FTDI adapter, set the latency timer to 1 ms."
        )
        yield Finding("coarse_timing", "advice", message)
