"""The times that logs and logic analysers write beside their octets."""

import math
import re
from contextlib import suppress
from datetime import datetime

from aiolobac.capture.paste.lines import STAMP, TextLine

_DAY = 86_400
_MAX_PREFIX = 256  # how far into a line its time may stand
_HEADING = re.compile(r"[\W_]*(?:[a-z]+[ _])?time(?:stamp)?(?:[\W_]+([munµμ]?s))?\W*")
_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}


class LogClock:
    """Gives Unix time for a stamp with a date, and else seconds since midnight or the start."""

    def __init__(self) -> None:
        self._column: tuple[str, int, float] | None = None
        """The delimiter, index and unit of a table's column of times."""
        self._announced: re.Match[str] | None = None
        self._latest = 0.0
        self.is_of_a_log = False
        """Whether a time of day was read: the moment at which a program printed its line."""

    def read(self, line: TextLine, *, has_frame: bool) -> None:
        """Take each line in turn. One may head a table, or give the time of those below it."""
        if not has_frame and "time" in line.text.lower():
            self._column = _time_column(line.text) or self._column
        if line.masked != line.text and (stamp := STAMP.search(line.text)) and stamp["fraction"]:
            # A banner's time has no fraction. What looks like a time after a frame may be data.
            is_after_data = has_frame and any(map(str.isalnum, line.text[: stamp.start()]))
            self._announced = self._announced if is_after_data else stamp

    def time(self, line: TextLine, data_start: int) -> float | None:
        """The time of the latest line, whose data start at this index."""
        if self._column:
            delimiter, index, unit = self._column
            with suppress(ValueError, IndexError):
                cell = line.text[:_MAX_PREFIX].split(delimiter)[index].strip("\"' ")
                if math.isfinite(seconds := float(cell.replace(",", ".")) * unit):
                    return seconds
        stamp = STAMP.search(line.text, 0, min(data_start + 1, _MAX_PREFIX))
        if stamp and stamp["hour"]:
            return self._time_of(stamp)
        # A bare number is a time only at the head of its line, and if it is as fine as one.
        if stamp and not any(map(str.isalpha, line.text[: stamp.start()])):
            seconds = float(stamp["number"]) * _UNITS[stamp["unit"] or "s"]
            if stamp["unit"] or len(stamp["number"].partition(".")[2]) >= 3:
                return seconds
        return self._announced and self._time_of(self._announced)

    def _time_of(self, stamp: re.Match[str]) -> float:
        hour, minute, second = map(int, stamp.group("hour", "minute", "second"))
        if stamp["half"]:
            hour = hour % 12 + 12 * (stamp["half"] == "PM")
        self.is_of_a_log = True
        fraction = float(f"0.{stamp['fraction'] or 0}")
        if stamp["date"]:
            date = re.sub(r"\D", "-", stamp["date"])
            with suppress(ValueError, OverflowError, OSError):
                text = f"{date}T{hour:02}:{minute:02}:{second:02}{stamp['zone'] or ''}"
                return datetime.fromisoformat(text).timestamp() + fraction
        seconds = 3600 * hour + 60 * minute + second + fraction
        midnights = max(round((self._latest - seconds) / _DAY), 0)
        self._latest = seconds + midnights * _DAY
        return self._latest


def _time_column(heading: str) -> tuple[str, int, float] | None:
    for delimiter in "\t;,|":
        names = heading[:_MAX_PREFIX].split(delimiter)
        for index, name in enumerate(names if len(names) > 1 else ()):
            if match := _HEADING.fullmatch(name[:40].lower()):
                return delimiter, index, _UNITS[match[1] or "s"]
    return None
