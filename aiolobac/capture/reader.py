"""Reads the frames of a file in any format that we know, in constant memory."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from ipaddress import IPv6Network
from typing import Any, TypeAlias

from aiolobac.capture import envelopes, pcap
from aiolobac.capture.framing import Deframer, frames_of_record
from aiolobac.capture.hexdump import HexReader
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
from aiolobac.capture.text import text_encoding
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame

_GZIP_MAGIC = b"\x1f\x8b\x08"
_CHUNK = 1 << 16
_ENOUGH_TO_TELL = 24

AnyFrame: TypeAlias = Frame | InvalidFrame | RadioFrame
Heard: TypeAlias = tuple[float | None, AnyFrame]
"""A frame and its Unix time, which raw and hex dumps lack."""


class CaptureReader:
    """Iterates once over pcap, pcapng, hex or raw octets, any of them gzipped.

    A broken file gives its good frames and then raises `CaptureError`.
    """

    def __init__(
        self, file: io.BufferedIOBase, *, draft: bool = False, rssi_for_fcs: bool = False
    ) -> None:
        self._file = file
        self._draft = draft
        self._deframer = Deframer(draft)
        self._hex: HexReader | None = None
        self.radio = RadioRecords(rssi_for_fcs)
        self.number = 0
        """That of the latest frame: its packet's as in Wireshark, or else its place."""
        self.contexts: dict[int, IPv6Network] = {}
        """What our recorder has last noted. Each note makes this a new object."""
        self.snapped = 0
        """How many packets were cut by a snap length, so that they cannot be read whole."""
        self.snap_length = 0
        """The size of the longest of those."""
        self.position = 0
        """How many octets of the file have been read."""
        self.baud: int | None = None
        """The rate of the trunk, if the file states it."""
        self.other_packets = 0
        """How many packets were neither MS/TP nor IEEE 802.15.4."""
        self.format = "raw"

    @property
    def noise(self) -> int:
        """How many octets belonged to no frame."""
        return self._deframer.noise

    @property
    def skipped_lines(self) -> int:
        return self._hex.skipped if self._hex else 0

    def __iter__(self) -> Iterator[Heard]:
        head, stream = _peek(self._read_file)
        if head.startswith(_GZIP_MAGIC):
            head, stream = _peek(partial(self._inflate, gzip.GzipFile(fileobj=stream)))
        if head[:4] in pcap.PCAP_MAGICS:
            self.format = "pcap"
            return self._from_records(pcap.read_pcap(stream.read))
        if head.startswith(pcap.PCAPNG_MAGIC):
            self.format = "pcapng"
            return self._from_records(pcap.read_pcapng(stream.read))
        if encoding := text_encoding(head):
            self.format = "hex"
            self._hex = HexReader(io.TextIOWrapper(stream, encoding, "replace").readline)
            return self._from_octets(self._hex)
        return self._from_octets(iter(partial(stream.read1, _CHUNK), b""))

    def _read_file(self, size: int) -> bytes:
        octets = self._file.read1(size)
        self.position += len(octets)
        return octets

    def _inflate(self, file: gzip.GzipFile, size: int) -> bytes:
        try:
            return file.read1(size)
        except EOFError:
            raise CaptureError(f"truncated at offset {self.position}, inside gzip data") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise CaptureError(f"damaged gzip before offset {self.position}: {error}") from None

    def _from_records(self, records: Iterable[Record]) -> Iterator[Heard]:
        for record in records:
            self.number += 1
            if record.interface == DECOMPRESSED:
                continue
            if record.comment and (contexts := decode_contexts(record.comment)) is not None:
                self.contexts = contexts
            frames = self._frames_in(record)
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
        if wrapped := envelopes.cimetrics_frame(interface.link_type, octets):
            return frames_of_record(wrapped, missing, self._draft)[:1]
        frame = self.radio.frame_in(record)
        return [frame] if frame else []

    def _from_octets(self, chunks: Iterable[bytes]) -> Iterator[Heard]:
        size, fault = 0, None
        try:
            for chunk in chunks:
                size += len(chunk)
                for frame in self._deframer.feed(chunk):
                    self.number += 1
                    yield None, frame
        except CaptureError as error:
            fault = error
        for frame in self._deframer.finish():
            self.number += 1
            yield None, frame
        if fault:
            raise fault
        if unfinished := self._deframer.unfinished:
            where = f"line {self._hex.line_number}" if self._hex else f"offset {size}"
            raise CaptureError(
                f"truncated at {where}, inside the frame that starts at offset {size - unfinished}"
            )


def _is_snapped(frame: AnyFrame) -> bool:
    if isinstance(frame, RadioFrame):
        return frame.wrapping == "snapped"
    return isinstance(frame, InvalidFrame) and frame.reason == SNAPPED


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
    while len(head) < _ENOUGH_TO_TELL and (more := read(4096)):
        head += more
    return head, io.BufferedReader(_Replay(head, read), _CHUNK)
