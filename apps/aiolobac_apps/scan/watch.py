"""`aiolobac scan`: says who is on a trunk and what is wrong with it."""

import asyncio
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from rich.live import Live

from aiolobac.analysis.survey import Survey
from aiolobac.base.errors import DetectionError
from aiolobac.capture.reader import RadioFrame
from aiolobac.link.mstp.listener import Listener
from aiolobac.link.registry import Port
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.settings.model import Settings
from aiolobac_apps.scan.report import report_data, report_view
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.files import open_capture
from aiolobac_apps.shell.options import STANDARD_STREAM, Keywords
from aiolobac_apps.shell.output import note, rich_console, say
from aiolobac_apps.shell.runner import at_most

DEFAULT_DURATION = 10.0
DETECTION_TIMEOUT = 5.0
REFRESH = 1.0


def is_capture(source: str) -> bool:
    path = Path(source)
    if "://" in source:
        return False
    if path == STANDARD_STREAM or path.is_file() or path.is_fifo():
        return True
    # So that a mistyped file name is not reported as a missing serial port.
    return path.suffix in (".pcap", ".pcapng", ".cap", ".gz", ".hex", ".txt", ".bin")


def scan_file(path: Path, keywords: Keywords, *, as_json: bool) -> None:
    settings = Settings.parse(keywords)
    given = settings.baud if "baud" in keywords and settings.baud != "auto" else None
    survey = Survey()
    with (
        open_capture(path, settings.draft) as capture,
        closing(capture.frames(progress=True)) as frames,
    ):
        for when, frame in frames:
            if isinstance(frame, RadioFrame):
                raise CommandError(f"{capture.name} holds IEEE 802.15.4, and scan is for MS/TP")
            survey.baud = given or capture.reader.baud
            survey.count_noise(capture.reader.noise)
            survey.add(when, frame)
    survey.count_noise(capture.reader.noise)
    if survey.frames or survey.noise or capture.is_blank:
        _print(survey, capture.name, as_json)
    capture.finish()


async def scan_port(
    port: Port, keywords: Keywords, *, duration: float | None, watch: bool, as_json: bool
) -> None:
    settings = Settings.parse(keywords)
    listener = Listener(port, settings)
    if settings.baud == "auto" or (listener.sets_baud and "baud" not in keywords):
        listener.baud = None
        patience = settings.detection_timeout if "detection_timeout" in keywords else None
        with suppress(DetectionError):  # the findings will say why
            await listener.find_baud(patience or DETECTION_TIMEOUT)
    survey = Survey(listener.baud)

    def add(when: float, frame: Frame | InvalidFrame) -> None:
        survey.count_noise(listener.noise)
        survey.add(when, frame)

    def current() -> Survey:
        survey.count_noise(listener.noise)
        return survey

    if not watch:
        duration = duration or DEFAULT_DURATION
    async with listener.opened():
        note(f"Listening on {listener}" + (f" for {duration:g} s" if duration else ""))
        try:
            with _display(listener.name, as_json) as refresh:
                async with at_most(duration), asyncio.TaskGroup() as tasks:
                    tasks.create_task(listener.deliver(add))
                    while watch:
                        await asyncio.sleep(REFRESH)
                        refresh(current())
        finally:
            _print(current(), listener.name, as_json)


@contextmanager
def _display(name: str, as_json: bool) -> Iterator[Callable[[Survey], None]]:
    """How to show an interim report: in place on a terminal, else one after another."""
    if as_json or not sys.stdout.isatty():
        yield lambda survey: _print(survey, name, as_json)
        return
    with Live(console=rich_console(), auto_refresh=False, transient=True) as live:
        yield lambda survey: live.update(report_view(survey, name), refresh=True)


def _print(survey: Survey, name: str, as_json: bool) -> None:
    if as_json:
        say(json.dumps(report_data(survey, name)))
    else:
        rich_console().print(report_view(survey, name))
