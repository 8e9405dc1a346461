"""Reads the frames of a file in any format that we know, in constant memory."""

import codecs
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from ipaddress import IPv6Network
from typing import Any, TypeAlias

from aiolobac.base.text import text_encoding
from aiolobac.capture import encapsulation, pcap, telnet
from aiolobac.capture.archives import archive_format, unpack
from aiolobac.capture.formats import other_format
from aiolobac.capture.framing import Deframer, frames_of_record
from aiolobac.capture.paste.reader import PasteReader
from aiolobac.capture.radio import RadioFrame as RadioFrame
from aiolobac.capture.radio import RadioRecords
from aiolobac.capture.records import (
    DECOMPRESSED,
    SNAPPED,
    CaptureError,
    LinkType,
    Record,
    decode_contexts,
)
from aiolobac.mstp.frames import PREAMBLE, Frame
from aiolobac.mstp.receiver import InvalidFrame

MAX_NESTING = 3
"""How deeply archives may be nested."""

_CHUNK = 1 << 15
_ENOUGH_TO_TELL = 24
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])

AnyFrame: TypeAlias = Frame | InvalidFrame | RadioFrame
Heard: TypeAlias = tuple[float | None, AnyFrame]
"""A frame and its time, which a dump may lack. It is Unix time wherever a file gives a date."""


class CaptureReader:
    """Iterates once over pcap, pcapng, pasted text or raw octets, any of them packed.

    A broken file gives its good frames and then raises `CaptureError`.
    """

    def __init__(
        self, file: io.BufferedIOBase, *, draft: bool = False, rssi_for_fcs: bool = False
    ) -> None:
        self._file = file
        self._draft = draft
        self._deframer = Deframer(draft)
        self._is_telnet = False
        self._read = 0
        self.radio = RadioRecords(rssi_for_fcs)
        self.paste: PasteReader | None = None
        self.number = 0
        """The latest frame's number. In a pcap or pcapng it is the same as in Wireshark."""
        self.contexts: dict[int, IPv6Network] = {}
        """What our recorder has last noted. Each note makes this a new object."""
        self.snapped = 0
        """How many packets were cut by a snap length, so that they cannot be read whole."""
        self.snap_length = 0
        """The size of the longest of those."""
        self.baud: int | None = None
        """The rate of the trunk, if the file states it."""
        self.other_packets = 0
        """How many packets were neither MS/TP nor IEEE 802.15.4."""
        self.format = "raw"

    @property
    def position(self) -> int:
        """How many octets of the file have been read."""
        can_tell = not self._file.closed and self._file.seekable()
        return self._file.tell() if can_tell else self._read  # a zip file is read by seeking

    @property
    def noise(self) -> int:
        """How many octets belonged to no frame."""
        return (self.paste or self._deframer).noise

    @property
    def is_telnet(self) -> bool:
        """Whether the octets came from a device server in telnet mode, which was undone."""
        return self.paste.is_telnet if self.paste else self._is_telnet

    @property
    def has_wire_times(self) -> bool:
        """Whether times are the wire's. Those of a terminal's log say when it printed a line."""
        return not (self.paste and self.paste.clock.is_of_a_log)

    def __iter__(self) -> Iterator[Heard]:
        head, stream = self._unpacked()
        if not head.startswith(pcap.PCAPNG_MAGIC) and (advice := other_format(head)):
            raise CaptureError(advice)
        if head[:4] in pcap.PCAP_MAGICS:
            self.format = "pcap"
            return self._from_records(pcap.read_pcap(stream.read))
        if head.startswith(pcap.PCAPNG_MAGIC):
            self.format = "pcapng"
            return self._from_records(pcap.read_pcapng(stream.read))
        chunks = iter(partial(stream.read1, _CHUNK), b"")
        if encoding := _encoding(head):
            self.format = "hex"
            self.paste = PasteReader(_decoded(chunks, encoding), self.radio, draft=self._draft)
            return self._numbered(self.paste)
        self._is_telnet, chunks = telnet.detect(chunks)
        return self._numbered(self._from_octets(chunks))

    def _unpacked(self) -> tuple[bytes, io.BufferedReader]:
        head, stream = _peek(self._read_file)
        for depth in range(MAX_NESTING):
            if not (packing := archive_format(head)):
                return head, stream
            is_seeking = packing.name == "zip" and not depth and self._file.seekable()
            source = self._file if is_seeking else stream
            head, stream = _peek(unpack(packing, source, lambda: self.position))
        if archive_format(head):
            raise CaptureError(f"it is packed more than {MAX_NESTING} times over")
        return head, stream

    def _read_file(self, size: int) -> bytes:
        octets = self._file.read1(size)
        self._read += len(octets)
        return octets

    def _numbered(self, frames: Iterable[Heard]) -> Iterator[Heard]:
        for heard in frames:
            self.number += 1
            yield heard

    def _from_records(self, records: Iterable[Record]) -> Iterator[Heard]:
        for record in records:
            self.number += 1
            if record.interface == DECOMPRESSED:
                continue
            if record.comment and (contexts := decode_contexts(record.comment)) is not None:
                self.contexts = contexts
            frames = self._frames_in(encapsulation.unwrapped(record))
            self.other_packets += not frames
            if record.missing and (not frames or _is_snapped(frames[-1])):
                self.snapped += 1
                self.snap_length = max(self.snap_length, len(record.octets))
            for frame in frames:
                yield record.time, frame

    def _frames_in(self, record: Record) -> Sequence[AnyFrame]:
        interface, _, octets, missing, _ = record
        if interface.link_type == LinkType.BACNET_MS_TP:
            self.baud = interface.speed
            return frames_of_record(octets, missing, self._draft)
        if wrapped := encapsulation.cimetrics_frame(interface.link_type, octets):
            return frames_of_record(wrapped, missing, self._draft)[:1]
        frame = self.radio.frame_in(record)
        return [frame] if frame else []

    def _from_octets(self, chunks: Iterable[bytes]) -> Iterator[Heard]:
        size, fault = 0, None
        try:
            for chunk in chunks:
                size += len(chunk)
                for frame in self._deframer.feed(chunk):
                    yield None, frame
        except CaptureError as error:
            fault = error
        for frame in self._deframer.finish():
            yield None, frame
        if fault:
            raise fault
        if unfinished := self._deframer.unfinished:
            raise CaptureError(
                f"truncated at offset {size}, "
                f"inside the frame that starts at offset {size - unfinished}"
            )


