"""Writes MS/TP traffic as pcapng that Wireshark can dissect without knowing frame type 34."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from aiolobac.base.drops import Dropped
from aiolobac.capture import pcap
from aiolobac.capture.records import DECOMPRESSED, Interface, LinkType
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.lobac import decode_msdu
from aiolobac.mstp.frames import Frame, FrameType
from aiolobac.mstp.receiver import InvalidFrame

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
    is consulted afresh for each packet. Opening and recording may raise `OSError`.
    """

    def __init__(
        self,
        path: Path | BinaryIO,
        contexts: Mapping[int, Context],
        *,
        draft: bool = False,
        baud: int | None = None,
    ) -> None:
        self._contexts = contexts
        self._draft = draft
        self._owns_file = isinstance(path, Path)
        self._file = path.open("wb") if isinstance(path, Path) else path
        try:
            self._write(
                pcap.encode_section(Interface(LinkType.BACNET_MS_TP, "mstp", baud), DECOMPRESSED)
            )
        except OSError:
            self.close()
            raise

    def record(self, timestamp: float, frame: Frame | InvalidFrame) -> None:
        """Add a frame that ended at this Unix time."""
        blocks = pcap.encode_packet(_FRAMES, timestamp, frame.octets)
        with suppress(Dropped):  # the frame itself is kept, for `aiolobac decode` to explain
            if isinstance(frame, Frame) and (
                packet := ipv6_packet(frame, self._contexts, self._draft)
            ):
                blocks += pcap.encode_packet(_PACKETS, timestamp, packet)
        self._write(blocks)

    def close(self) -> None:
        if self._owns_file:
            with suppress(OSError):  # only what `record` has already failed to write
                self._file.close()

    def _write(self, blocks: bytes) -> None:
        self._file.write(blocks)
        self._file.flush()
