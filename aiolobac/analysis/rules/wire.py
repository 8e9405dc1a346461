"""Who spoils the wire: two devices at one address, noise, and stations that speak out of turn.

Two devices are claimed only on evidence that one cannot give. Otherwise we say what was seen.
"""

from collections.abc import Iterator

from aiolobac.analysis.rules.finding import PATTERN, Finding, counted, fault_of
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey
from aiolobac.mstp.frames import HEADER_SIZE, MAX_PLAIN_DATA


def duplicates(survey: Survey) -> Iterator[Finding]:
    signs = {
        station.mac: f"{station.overlaps:,} polls to it brought replies that overlapped"
        for station in _garbled(survey)
        if station.overlaps >= PATTERN
    }
    stations = survey.stations
    doubled = [s for s in stations if s.double_answers >= max(PATTERN, s.turns / 4)]
    # A repeater that echoes, or a capture made on two ports, doubles everybody's frames.
    if 0 < len(doubled) < len(stations):
        # A twin that answers late garbles the next station's turn, so trust legible signs first.
        signs = {s.mac: f"it answered twice over {s.double_answers:,} times" for s in doubled}
    for device in survey.directory.devices:
        if device.alternates and device.mac not in survey.directory.routers:
            numbers = " and ".join(map(str, device.announced))
            signs[device.mac] = f"it says by turns that it is device {numbers}"
    for mac, sign in sorted(signs.items()):
        seen = f"Duplicate address: two devices seem to use {mac}, since {sign}."
        yield Finding(
            "duplicate_address", "fault", seen, "Give one of them a free address.", (mac,)
        )


def garbled_answers(survey: Survey) -> Iterator[Finding]:
    for station in _garbled(survey):
        yield from fault_of(
            "garbled_answers",
            [station],
            f"was unreadable in {station.garbled_answers:,} of its {station.turns:,} turns, far "
            "more often than the others.",
            "Check its wires and its transmitter. If the address still answers while it is "
            "unplugged, something else has that address too.",
        )


def _garbled(survey: Survey) -> Iterator[Station]:
    """Noise garbles everyone's answers. These stand out."""
    everyone = [station for _, station in sorted(survey.addresses.items())]
    all_garbled = sum(station.garbled_answers for station in everyone)
    all_turns = sum(station.turns for station in everyone)
    for station in everyone:
        garbled, turns = station.garbled_answers, station.turns
        by_noise = turns * (all_garbled - garbled) / max(all_turns - turns, 1)
        if garbled >= 4 * by_noise + (PATTERN if 2 * garbled >= turns else 3 * PATTERN):
            yield station


def noise(survey: Survey) -> Iterator[Finding]:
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


def oversize_frames(survey: Survey) -> Iterator[Finding]:
    stations = _too_long(survey)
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


def out_of_turn(survey: Survey) -> Iterator[Finding]:
    offenders = [station for station in survey.stations if station.out_of_turn]
    if not survey.turns.has_token or sum(station.out_of_turn for station in offenders) < PATTERN:
        return
    # The station that a culprit interrupts may seem to be out of turn once or twice itself.
    offenders = [station for station in offenders if station.out_of_turn >= PATTERN] or offenders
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
