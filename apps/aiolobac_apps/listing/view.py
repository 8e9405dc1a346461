"""The list of frames that `sniff` and `decode` print."""

import json
import re
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from ipaddress import IPv6Network
from pathlib import Path
from typing import Any, Self

from aiolobac.analysis.contents.readers import NoReaders, Readers
from aiolobac.analysis.dissect import Dissection, Dissector
from aiolobac.analysis.findings import counted
from aiolobac.base.errors import SettingsError
from aiolobac.base.inet import NextHeader
from aiolobac.capture.reader import AnyFrame, RadioFrame
from aiolobac.capture.recorder import Recorder
from aiolobac.capture.records import SNAPPED
from aiolobac.ipv6.wire.extension import upper_layer
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.lowpan.context import Context
from aiolobac.mstp.frames import BROADCAST, FrameType
from aiolobac.settings.model import Settings
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import STANDARD_STREAM
from aiolobac_apps.shell.output import Tone, note, say
from aiolobac_transports.zep_codec import unwrap

_UPKEEP = (FrameType.TOKEN, FrameType.POLL_FOR_MASTER, FrameType.REPLY_TO_POLL_FOR_MASTER)
_FIRST_DAYS = 2 * 86400
"""A time before this counts from the start of a recording, and has no time zone."""


@dataclass(frozen=True)
class Selection:
    """Which frames to show. A frame must pass every filter that is given."""

    stations: frozenset[int | str] = frozenset()
    types: frozenset[int] = frozenset()
    udp_ports: frozenset[int] = frozenset()
    ipv6: bool = False
    errors: bool = False

    def admits(self, frame: Dissection) -> bool:
        return not (
            (self.stations and self.stations.isdisjoint((frame.source, frame.destination)))
            or (self.types and frame.frame_type not in self.types)
            or (self.udp_ports and self.udp_ports.isdisjoint(_udp_ports(frame)))
            or (self.ipv6 and not (frame.packet or frame.frame_type == FrameType.IPV6))
            or (self.errors and not frame.error)
        )


@dataclass(frozen=True, kw_only=True)
class View:
    """The options that `sniff` and `decode` share."""

    selection: Selection = Selection()
    everything: bool = False
    json: bool = False
    count: int | None = None
    write: Path | None = None

    @classmethod
    def parse(cls, *, ipv6: bool = False, errors: bool = False, **options: Any) -> Self:
        """From the options that the user gave."""
        stations = frozenset(n for text in options.pop("stations", ()) for n in _spellings(text))
        types, ports = (frozenset(options.pop(key, ())) for key in ("types", "udp_ports"))
        return cls(selection=Selection(stations, types, ports, ipv6, errors), **options)


class CountReached(Exception):
    """`View.count` frames have been shown."""


