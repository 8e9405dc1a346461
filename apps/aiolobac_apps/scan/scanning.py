"""`aiolobac scan`: says who is on a trunk and what is wrong with it."""

import asyncio
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

from rich.live import Live

from aiolobac.analysis.contents.readers import Readers
from aiolobac.analysis.findings import counted, diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.base.errors import DetectionError, SettingsError
from aiolobac.capture.reader import RadioFrame
from aiolobac.link.mstp.listener import Listener
from aiolobac.link.registry import Port
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.node.control.client import NodeListener, RunningNode, find_node
from aiolobac.settings.model import Settings
from aiolobac_apps.scan.page import report_page
from aiolobac_apps.scan.report import report_data, report_view
from aiolobac_apps.scan.tables import NO_HEADING, Heading
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.files import open_capture
from aiolobac_apps.shell.joining import in_ring
from aiolobac_apps.shell.options import STANDARD_STREAM, Keywords
from aiolobac_apps.shell.output import note, rich_console, say
from aiolobac_apps.shell.runner import at_most

DEFAULT_DURATION = 10.0
DETECTION_TIMEOUT = 5.0
REFRESH = 1.0

_CAPTURE_SUFFIXES = frozenset(
    ".pcap .pcapng .cap .ncf .hex .txt .bin .csv .log .gz .zst .lz4 .xz .bz2 .zip".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class Outputs:
    """What the user wants made of a survey."""

    as_json: bool = False
    html: Path | None = None
    check: bool = False
    heading: Heading = NO_HEADING

    def __post_init__(self) -> None:
        """Refuse now what would otherwise fail after a long scan."""
        if self.html is None:
            return
        if self.html == STANDARD_STREAM or self.html.is_dir():
            raise SettingsError(f"--html needs the name of a file, not {self.html}")
        if not os.access(self.html if self.html.exists() else self.html.parent, os.W_OK):
            raise CommandError(f"cannot write {self.html}: no such folder, or no permission")

    def show(self, survey: Survey, name: str) -> None:
        if self.as_json:
            say(json.dumps(report_data(survey, name, self.heading)))
        else:
            rich_console().print(report_view(survey, name, self.heading))

    def write_final(self, survey: Survey, name: str) -> None:
        try:
            self.show(survey, name)
        finally:  # whoever reads our output may have gone
            if self.html:
                page = report_page(survey, name, self.heading, datetime.now().astimezone())
                self.html.write_text(page, "utf-8")
                note(f"Wrote {self.html}")

    def raise_if_faulty(self, survey: Survey) -> None:
        faults = [finding.kind for finding in diagnose(survey) if finding.severity == "fault"]
        if self.check and faults:
            kinds = ", ".join(dict.fromkeys(faults))
            raise CommandError(f"{counted(len(faults), 'fault')} found: {kinds}")
        if self.check and not survey.stations:
            raise CommandError("the trunk could not be judged")


def is_capture(source: str) -> bool:
    path = Path(source)
    if "://" in source:
        return False
    if path == STANDARD_STREAM or path.is_file() or path.is_fifo():
        return True
    # So that a mistyped file name is not reported as a missing serial port.
    return path.suffix.lower() in _CAPTURE_SUFFIXES


def scan_file(path: Path, keywords: Keywords, outputs: Outputs) -> None:
    settings, html = Settings.parse(keywords), outputs.html
    if html and html.exists() and path.exists() and html.samefile(path):
        raise SettingsError(f"--html would overwrite the capture {path}")
    given = settings.baud if "baud" in keywords and settings.baud != "auto" else None
    survey = _new_survey()
    with (
        open_capture(path, settings.draft) as capture,
        closing(capture.frames(progress=True)) as frames,
    ):
        for when, frame in frames:
            if isinstance(frame, RadioFrame):
                raise CommandError(f"{capture.name} holds IEEE 802.15.4, and scan is for MS/TP")
            survey.baud = given or capture.reader.baud
            survey.count_noise(capture.reader.noise)
            survey.add(when if capture.reader.has_wire_times else None, frame)
    survey.via_telnet = capture.reader.is_telnet
    survey.is_unknown_format = capture.reader.format == "raw"
    survey.count_noise(capture.reader.noise)
    if survey.frames or survey.cut_frames or survey.noise or capture.is_blank:
        outputs.write_final(survey, capture.name)
    capture.finish()
    outputs.raise_if_faulty(survey)


async def scan_port(
    port: Port,
    keywords: Keywords,
    outputs: Outputs,
    duration: float | None = None,
    *,
    watch: bool = False,
    identify: bool = False,
) -> None:
    if identify:
        if watch and not duration:
            raise SettingsError("--identify asks after listening, so with --watch give --duration")
        _check_extra()
    listener = await _find_listener(port, Settings.parse(keywords))
    survey = _new_survey()
    survey.baud = listener.baud
    survey.readers.preload("bacnet")

    def current() -> Survey:
        if isinstance(listener, NodeListener):
            survey.count_lost(listener.lost, listener.gaps)
        else:
            survey.via_telnet = listener.via_telnet
        survey.count_noise(listener.noise)
        return survey

    def add(when: float, frame: Frame | InvalidFrame) -> None:
        current().add(when, frame)

    if not watch:
        duration = duration or DEFAULT_DURATION
    async with listener.opened():
        note(f"Listening on {listener}" + (f" for {duration:g} s" if duration else ""))
        try:
            with _display(listener.name, outputs) as refresh:
                async with at_most(duration), asyncio.TaskGroup() as tasks:
                    tasks.create_task(listener.deliver(add))
                    while watch:
                        await asyncio.sleep(REFRESH)
                        refresh(current())
        except asyncio.CancelledError:  # Ctrl-C is how a watch ends
            outputs.write_final(current(), listener.name)
            outputs.raise_if_faulty(survey)
            raise
        except Exception:
            outputs.write_final(current(), listener.name)
            raise
    if isinstance(listener, NodeListener) and not listener.octets:
        await _raise_if_port_lost(listener.node)
    current()
    try:
        if identify:
            # With any `mac`, we would join as a second station beside a node that holds a URL.
            address: Keywords = {} if isinstance(listener, NodeListener) else {"mac": "auto"}
            await _identify(port, address | keywords, survey)
    finally:  # what was heard is worth having, even if nobody could be asked
        outputs.write_final(survey, listener.name)
    outputs.raise_if_faulty(survey)


def _check_extra() -> None:
    try:
        import aiolobac.bacnet  # noqa: F401
    except ModuleNotFoundError as error:
        raise CommandError(f"--identify: {error}") from None


async def _identify(port: Port, keywords: Keywords, survey: Survey) -> None:
    """Ask the devices for their names, and add those to the survey. Our frames are not counted."""
    from aiolobac.bacnet.client.trunk import open_client

    if not survey.turns.has_token:  # a master would collide with whatever is there
        raise CommandError(f"--identify sent nothing: {diagnose(survey)[0].seen}")
    note("Asking the devices for their names. This transmits on the trunk.", "yellow")
    settings = keywords | ({"baud": survey.baud} if survey.baud else {})
    async with in_ring(port, settings) as node:
        with open_client(node) as client:
            for found in await client.devices(local=True):
                if found.mac is not None:
                    survey.directory.add_answers(
                        found.mac,
                        number=found.number,
                        vendor=found.vendor_id,
                        vendor_name=found.vendor,
                        model=found.model,
                        name=found.name,
                    )
    survey.was_identified = True


async def _raise_if_port_lost(node: RunningNode) -> None:
    """A node that has lost its port hears nothing, however busy the trunk."""
    if outage := (await node.status()).get("outage"):
        raise CommandError(f"{node} hears nothing: {outage}")


def _new_survey() -> Survey:
    return Survey(readers=Readers(partial(note, tone="yellow")))


async def _find_listener(port: Port, settings: Settings) -> Listener | NodeListener:
    if running := await find_node(port, settings.control):
        return NodeListener(running)
    listener, given = Listener(port, settings), settings.model_fields_set
    if settings.baud == "auto" or (listener.sets_baud and "baud" not in given):
        listener.baud = None
        timeout = settings.detection_timeout if "detection_timeout" in given else None
        with suppress(DetectionError):  # the findings will say why
            await listener.find_baud(timeout or DETECTION_TIMEOUT)
    return listener


@contextmanager
def _display(name: str, outputs: Outputs) -> Iterator[Callable[[Survey], None]]:
    """How to show an interim report: in place on a terminal, else one after another."""
    if outputs.as_json or not sys.stdout.isatty():
        yield lambda survey: outputs.show(survey, name)
        return
    with Live(console=rich_console(), auto_refresh=False, transient=True) as live:
        yield lambda survey: live.update(report_view(survey, name, outputs.heading), refresh=True)
