"""Writes MS/TP traffic as pcapng that Wireshark can dissect without knowing frame type 34."""

import errno
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from aiolobac.base.drops import Dropped
from aiolobac.capture import pcap
from aiolobac.capture.records import DECOMPRESSED, SNAPPED, LinkType, PcapInterface, encode_contexts
from aiolobac.capture.rotation import RotatingFile
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.lobac import decode_msdu
from aiolobac.mstp.frames import HEADER_SIZE, Frame, FrameType
from aiolobac.mstp.receiver import InvalidFrame

MAX_UNREAD = 1 << 18
"""Octets held for a pipe whose reader is slow, with `wait=False`."""

_FRAMES, _PACKETS = range(2)


def ipv6_packet(frame: Frame, contexts: Mapping[int, Context], draft: bool) -> bytes | None:
    """The packet in a frame, or None if its type carries none. May raise `Dropped`."""
    if frame.frame_type == FrameType.IPV6:
        return decode_msdu(frame.data, frame.source, frame.destination, contexts)
    if draft and frame.frame_type == FrameType.DRAFT_IPV6:
        return decode_msdu(frame.data, frame.source, frame.destination, contexts, draft=True)
    return None


class Recorder:
    """A capture with two interfaces: every frame as it was, and the packets decompressed.

    Each frame is handed to the system at once, so a kill leaves a readable file. `contexts`
    is consulted afresh for each packet, and noted in each file, which so opens by itself.

    A file that is there already gets a number, as does one that would outgrow `max_size`
    octets. Only the newest `max_files` are kept, this one included. Neither limit applies to
    a stream, a pipe or a device. Opening and recording may raise `OSError`. After that,
    `record` may be tried again unless the recorder is `closed`.

    With `wait=False`, a pipe that has no reader or is full raises too, and does not block.
    """

    def __init__(
        self,
        path: Path | BinaryIO,
        contexts: Mapping[int, Context],
        *,
        draft: bool = False,
        baud: int | None = None,
        max_size: int | None = None,
        max_files: int | None = None,
        wait: bool = True,
    ) -> None:
        if max_files is not None and max_files < 1:
            raise ValueError(f"max_files is at least 1, not {max_files}")
        self._contexts = contexts
        self._draft = draft
        self._max_size = max_size
        self._section = pcap.encode_section(
            PcapInterface(LinkType.BACNET_MS_TP, "mstp", baud), DECOMPRESSED
        )
        self._size = 0
        self._noted: dict[int, Context] = {}
        self._owns_file = isinstance(path, Path)
        self._rotation: RotatingFile | None = None
        self._unread: bytearray | None = None
        """What a pipe has not taken yet. None unless it is one that we do not wait for."""
        if not isinstance(path, Path):
            self._file = path
        elif not path.exists() or path.is_file():
            self._rotation = RotatingFile(path, max_files)
        elif wait or sys.platform == "win32":
            self._file = path.open("wb")
        else:
            self._file = os.fdopen(os.open(path, os.O_WRONLY | os.O_NONBLOCK), "wb", 0)
            self._unread = bytearray()
        try:
            self._write(self._section)
        except OSError:
            self.close()
            raise

    @property
    def closed(self) -> bool:
        return (self._rotation.file if self._rotation else self._file).closed

    def record(self, timestamp: float, frame: Frame | InvalidFrame) -> None:
        """Add a frame that ended at this Unix time."""
        blocks, noted = self._encode(timestamp, frame)
        if self._rotation and self._is_full(len(blocks)):
            self._rotation.rotate()
            self._size, self._noted = 0, {}
            blocks, noted = self._encode(timestamp, frame)
        self._write(blocks if self._size else self._section + blocks)
        self._noted = noted

    def close(self) -> None:
        if self._owns_file:
            with suppress(OSError):  # only what `record` has already failed to write
                (self._rotation.file if self._rotation else self._file).close()

    def _is_full(self, coming: int) -> bool:
        """A file takes one frame, however low the limit."""
        limit = self._max_size
        return limit is not None and self._size > max(limit - coming, len(self._section))

    def _encode(
        self, timestamp: float, frame: Frame | InvalidFrame
    ) -> tuple[bytes, dict[int, Context]]:
        """The blocks for a frame, and the contexts that the file has noted once it holds them."""
        if isinstance(frame, InvalidFrame):
            size = 0
            if frame.reason == SNAPPED:
                size = frame.header.frame_size if frame.header else HEADER_SIZE
            return pcap.encode_packet(_FRAMES, timestamp, frame.octets, size=size), self._noted
        packet = None
        with suppress(Dropped):  # the frame itself is kept, for `aiolobac decode` to explain
            packet = ipv6_packet(frame, self._contexts, self._draft)
        if not packet:
            return pcap.encode_packet(_FRAMES, timestamp, frame.octets), self._noted
        contexts = dict(self._contexts.items())
        comment = "" if contexts == self._noted else encode_contexts(contexts)
        blocks = pcap.encode_packet(_FRAMES, timestamp, frame.octets, comment=comment)
        return blocks + pcap.encode_packet(_PACKETS, timestamp, packet), contexts

    def _write(self, blocks: bytes) -> None:
        if self._rotation:
            self._rotation.write(blocks)
        elif self._unread is None:
            self._file.write(blocks)
            self._file.flush()
        else:
            self._write_to_pipe(self._unread, blocks)
        self._size += len(blocks)

    def _write_to_pipe(self, unread: bytearray, blocks: bytes) -> None:
        unread += blocks
        try:
            del unread[: self._file.write(unread) or 0]
        except OSError:
            self.close()  # the next reader needs a new start
            raise
        if len(unread) > MAX_UNREAD:
            del unread[-len(blocks) :]
            raise BlockingIOError(errno.EAGAIN, "its reader has stopped reading")
