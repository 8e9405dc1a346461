"""Reads a capture file for `decode` and `scan`, with progress on a terminal."""

import io
import os
import stat
import sys
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import cast

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from aiolobac.analysis.findings import counted
from aiolobac.capture.reader import CaptureReader, Heard
from aiolobac.capture.records import CaptureError
from aiolobac_apps.shell.options import STANDARD_STREAM
from aiolobac_apps.shell.output import note, rich_console

PROGRESS_AFTER = 0.5
FRAMES_PER_CHECK = 2048


class CaptureFile:
    """The frames of a file. A break in it ends them, and `finish` then reports it."""

    def __init__(self, name: str, file: io.BufferedIOBase, draft: bool, rssi_for_fcs: bool) -> None:
        self.name = name
        self.reader = CaptureReader(file, draft=draft, rssi_for_fcs=rssi_for_fcs)
        status = os.fstat(file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        """None for a pipe."""
        self._frames = 0
        self._fault: CaptureError | None = None

    def frames(self, *, progress: bool) -> Generator[Heard, None, None]:
        with _Progress(self, progress and sys.stderr.isatty()) as bar:
            try:
                for heard in self.reader:
                    self._frames += 1
                    yield heard
                    if not self._frames % FRAMES_PER_CHECK:
                        bar.update(self._frames)
            except CaptureError as error:
                self._fault = error

    @property
    def is_blank(self) -> bool:
        """Whether this was a sound capture in which nothing was heard."""
        heard = self._frames or self.reader.other_packets or self._fault
        return self.reader.format in ("pcap", "pcapng") and not heard

    def leftovers(self) -> list[str]:
        """What the file held besides frames."""
        amounts = {
            "other packet": self.reader.other_packets,
            "text line": self.reader.paste.skipped if self.reader.paste else 0,
        }
        return [f"{counted(number, noun)} skipped" for noun, number in amounts.items() if number]

    def finish(self) -> None:
        """Say what is amiss with the file itself, and raise if that kept it from being read."""
        remarks = self._remarks()
        if not (self._fault or self._frames or self.is_blank) and remarks:
            raise CaptureError(f"{self.name}: {'; '.join(remarks)}")
        for remark in remarks:
            note(f"{self.name}: {remark}", "yellow")
        if self._fault:
            raise CaptureError(f"{self.name}: {self._fault}")
        if self._frames or self.is_blank:
            return
        if self.reader.other_packets:
            raise CaptureError(f"{self.name} holds neither MS/TP nor IEEE 802.15.4 frames")
        if self.reader.position:
            raise CaptureError(f"{self.name} is no capture, and holds no MS/TP preamble (55 FF)")
        raise CaptureError(f"{self.name} is empty")

    def _remarks(self) -> list[str]:
        reader, remarks = self.reader, []
        if reader.snapped:
            remarks.append(
                f"a snap length of {reader.snap_length} octets cut "
                f"{counted(reader.snapped, 'packet')} short, which is no fault of the wire; "
                "capture again without one (-s 0)"
            )
        if reader.radio.looks_like_rssi:
            remarks.append(
                "no FCS is good; if the radio puts the signal strength in its place, as TI's do, "
                "give --rssi-for-fcs"
            )
        if reader.is_telnet:
            remarks.append(
                "it came from a device server in telnet mode, whose doubled FFs were undone; "
                "a node needs the server in raw mode"
            )
        if reader.paste and reader.paste.restored:
            lacking = counted(reader.paste.restored, "frame")
            remarks.append(f"the first octet (55) was missing from {lacking}, and was put back")
        return remarks


@contextmanager
def open_capture(path: Path, draft: bool, *, rssi_for_fcs: bool = False) -> Iterator[CaptureFile]:
    if path == STANDARD_STREAM:
        stream = cast(io.BufferedIOBase, sys.stdin.buffer)
        yield CaptureFile("standard input", stream, draft, rssi_for_fcs)
        return
    with path.open("rb") as file:
        yield CaptureFile(str(path), file, draft, rssi_for_fcs)


class _Progress(ExitStack):
    """A bar that appears only once a file has proved to be long."""

    def __init__(self, capture: CaptureFile, wanted: bool) -> None:
        super().__init__()
        self._capture = capture
        self._start = time.monotonic() if wanted else float("inf")
        self._bar: Progress | None = None

    def update(self, frames: int) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed < PROGRESS_AFTER:
            return
        if self._bar is None:
            self._bar = self.enter_context(
                Progress(
                    BarColumn(),
                    TaskProgressColumn(),
                    TextColumn("{task.description}", markup=False),
                    console=rich_console(stderr=True),
                    transient=True,
                    redirect_stdout=False,
                )
            )
            self._bar.add_task("", total=self._capture.size)
        self._bar.update(
            self._bar.task_ids[0],
            completed=self._capture.reader.position,
            description=f"{frames:,} frames, {frames / elapsed:,.0f} frames/s",
        )
