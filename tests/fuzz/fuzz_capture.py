"""Any file through all that `decode` and `scan` do: capture formats, hex, dissection, findings."""

import bz2
import gzip
import io
import lzma
from contextlib import suppress

from aiolobac.analysis.dissect import Dissector
from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.capture.reader import CaptureReader, RadioFrame
from aiolobac.capture.records import CaptureError
from aiolobac.mstp.frames import Frame, FrameType
from aiolobac_apps.listing.view import Selection, format_json, format_line
from aiolobac_apps.scan.report import report_data
from aiolobac_transports.zep_codec import unwrap
from tests.capture import samples
from tests.capture.styles import STYLES
from tests.support import needs

BY_PORT = Selection(udp_ports=frozenset({7}))


def check(data: bytes) -> None:
    dissector, survey = Dissector({}, unwrap), Survey(38400)

    def take(time, frame):
        dissection = dissector.dissect(time, frame)
        BY_PORT.admits(dissection)
        for line in format_line(1, time, dissection), format_json(1, time, dissection):
            assert line.isprintable()
        if not isinstance(frame, RadioFrame):
            survey.add(time, frame)

    with suppress(CaptureError):
        for time, frame in CaptureReader(io.BytesIO(data)):
            take(time, frame)
    # A fuzzer does not find CRCs, so also read the input as frames that have passed them.
    take(0.0, Frame(FrameType.IPV6, 2, 1, data[:1500]))
    take(0.0, Frame(FrameType.BACNET_DATA_NOT_EXPECTING_REPLY, 2, 1, data[:501]))
    for time, kind, addresses in zip(data[:300:3], data[1::3], data[2::3], strict=False):
        take(time / 100, Frame(kind % 8, addresses % 16, addresses // 16, bytes(kind // 128)))
    diagnose(survey)
    report_data(survey, "")


def seeds() -> list[bytes]:
    stream = samples.STREAM
    return [
        stream,
        samples.pcap(samples.FRAMES),
        samples.pcap([samples.udp_packet(b"EX\x02\x01" + bytes(40))], link_type=101),
        samples.pcap([bytes.fromhex("418801 2300 ffff 0100 7b3b3a01 80000000")], link_type=230),
        samples.pcapng(samples.FRAMES, ">", resolution=9),
        gzip.compress(stream, mtime=0),
        bz2.compress(stream),
        lzma.compress(stream),
        samples.zipped({"dump": stream}),
        samples.telnet(stream),
        (needs.INPUTS / "radio" / "tap.pcap").read_bytes(),
        (needs.INPUTS / "radio" / "frame.txt").read_bytes(),
        *(render(stream[:16]).encode() for render in STYLES.values()),
        stream.hex(" ").encode("utf-16"),
        b"title\n0000  55 ff 00 02  01 00 00 73  |U......s|\n*\n0020\n",
        b"12:00:01 RX: {0x55, 0xff, 0x0, 0x2, \\x01\\x00\\x00\\x73}; // token\n",
        bytes.fromhex("7b3b3a01 8600 0000 40000708 00000000 00000000 2202 4010 0000 0010 aaaa"),
    ]
