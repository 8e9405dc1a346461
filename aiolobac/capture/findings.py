"""What a survey says is wrong with a trunk, in plain words. Pure.

Each rule asks for a pattern, not one event: a listener's own adapter drops and delays octets too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from aiolobac.capture.survey import Station, Survey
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
        return [_nothing_heard(survey)]
    duplicates = list(_duplicates(survey))
    explained = {mac for finding in duplicates for mac in finding.stations}
    findings = [*duplicates, *_noise(survey, explained), *_ring(survey, explained)]
    for mac, station in sorted(survey.addresses.items()):
        if mac not in explained:
            findings += _conduct(survey, station)
    findings += [*_max_master(survey), *_polling(survey), *_clock(survey)]
    return sorted(findings, key=lambda finding: finding.severity != "fault")


def format_addresses(addresses: Iterable[int]) -> str:
    """Sorted addresses as `1, 4-9, 12`."""
    runs = groupby(enumerate(addresses), lambda pair: pair[1] - pair[0])
    spans = [[mac for _, mac in run] for _, run in runs]
    return ", ".join(f"{span[0]}-{span[-1]}" if span[2:] else str(span)[1:-1] for span in spans)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _nothing_heard(survey: Survey) -> Finding:
    if octets := survey.octets + survey.noise:
        message = (
            f"Heard {counted(octets, 'octet')} and no valid frame: the baud rate is wrong, "
            "the two data wires are swapped, or this is not MS/TP."
        )
        return Finding("no_valid_frames", "fault", message)
    message = "The trunk is silent: no master is running, or the adapter is not connected to it."
    return Finding("silent", "fault", message)


def _duplicates(survey: Survey) -> Iterator[Finding]:
    everyone = survey.addresses.values()
    for station in sorted(everyone, key=lambda station: station.mac):
        others = [other for other in everyone if other is not station]
        # Noise garbles everyone's answers; a duplicate garbles those of one address.
        background = sum(other.garbled_answers for other in others if other.frames) / max(
            sum(other.turns for other in others), 1
        )
        share = station.garbled_answers / max(station.turns, 1)
        if station.garbled_answers >= PATTERN and share >= 0.5 and share > 3 * background:
            sign = f"{station.garbled_answers:,} of its {station.turns:,} answers were collisions"
        elif station.double_answers >= max(PATTERN, station.turns / 4):
            sign = f"it answered twice at once {counted(station.double_answers, 'time')}"
        elif station.out_of_turn >= max(PATTERN, 2 * sum(other.out_of_turn for other in others)):
            sign = f"it spoke without the token {counted(station.out_of_turn, 'time')}"
        else:
            continue
        message = (
            f"Duplicate address: two devices seem to use {station.mac}, since {sign}. "
            "Give one of them a free address."
        )
        yield Finding("duplicate_address", "fault", message, (station.mac,))


def _noise(survey: Survey, duplicates: set[int]) -> Iterator[Finding]:
    bad = survey.errors.total()
    # Listening starts and ends in the middle of a frame, and drivers leave stray octets.
    damage = bad + survey.noise // HEADER_SIZE
    if duplicates or (bad < 2 and damage < PATTERN):
        return
    message = (
        f"Noise: {bad:,} of {counted(survey.frames, 'frame')} arrived damaged, and "
        f"{counted(survey.noise, 'octet')} belonged to no frame. "
    )
    worst = max(survey.addresses.values(), key=lambda station: station.bad_frames)
    suspects = (worst.mac,) if worst.bad_frames >= max(PATTERN, 0.8 * bad) else ()
    if suspects:
        message += f"Most of them came from station {worst.mac}. "
    message += "Check termination, bias and shield, and look for a device at another baud rate."
    yield Finding("noise", "fault", message, suspects)


def _ring(survey: Survey, duplicates: set[int]) -> Iterator[Finding]:
    unruly = [s for s in survey.stations if s.out_of_turn and s.mac not in duplicates]
    if (times := sum(station.out_of_turn for station in unruly)) >= PATTERN and not duplicates:
        macs = tuple(station.mac for station in unruly)
        message = (
            f"Stations spoke without the token {times:,} times ({format_addresses(macs)}): "
            "there is a second token, or frames are getting lost on the way to some of them."
        )
        yield Finding("out_of_turn", "fault", message, macs)
    if survey.tokens_lost:
        message = (
            f"The token was lost {counted(survey.tokens_lost, 'time')}, and each time the trunk "
            "stood still for half a second or more. A station fails or restarts while it holds it."
        )
        yield Finding("token_lost", "fault", message)
    masters = [station for station in survey.stations if station.is_master]
    if len(masters) == 1 and not masters[0].tokens_passed and masters[0].frames > PATTERN:
        message = (
            f"Station {masters[0].mac} is the only master: nothing answers its polls. "
            "If there are others, it is cut off from them or cannot hear."
        )
        yield Finding("sole_master", "advice", message, (masters[0].mac,))


def _conduct(survey: Survey, station: Station) -> Iterator[Finding]:
    mac, missed = station.mac, station.tokens_missed
    if station.polls_answered > 1 and missed >= PATTERN and not station.tokens_used:
        message = f"Station {mac} answers polls but never uses the token that follows."
        yield Finding("token_unused", "fault", message, (mac,))
    elif station.missed_in_a_row > 1:
        message = (
            f"Station {mac} stopped taking the token and has left the ring. "
            "Check its power and its wiring."
        )
        yield Finding("station_lost", "fault", message, (mac,))
    elif missed >= PATTERN:
        message = (
            f"Station {mac} missed {missed:,} of {missed + station.tokens_used:,} tokens, which "
            "forced retries. Frames to it get lost, or it is too busy to answer."
        )
        yield Finding("missed_tokens", "fault", message, (mac,))
    unknown_frame_time = 0 if survey.baud else HEADER_SIZE * octet_time(BAUD_RATES[0])
    delay = station.answer_delay or 0
    if len(station.delays) >= PATTERN and delay > LEAST_USAGE_TIMEOUT + unknown_frame_time:
        message = (
            f"Station {mac} is slow: it takes {delay * 1000:.0f} ms to answer. "
            "The limit is 15 ms, and other stations may give up after 20."
        )
        yield Finding("slow_answers", "fault", message, (mac,))
    if station.requests_unanswered >= PATTERN:
        message = (
            f"Station {mac} left {station.requests_unanswered:,} requests without a reply, "
            "and each stalled the trunk for a quarter of a second."
        )
        yield Finding("unanswered_requests", "fault", message, (mac,))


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
    polls = survey.unanswered_polls
    if survey.duration:
        share, whole = survey.polling_time / survey.duration, "time"
    else:
        share, whole = polls.total() / survey.frames, "frames"
    if len(polls) < WASTEFUL_ADDRESSES or share < WASTEFUL_SHARE:
        return
    top = max(survey.ring, default=0)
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
