"""What is amiss with the way in which we listen, which must not be blamed on the trunk."""

from collections.abc import Iterator

from aiolobac.analysis.rules.finding import PATTERN, Finding, counted
from aiolobac.analysis.survey import Survey
from aiolobac.capture.formats import CONVERT

_RAW_MODE = "Set its port to raw TCP mode, which a node needs too."
_OCTETS_PER_FRAME = 256
"""More than any trunk averages. A wrong baud rate gives many FFs, but few of them after a 55."""


def unreadable(survey: Survey) -> Finding | None:
    """Why nothing can be said of the trunk, if so."""
    damaged, frames = survey.errors.total(), survey.frames
    enough = max(min(PATTERN, frames), frames / 2, survey.noise / _OCTETS_PER_FRAME, 1)
    if survey.doubled_preambles >= enough:
        seen = (
            f"Every FF arrives doubled, in {survey.doubled_preambles:,} of "
            f"{counted(damaged, 'bad frame')}: the device server is in telnet mode."
        )
        return Finding("telnet_mode", "fault", seen, _RAW_MODE)
    if survey.stations:
        return None
    if survey.cut_frames:
        seen = (
            f"The capture's snap length cut {counted(survey.cut_frames, 'frame')} short of a "
            "whole header, so it says nothing about the trunk."
        )
        return Finding("cut_records", "advice", seen, "Capture again without a snap length.")
    if (octets := survey.octets + survey.noise) and survey.is_unknown_format:
        seen = (
            f"The file has {counted(octets, 'octet')}, no known format and no valid frame, so it "
            "says nothing about the trunk."
        )
        cure = (
            f"If it is another program's capture, convert it: {CONVERT}. If it is a serial dump, "
            "the baud rate was wrong or the two data wires were swapped."
        )
        return Finding("unknown_format", "advice", seen, cure)
    if octets:
        seen = (
            f"Heard {counted(octets, 'octet')} and no valid frame: the baud rate is wrong, "
            "the two data wires are swapped, or this is not MS/TP."
        )
        return Finding("no_valid_frames", "fault", seen, "Try each rate, then swap the wires.")
    seen = "The trunk is silent: no master is running, or the adapter is not connected to it."
    return Finding("silent", "fault", seen, "Check the adapter's wires, and the devices' power.")


def bad_clock(survey: Survey) -> Iterator[Finding]:
    if fault := survey.timing.clock_fault:
        seen = f"The capture's clock is wrong: {fault}. So nothing that depends on time was judged."
        yield Finding("bad_clock", "advice", seen, "Capture again, with `aiolobac sniff -w FILE`.")


def listening_limits(survey: Survey) -> Iterator[Finding]:
    if survey.via_telnet:
        seen = "The device server is in telnet mode, which was undone for this report."
        yield Finding("telnet_mode", "advice", seen, _RAW_MODE)
    if survey.cut_frames and survey.stations:
        seen = (
            f"The capture's snap length cut {counted(survey.cut_frames, 'frame')} short, so "
            "their contents and CRCs were not checked."
        )
        yield Finding("cut_records", "advice", seen, "Capture again without a snap length.")
    if survey.lost_frames:
        seen = f"This report lacks {counted(survey.lost_frames, 'frame')} that the node heard."
        yield Finding("frames_missed", "advice", seen, "Scan again when the machine is less busy.")
    if survey.timing.is_coarse and not survey.timing.clock_fault:
        seen = "The listening adapter delivers frames in batches, so the answer delays are coarse."
        cure = "On an FTDI adapter, set the latency timer to 1 ms."
        yield Finding("coarse_timing", "advice", seen, cure)
