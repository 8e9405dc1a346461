"""Who spoils the wire: two devices at one address, noise, and stations that speak out of turn.

Two devices are claimed only on evidence that one cannot give. Otherwise we say what was seen.
"""

from collections.abc import Iterator

from aiolobac.analysis.rules.finding import PATTERN, Finding, counted, fault_of, standing_out
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey
from aiolobac.analysis.turns import LEAST_USAGE_TIMEOUT
from aiolobac.mstp.frames import HEADER_SIZE, MAX_PLAIN_DATA


def duplicate_address(survey: Survey, _stations: list[Station]) -> Iterator[Finding]:
    # The collisions that two devices cause give weaker signs at other stations too.
    signs = _two_sweeps(survey) or _double_answers(survey) or _two_uses(survey)
    signs = signs or _overlaps(survey)
    for device in survey.directory.devices:
        if device.alternates and device.mac not in survey.directory.routers:
            numbers = " and ".join(map(str, device.announced))
            signs[device.mac] = f"it says by turns that it is device {numbers}"
    for mac, sign in sorted(signs.items()):
        seen = f"Duplicate address: two devices seem to use {mac}, since {sign}."
        yield Finding(
            "duplicate_address", "fault", seen, "Give one of them a free address.", (mac,)
        )


def _two_sweeps(survey: Survey) -> dict[int, str]:
    least = max(PATTERN, *(station.backward_polls / 2 for station in survey.stations))
    sign = "it polled for masters in two sweeps at once"
    return {station.mac: sign for station in survey.stations if station.backward_polls >= least}


def _double_answers(survey: Survey) -> dict[int, str]:
    stations = survey.stations
    doubled = [s for s in stations if s.double_answers >= max(PATTERN, s.turns / 4)]
    if len(doubled) == len(stations):  # a repeater that echoes, or a capture made on two ports
        return {}
    return {s.mac: f"it answered twice over {s.double_answers:,} times" for s in doubled}


def _two_uses(survey: Survey) -> dict[int, str]:
    """One faulty device could do this too, so there must also be collisions or two identities."""
    station = max(survey.stations, key=lambda each: each.second_uses)
    device = survey.directory.at(station.mac)
    is_confirmed = survey.turns.garbage.count >= PATTERN or (device and device.announced[1:])
    others = sum(each.second_uses for each in survey.stations) - station.second_uses
    if is_confirmed and station.second_uses >= max(PATTERN, others, station.tokens_used / 20):
        return {station.mac: f"it used a token twice over {station.second_uses:,} times"}
    return {}


def _overlaps(survey: Survey) -> dict[int, str]:
    return {
        station.mac: f"{station.overlaps:,} of its turns brought two frames that overlapped"
        for station in _garbled(survey)
        if station.overlaps >= max(PATTERN, station.garbled_answers / 8)
        if (station.answers.median or 0) < LEAST_USAGE_TIMEOUT  # or it overlaps with the retry
    }


def garbled_answers(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    for station in filter(stations.__contains__, _garbled(survey)):
        yield from fault_of(
            "garbled_answers",
            [station],
            f"was unreadable in {station.garbled_answers:,} of its {_chances(station):,} turns, "
            "far more often than the others.",
            "Check its wires and its transmitter. If the address still answers while it is "
            "unplugged, something else has that address too.",
        )


def _garbled(survey: Survey) -> list[Station]:
    everyone = [
        station
        for _, station in sorted(survey.addresses.items())
        # At an empty address, a little garbage is the poller's own next frame.
        if station.frames or station.garbled_answers >= max(PATTERN, station.polls_unanswered)
    ]
    return standing_out(everyone, lambda each: each.garbled_answers, _chances)


def _chances(station: Station) -> int:
    return station.frames + station.garbled_answers + station.polls_unanswered


def noise(survey: Survey, _stations: list[Station]) -> Iterator[Finding]:
    bad = survey.errors.total() - sum(station.oversize_frames for station in _too_long(survey))
    # A recording may end in the middle of a frame, and drivers leave stray octets.
    if bad < 2 and bad + survey.noise // HEADER_SIZE < PATTERN:
        return
    seen = (
        f"Noise: {bad:,} of {counted(survey.frames, 'frame')} arrived damaged, and "
        f"{counted(survey.noise, 'octet')} belonged to no frame."
    )
    cure = (
        "Check termination, bias and shield, and look for a device at another baud rate or two "
        "that talk at once."
    )
    yield Finding("noise", "fault", seen, cure)


def oversize_frames(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    stations = [station for station in _too_long(survey) if station in stations]
    yield from fault_of(
        "oversize_frames",
        stations,
        f"sent {counted(sum(s.oversize_frames for s in stations), 'plain frame')} with up to "
        f"{max((s.longest_data for s in stations), default=0):,} octets of data: the limit is "
        f"{MAX_PLAIN_DATA}, so the others drop them.",
        "Limit the APDUs to 480 octets, there and in whatever asks it, or update its firmware.",
    )


def _too_long(survey: Survey) -> list[Station]:
    return [s for s in survey.stations if s.oversize_proven or s.oversize_frames >= PATTERN]


def _collides_after_searches(survey: Survey) -> bool:
    turns, searches = survey.turns, sum(station.searches for station in survey.stations)
    is_chance = searches > survey.duration  # then most of any noise follows a search
    least = max(PATTERN, searches / 3, turns.garbage.count / 3)
    return not is_chance and turns.garbage.after_search >= least


def out_of_turn(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    speakers = [station for station in stations if station.out_of_turn]
    # A slave has no way to send a broadcast by right, so one is proof enough.
    offenders = [s for s in speakers if not s.is_master and (s.broadcasts or s.out_of_turn > 2)]
    # A damaged frame, or a token that is used just as it is sent again, misleads a sound master.
    by_mistake = survey.errors.total() / 2 + sum(station.tokens_missed for station in stations)
    offenders = offenders or [s for s in speakers if s.out_of_turn >= PATTERN + by_mistake]
    if not survey.turns.has_token:
        return
    if not any(not each.is_master for each in offenders) and _collides_after_searches(survey):
        seen = (
            f"Garbage followed {survey.turns.garbage.after_search:,} Who-Is requests: a station "
            "answers them without the token. Its frames collide, so its address is unknown."
        )
        yield Finding("out_of_turn", "fault", seen, "Unplug the slaves one at a time to find it.")
        return
    if not offenders:
        return
    times = sum(station.out_of_turn for station in offenders)
    if not any(station.is_master for station in offenders):
        cure = (
            "A slave may only reply to a request that is addressed to it, never to a broadcast "
            "such as Who-Is. Make it a master, or update its firmware."
        )
    elif len(offenders) == 1:
        cure = "Unplug it, and scan again. If this stops, its firmware or its receiver is at fault."
    else:
        cure = "There is a second token, or frames get lost on part of the trunk: check the wiring."
    yield from fault_of("out_of_turn", offenders, f"spoke without the token {times:,} times.", cure)