def _is_snapped(frame: AnyFrame) -> bool:
    if isinstance(frame, RadioFrame):
        return frame.wrapping == "snapped"
    return isinstance(frame, InvalidFrame) and frame.reason == SNAPPED


def _encoding(head: bytes) -> str | None:
    """The encoding, if this is text. A log may hold a stray control character."""
    if encoding := text_encoding(head):
        return encoding
    controls = len(head) - len(head.translate(None, _CONTROLS))
    is_log = PREAMBLE not in head and 32 * controls < len(head) and b"55" in head
    return "utf-8-sig" if is_log else None


def _decoded(chunks: Iterable[bytes], encoding: str) -> Iterator[str]:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", final=True)


class _Replay(io.RawIOBase):
    """A stream whose first octets have been read already. Pipes cannot seek back."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        self._head = head
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        octets = self._head[: len(buffer)] or self._read(len(buffer))
        self._head = self._head[len(octets) :]
        buffer[: len(octets)] = octets
        return len(octets)


def _peek(read: Callable[[int], bytes]) -> tuple[bytes, io.BufferedReader]:
    """The first octets of a source, and a stream of all of them."""
    head = b""
    while len(head) < _ENOUGH_TO_TELL and (more := read(_CHUNK)):
        head += more
    return head, io.BufferedReader(_Replay(head, read), _CHUNK)
