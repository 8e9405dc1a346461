"""Keeps count of what each station on a trunk does, and of who it says it is. Pure.

A frame's time is when its last octet was heard. Memory is bounded, however long the survey.
"""

from collections import Counter
from typing import NamedTuple

from aiolobac.analysis.contents.readers import BACNET_TYPES, Readers
from aiolobac.analysis.devices import DeviceDirectory
from aiolobac.analysis.garbage import STRAY_OCTETS
from aiolobac.analysis.history import History
from aiolobac.analysis.station import Addresses, Station, Times
from aiolobac.analysis.timing import FrameTiming, Gap
from aiolobac.analysis.traffic import SEARCHES, Broadcasts, Repeats
from aiolobac.analysis.turns import Turns
from aiolobac.capture.framing import illegal_header, oversize_data
from aiolobac.capture.records import SNAPPED
from aiolobac.mstp.frames import (
    BROADCAST,
    COBS_TYPES,
    MAX_MASTER,
    PREAMBLE,
    Frame,
    FrameType,
    Header,
)
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.timing import octet_time

_IPV6_TYPES = (FrameType.IPV6, FrameType.DRAFT_IPV6)
_DOUBLED_PREAMBLE = PREAMBLE + b"\xff"
_UNKNOWN_DATA = b"?"


class _OversizeBody(NamedTuple):
    """The rest of an oversize frame, which the receiver counts as noise."""

    station: Station
    octets_to_come: int


