"""Reads the frames of a file in any format that we know, in constant memory."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

from aiolobac.capture import envelopes, pcap
from aiolobac.capture.framing import Deframer, frames_of_record
from aiolobac.capture.hexdump import HexReader
from aiolobac.capture.records import DECOMPRESSED, CaptureError, LinkType, Record
from aiolobac.capture.text import text_encoding
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame

_GZIP_MAGIC = b"\x1f\x8b\x08"
_CHUNK = 1 << 16
_ENOUGH_TO_TELL = 24


class RadioFrame(NamedTuple):
    """An IEEE 802.15.4 frame, not yet decoded, or a ZEP message that may hold one."""

    octets: bytes
    wrapping: Literal["fcs", "no-fcs", "zep"]


AnyFrame: TypeAlias = Frame | InvalidFrame | RadioFrame
Heard: TypeAlias = tuple[float | None, AnyFrame]
"""A frame and its Unix time, which raw and hex dumps lack."""


class CaptureReader:
    """Iterates once over pcap, pcapng, hex or raw octets, any of them gzipped.

    A broken file gives its good frames and then raises `CaptureError`.
    """

    def __init__(self, file: io.BufferedIOBase, *, draft: bool = False) -> None:
        self._file = file
        self._draft = draft
        self._deframer = Deframer(draft)
        self._hex: HexReader | None = None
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
        for interface, time, octets in records:
            link_type = interface.link_type
            if link_type == LinkType.BACNET_MS_TP:
                self.baud = interface.speed
                for frame in frames_of_record(octets, self._draft):
                    yield time, frame
            elif link_type == LinkType.IEEE802_15_4_WITH_FCS:
                yield time, RadioFrame(octets, "fcs")
            elif link_type == LinkType.IEEE802_15_4_NO_FCS:
                yield time, RadioFrame(octets, "no-fcs")
            elif interface == DECOMPRESSED:
                continue
            elif wrapped := envelopes.cimetrics_frame(link_type, octets):
                yield time, frames_of_record(wrapped, self._draft)[0]
            elif (payload := envelopes.udp_payload(link_type, octets)) and _is_zep(payload):
                yield time, RadioFrame(payload, "zep")
            else:
                self.other_packets += 1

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
            where = f"line {self._hex.line_number}" if self._hex else f"offset {size}"
            raise CaptureError(
                f"truncated at {where}, inside the frame that starts at offset {size - unfinished}"
            )


def _is_zep(payload: bytes) -> bool:
    """ZEP runs on any port in practice, so go by its preamble and version."""
    return payload[:3] in (b"EX\x01", b"EX\x02", b"EX\x03")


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
