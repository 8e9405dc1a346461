"""`aiolobac bacnet objects --csv`: a point list that a spreadsheet can open safely."""

import csv
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from aiolobac.bacnet.client.objects import ObjectSummary
from aiolobac.bacnet.client.trunk import DeviceSummary
from aiolobac.bacnet.client.values import Plain, readable
from aiolobac_apps.shell.options import STANDARD_STREAM

PROPERTIES = (
    "object-name", "description", "present-value", "units", "state-text", "inactive-text",
    "active-text",
)  # fmt: skip
COLUMNS = (
    "mac", "address", "device", "device_name", "object", "name", "description", "value", "units",
    "states", "missing",
)  # fmt: skip

# A spreadsheet runs a cell that begins with one of these, also in their full-width forms.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_CONTROL = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class PointList:
    def __init__(self, file: TextIO, is_file: bool) -> None:
        self._file, self._is_file = file, is_file
        self._writer = csv.writer(
            file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n" if is_file else "\n"
        )
        self.rows = 0

    def add(self, device: DeviceSummary, point: ObjectSummary) -> None:
        found = point.values
        missing = "; ".join(f"{name}: {reason}" for name, reason in point.missing.items())
        self._write(
            device.mac, device.address, device.number, device.name, str(point.object),
            found.get("object-name"), found.get("description"), found.get("present-value"),
            found.get("units"), _states(found), missing,
        )  # fmt: skip

    def add_gap(self, device: DeviceSummary, message: str) -> None:
        """A row without an object, so that the file itself shows that it is not complete."""
        self._write(device.mac, device.address, device.number, device.name, *[None] * 6, message)

    def _write(self, *cells: Plain) -> None:
        if not self.rows:
            if self._is_file:
                if self._file.seekable() and self._file.tell():
                    self._file.truncate(0)
                self._file.write("\ufeff")  # without this mark, Excel does not read it as UTF-8
            self._writer.writerow(COLUMNS)
        self._writer.writerow(map(_cell, cells))
        self._file.flush()
        self.rows += 1


@contextmanager
def open_point_list(path: Path) -> Iterator[PointList]:
    """A file that exists keeps its contents until there is a first row to write."""
    if path == STANDARD_STREAM:
        yield PointList(sys.stdout, is_file=False)
        return
    with path.expanduser().open("a", encoding="utf-8", newline="") as file:
        yield PointList(file, is_file=True)


def _states(found: dict[str, Plain]) -> str:
    """Such as `1=Off | 2=Low`, or `inactive=Stopped | active=Running`."""
    texts = found.get("state-text")
    states = dict(enumerate(texts, start=1)) if isinstance(texts, list) else {}
    binary = {name: found.get(f"{name}-text") for name in ("inactive", "active")}
    pairs = [*states.items(), *binary.items()]
    return " | ".join(f"{key}={readable(text)}" for key, text in pairs if text is not None)


def _cell(value: Plain) -> str | float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    text = "" if value is None else readable(value)
    text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    return f"'{text}" if _FORMULA.match(text) else text
