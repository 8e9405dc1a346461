"""What the devices say: their numbers, and traffic that wastes the trunk."""

from collections.abc import Iterator, Sequence

from aiolobac.analysis.contents.decoded import UNCONFIGURED
from aiolobac.analysis.devices import HeardDevice
from aiolobac.analysis.rules.finding import Finding, counted, name_stations
from aiolobac.analysis.station import Station
from aiolobac.analysis.survey import Survey

REPEATS = 2
"""One is what a single damaged frame causes."""
_PLACES_SHOWN = 8
_CLASHES_SHOWN = 32


def device_numbers(survey: Survey) -> Iterator[Finding]:
    for number, claimants in list(survey.directory.clashes().items())[:_CLASHES_SHOWN]:
        seen = f"{_places(claimants)} {'all' if claimants[2:] else 'both'} claim device {number}."
        cure = "Give each device a number of its own in the whole site: clients mix these up."
        yield Finding("duplicate_device", "fault", seen, cure, _stations(claimants))
    devices = survey.directory.devices
    blank = [device for device in devices if device.number == UNCONFIGURED]
    cure = "Give each device a number of its own, by which clients can find it."
    for routed in False, True:  # what lies behind a router is no fault of this trunk
        if some := [device for device in blank if bool(device.address) == routed]:
            verb = "have" if some[1:] else "has"
            seen = f"{_places(some)} {verb} device number {UNCONFIGURED}, which means unconfigured."
            yield Finding(
                "unconfigured_device", "advice" if routed else "fault", seen, cure, _stations(some)
            )
    for device in devices:
        if device.announced[1:] and not (device.alternates or device.address):
            numbers = ", then ".join(map(str, device.announced))
            seen = f"Station {device.mac} has said that it is device {numbers}."
            cure = "Unless it was renumbered meanwhile, unplug it and see if the address answers."
            yield Finding("device_renumbered", "advice", seen, cure, (device.mac,))


def repeated_requests(survey: Survey, stations: list[Station]) -> Iterator[Finding]:
    macs, counts = {station.mac for station in stations}, survey.repeats.counts
    pairs = {pair: count for pair, count in counts.items() if count >= REPEATS and pair[1] in macs}
    if not pairs:
        return
    clients, servers = (sorted(set(side)) for side in zip(*pairs, strict=True))
    seen = (
        f"{name_stations(clients).capitalize()} repeated requests to {name_stations(servers)} "
        f"{counted(sum(pairs.values()), 'time')}, having had no answer."
    )
    cure = "Check the device that is asked. If it is only slow, raise the asker's APDU timeout."
    yield Finding("repeated_requests", "fault", seen, cure, tuple(servers), tuple(clients))


def broadcast_storm(survey: Survey) -> Iterator[Finding]:
    if storm := survey.broadcasts.storm:
        source = "caused by the searches of" if storm.is_search else "most from"
        seen = (
            f"Broadcast storm: {storm.broadcasts:,} broadcasts in {storm.seconds:.1f} s, most of "
            f"them {storm.commonest}, and {source} {name_stations(storm.stations)}."
        )
        cure = "Stop whatever searches so often, and look for a loop between routers."
        yield Finding("broadcast_storm", "fault", seen, cure, storm.stations)


def _places(devices: Sequence[HeardDevice]) -> str:
    if any(device.address for device in devices):
        names, start = [device.place for device in devices], ""
    else:
        names = [str(device.mac) for device in devices]
        start = "stations " if len(devices) > 1 else "station "
    if len(names) > _PLACES_SHOWN:
        names[_PLACES_SHOWN - 1 :] = [f"{len(names) - _PLACES_SHOWN + 1} more"]
    text = start + " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
    return text[0].upper() + text[1:]


def _stations(devices: Sequence[HeardDevice]) -> tuple[int, ...]:
    return tuple(sorted({device.mac for device in devices}))