class Listing:
    def __init__(self, view: View, settings: Settings, *, live: bool) -> None:
        if view.write == STANDARD_STREAM and (view.json or sys.stdout.isatty()):
            raise SettingsError("-w - puts pcapng on standard output: pipe it, and omit --json")
        self._view = view
        self._settings = settings
        self._live = live
        self._start = time.perf_counter()
        kind = NoReaders if view.write == STANDARD_STREAM else Readers
        self.readers = kind(partial(note, tone="yellow"), self._not_timed)
        self._dissector = Dissector(
            settings.contexts, unwrap, draft=settings.draft, readers=self.readers
        )
        self._recorder: Recorder | None = None
        self.shows_upkeep = view.everything or view.json or bool(view.selection.types)
        """Whether tokens and polls are shown."""
        self.frames = self.bad = self.packets = self._shown = self._hidden = 0

    @property
    def rate(self) -> float:
        """Frames a second so far. Loading a library counts as starting up, and so not at all."""
        return self.frames / (time.perf_counter() - self._start)

    @contextmanager
    def _not_timed(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._start += time.perf_counter() - start

    def learn(self, contexts: Mapping[int, IPv6Network]) -> None:
        """Take contexts that a file or a node states, except where the user has given one."""
        for identifier, prefix in contexts.items():
            if identifier not in self._settings.contexts:
                self._dissector.contexts.set(identifier, Context(prefix))

    @contextmanager
    def recording(self, baud: int | None, *, limited: bool = False) -> Iterator[None]:
        """Within this block, every frame also goes to the file that the view names, if any.

        If `limited`, the limits on capture files apply, but only those that the user has set.
        """
        path = self._view.write
        if path is None:
            yield
            return
        file = sys.stdout.buffer if path == STANDARD_STREAM else path
        settings = self._settings
        given = settings.model_fields_set if limited else set()
        self._recorder = Recorder(
            file,
            self._dissector.contexts,
            draft=settings.draft,
            baud=baud,
            max_size=settings.capture_size if "capture_size" in given else None,
            max_files=settings.capture_files if "capture_files" in given else None,
        )
        with closing(self._recorder):
            yield

    def add(self, when: float | None, frame: AnyFrame, number: int | None = None) -> None:
        """`number` is the one that the frame has in its file."""
        if self._recorder:
            if isinstance(frame, RadioFrame):
                raise CommandError("-w is for MS/TP; Wireshark reads IEEE 802.15.4 as it is")
            self._recorder.record(when or 0, frame)
        dissection = self._dissector.dissect(when, frame)
        self.frames += 1
        self.bad += not dissection.valid and dissection.error != SNAPPED
        self.packets += dissection.packet is not None
        if not self._view.selection.admits(dissection):
            return
        if not self.shows_upkeep and _is_token_or_poll(dissection):
            self._hidden += self._view.write != STANDARD_STREAM
            return
        number = number or self.frames
        if self._view.json:
            say(format_json(number, when, dissection), flush=self._live)
        elif self._view.write != STANDARD_STREAM:
            say(format_line(number, when, dissection), tone_of(dissection), flush=self._live)
        self._shown += 1
        if self._shown == self._view.count:
            raise CountReached

    def summary(self, noise: int) -> str:
        parts = [counted(self.frames, "frame"), f"{self.bad:,} bad"]
        if self.packets:
            parts.append(counted(self.packets, "IPv6 packet"))
        if incomplete := self._dissector.finish():
            parts.append(f"{incomplete:,} never reassembled")
        if noise:
            parts.append(f"{counted(noise, 'octet')} outside any frame")
        if self._hidden:
            parts.append(f"{self._hidden:,} tokens and polls hidden (--all shows them)")
        return ", ".join(parts)


def format_line(number: int, when: float | None, frame: Dissection) -> str:
    clock = "" if when is None else f"{_clock(when)}  "
    source, destination = format_station(frame.source), format_station(frame.destination)
    return f"{number:6}  {clock}{source:>3} > {destination:<3}  {frame.summary}"


def format_json(number: int, when: float | None, frame: Dissection) -> str:
    return json.dumps(
        {
            "number": number,
            "time": when,
            "link": frame.link,
            "valid": frame.valid,
            "type": frame.frame_type,
            "src": frame.source,
            "dst": frame.destination,
            "data": frame.data.hex(),
            "ipv6": frame.packet and frame.packet.hex(),
            "bacnet": frame.bacnet and frame.bacnet.as_data(),
            "coap": frame.coap and frame.coap.as_data(),
            "error": frame.error,
            "summary": frame.summary,
            "octets": frame.octets.hex(),
        }
    )


def tone_of(frame: Dissection) -> Tone | None:
    if frame.error:
        return "yellow" if frame.valid or frame.error == SNAPPED else "red"
    return "cyan" if frame.packet else "dim" if _is_token_or_poll(frame) else None


def _spellings(station: str) -> tuple[int | str, ...]:
    """An address as a `Dissection` of either link would give it."""
    text = station.strip().lower()
    if re.fullmatch(r"([0-9a-f]{2}:){7}[0-9a-f]{2}", text):
        return (text,)
    if not re.fullmatch(r"[0-9]{1,5}|0x[0-9a-f]{1,4}", text):
        raise SettingsError(f"--station {station!r} is neither a number nor an extended address")
    number = int(text, 16 if "x" in text else 10)
    return number, f"{number:#06x}"


def _is_token_or_poll(frame: Dissection) -> bool:
    return frame.valid and frame.link == "mstp" and frame.frame_type in _UPKEEP


def _udp_ports(frame: Dissection) -> tuple[int, ...]:
    if frame.packet is None:
        return ()
    protocol, start = upper_layer(Packet.parse(frame.packet, quoted=True)) or (None, b"")
    if protocol != NextHeader.UDP:
        return ()
    return int.from_bytes(start[:2]), int.from_bytes(start[2:4])


def format_station(address: int | str | None) -> str:
    return "?" if address is None else "all" if address == BROADCAST else str(address) or "-"


def _clock(when: float) -> str:
    # As a float, .010 may be a little less.
    seconds, microseconds = divmod(round(when * 10**6), 10**6)
    return f"{_time_of_day(seconds)}.{microseconds // 1000:03}"


@lru_cache(maxsize=1)
def _time_of_day(seconds: int) -> str:
    try:
        split = time.gmtime if seconds < _FIRST_DAYS else time.localtime
        return time.strftime("%H:%M:%S", split(seconds))
    except (OverflowError, OSError, ValueError):
        return "??:??:??"