class Survey:
    """Takes the frames of a trunk in order, with their times if those are known."""

    def __init__(self, baud: int | None = None, readers: Readers | None = None) -> None:
        self.readers = readers or Readers()
        self.frames = 0
        self.octets = 0
        self.errors: Counter[str] = Counter()
        self.noise = 0
        """Octets outside any frame."""
        self.cut_frames = 0
        """Frames of which the capturing tool kept only the start."""
        self.lost_frames = 0
        """Frames that the listener knows that it missed."""
        self.doubled_preambles = 0
        """Bad frames that start as they would after telnet's doubling of FF."""
        self.via_telnet = False
        """Whether the frames came through telnet, which has been undone."""
        self.is_unknown_format = False
        """True if the octets come from a file that has no format that we can recognise."""
        self.was_identified = False
        """True if the devices were also asked for their names."""
        self.foreign_frames = 0
        """Frames of BACnet's types whose data is not BACnet."""
        self.addresses = Addresses()
        self.timing = FrameTiming(baud)
        self.turns = Turns(self.addresses, self.timing)
        self.rotations = Times()
        self.history = History()
        self.directory = DeviceDirectory()
        self.repeats = Repeats()
        self.broadcasts = Broadcasts()
        self._noise_total = self._outages = 0
        self._dropped_times = False
        self._body: _OversizeBody | None = None
        self._last_turns: dict[int, float] = {}

    @property
    def baud(self) -> int | None:
        return self.timing.baud

    @baud.setter
    def baud(self, baud: int | None) -> None:
        self.timing.baud = baud

    @property
    def duration(self) -> float:
        """Seconds from the first frame to the last, or 0 if the times are missing or wrong."""
        return 0.0 if self.timing.clock_fault else self.timing.duration

    @property
    def stations(self) -> list[Station]:
        """The stations heard. The token goes round in order of address."""
        return [station for _, station in sorted(self.addresses.items()) if station.frames]

    @property
    def ring(self) -> list[int]:
        """The masters that hold the token nowadays, in order."""
        masters = [station for station in self.stations if station.is_master]
        if not masters:
            return []
        latest = max(masters, key=lambda station: station.last_frame)
        walk: list[int] = []
        mac: int | None = latest.mac
        while mac is not None and mac not in walk:
            walk.append(mac)
            mac = self.addresses[mac].successor
        if mac is None:  # not yet a whole rotation, or a break in it
            return [station.mac for station in masters if station.missed_in_a_row < 2]
        return sorted(walk[walk.index(mac) :])

    @property
    def utilisation(self) -> float | None:
        """The share of the time for which the wire carried octets."""
        if not self.baud or not self.duration:
            return None
        return min((self.octets + self.noise) * octet_time(self.baud) / self.duration, 1.0)

    @property
    def free_addresses(self) -> list[int]:
        """Master addresses that nothing was heard from and nothing was sent to, polls aside."""
        used = {mac for mac, station in self.addresses.items() if station.is_in_use}
        return [mac for mac in range(MAX_MASTER + 1) if mac not in used]

    def count_noise(self, total: int) -> None:
        """Note how many octets so far have belonged to no frame."""
        octets, self._noise_total = total - self._noise_total, total
        octets = self._beyond_body(octets)
        self.noise += octets
        if octets > STRAY_OCTETS:
            self.timing.note("noise")
            self.turns.add_garbage(octets)

    def count_lost(self, frames: int, outages: int = 0) -> None:
        """Note how many frames the listener has missed so far, and how often it heard nothing."""
        if (frames, outages) != (self.lost_frames, self._outages):
            self.lost_frames, self._outages = frames, outages
            self._forget()

    def add(self, time: float | None, frame: Frame | InvalidFrame) -> None:
        if isinstance(frame, Frame):
            self._body = None
            self._add_valid(time, frame, len(frame.octets))
            self._read(time, frame)
        elif frame.reason == SNAPPED:
            self._add_cut(time, frame.header)
        elif self._beyond_body(len(frame.octets)):
            self.errors[frame.reason] += 1
            header = illegal_header(frame)
            if header and header.frame_type not in COBS_TYPES:
                self._add_oversize(time, frame, header)
            else:
                self._add_damaged(time, frame)

    def _add_valid(self, time: float | None, frame: Frame, size: int) -> None:
        last = self.turns.previous
        uses_token = bool(last and last.frame_type == FrameType.TOKEN)
        uses_token &= bool(last and last.destination == frame.source)
        gap = self._count(time, size, is_data=bool(frame.data), uses_token=uses_token)
        self.timing.note("frame", frame.source)
        if self.frames == 1:
            self.noise = 0  # listening may begin in the middle of a frame
        station = self.addresses[frame.source]
        station.frames += 1
        station.octets += size
        station.last_frame = self.frames
        if frame.frame_type == FrameType.TOKEN and frame != self.turns.previous:  # not a retry
            station.tokens_passed += 1
            self._note_turn(station.mac, time)
        elif frame.data:
            station.data_frames += 1
            station.ipv6_frames += frame.frame_type in _IPV6_TYPES
            station.broadcasts += frame.destination == BROADCAST
            if frame.destination != BROADCAST:
                self.addresses[frame.destination].frames_to += 1
        self.turns.add(frame, gap)

    def _add_damaged(self, time: float | None, frame: InvalidFrame) -> None:
        gap = self._count(time, len(frame.octets), is_data=False, uses_token=False)
        self.timing.note("noise")
        self.doubled_preambles += frame.octets.startswith(_DOUBLED_PREAMBLE)
        if frame.header:
            self.addresses[frame.header.source].bad_frames += 1
            self.repeats.forget(frame.header.source)
            self.turns.forget()  # a header does not survive a collision
        self.turns.add_garbage(len(frame.octets), gap)

    def _add_cut(self, time: float | None, header: Header | None) -> None:
        self.cut_frames += 1
        if header is None:
            self._forget()
        else:
            self._add_valid(time, _frame_of(header, _UNKNOWN_DATA), header.frame_size)
            self.repeats.forget(header.source)

    def _add_oversize(self, time: float | None, frame: InvalidFrame, header: Header) -> None:
        data = oversize_data(frame, header)
        known = self.addresses.get(header.source)
        previous = self.turns.previous
        is_awaited = previous and previous.destination == header.source
        if not (data or is_awaited or (known and known.frames)):
            self._add_damaged(time, frame)
            return
        station = self.addresses[header.source]
        station.oversize_frames += 1
        station.oversize_proven |= bool(data)
        station.longest_data = max(station.longest_data, header.length)
        whole = _frame_of(header, data or _UNKNOWN_DATA)
        self._add_valid(time, whole, len(frame.octets))
        self.timing.note("oversize_frames", station.mac)
        if data:
            self._read(time, whole)
        elif len(frame.octets) < header.frame_size:
            self._body = _OversizeBody(station, header.frame_size - len(frame.octets))
            self.turns.forget()  # we will not learn when it ends
            self.repeats.forget(header.source)

    def _beyond_body(self, octets: int) -> int:
        """How many of these octets are not those of an oversize frame."""
        if self._body is None:
            return octets
        station, to_come = self._body
        taken = min(octets, to_come)
        self.octets += taken
        station.octets += taken
        self._body = _OversizeBody(station, to_come - taken) if taken < to_come else None
        station.oversize_proven |= 0 <= octets - to_come <= STRAY_OCTETS
        return octets - taken

    def _count(
        self, time: float | None, size: int, *, is_data: bool, uses_token: bool
    ) -> Gap | None:
        self.frames += 1
        self.octets += size
        gap = self.timing.gap(time, size, uses_token=uses_token)
        if self.timing.clock_fault and not self._dropped_times:
            self._drop_times()
        if gap:
            start = max(self.duration - gap.interval + max(gap.least, 0), 0)
            self.history.add_frame(min(start, self.duration), self.duration, size, is_data=is_data)
        return gap

    def _note_turn(self, mac: int, time: float | None) -> None:
        if time is None or self.timing.clock_fault:
            return
        if (last := self._last_turns.get(mac)) is not None and time >= last:
            self.rotations.add(time - last)
            self.history.add_rotation(self.duration, time - last)
        self._last_turns[mac] = time

    def _read(self, time: float | None, frame: Frame) -> None:
        address, kind = None, "IPv6"
        if frame.frame_type in BACNET_TYPES and frame.data:
            message = self.readers.bacnet(frame.data)
            if message is None:
                self.foreign_frames += "bacnet" not in self.readers.missed
                return
            self.directory.add(frame.source, message)
            if self.repeats.add(self.duration, frame, message):
                self.timing.note("repeated_requests", frame.destination)
            if message.service == "I-Am":
                self.timing.note("announcement", frame.source)
            if message.service in SEARCHES:
                self.addresses[frame.source].searches += 1
                self.turns.garbage.note_search()
            address, kind = message.source, message.service or message.pdu
        elif frame.frame_type not in _IPV6_TYPES:
            return
        is_timed = frame.destination == BROADCAST and time is not None and not self._dropped_times
        if is_timed and self.broadcasts.add(self.duration, frame.source, address, kind):
            self.timing.note("broadcast_storm")

    def _drop_times(self) -> None:
        """The clock has proved bad. Forget all that was concluded from it."""
        self._dropped_times = True
        self.rotations, self.history, self.broadcasts = Times(), History(), Broadcasts()
        self.turns.tokens_lost, self.turns.polling_time = 0, 0.0
        self.turns.garbage.after_search = 0
        for station in self.addresses.values():
            station.forget_times()

    def _forget(self) -> None:
        self.turns.forget()
        self.repeats.forget()
        self.timing.forget()
        self._last_turns.clear()


def _frame_of(header: Header, data: bytes) -> Frame:
    return Frame(
        header.frame_type, header.destination, header.source, data if header.length else b""
    )
