import bz2
import gzip
import io
import lzma
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.capture.reader import CaptureReader, RadioFrame
from aiolobac.capture.records import SNAPPED
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from tests.capture.samples import (
    FRAMES,
    START,
    STREAM,
    TOKEN,
    Dribble,
    block,
    pcap,
    pcapng,
    read,
    read_octets,
    telnet,
    udp_packet,
    wire,
    zipped,
)
from tests.support import needs

FILES = {
    "pcap": pcap(FRAMES),
    "pcap big-endian": pcap(FRAMES, order=">"),
    "pcap nanoseconds": pcap(FRAMES, nanoseconds=True),
    "pcap big-endian nanoseconds": pcap(FRAMES, order=">", nanoseconds=True),
    "pcapng": pcapng(FRAMES),
    "pcapng big-endian": pcapng(FRAMES, ">"),
    "pcapng nanoseconds": pcapng(FRAMES, resolution=9),
    "pcapng binary clock": pcapng(FRAMES, ">", resolution=0x8A),
}
CIMETRICS = bytes(12) + b"\x00\x1f" + bytes.fromhex("aaaa03 001090 0001 0000 80")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_same_frames_and_times(name, pack):
    heard, complaint = read(pack(FILES[name]))
    assert complaint is None
    assert [(time, frame.octets) for time, frame in heard] == [
        (START + n / 4, octets) for n, octets in enumerate(FRAMES)
    ]


def test_sections_may_differ_in_byte_order():
    assert read_octets(pcapng(FRAMES, ">") + pcapng(FRAMES, "<")) == FRAMES * 2


def test_simple_packet_blocks_have_no_time():
    start = block("<", 0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    start += block("<", 1, struct.pack("<HHI", 165, 0, 0))
    heard, _ = read(start + block("<", 3, struct.pack("<I", len(FRAMES[1])) + FRAMES[1]))
    assert [(time, frame.octets) for time, frame in heard] == [(None, FRAMES[1])]


@pytest.mark.parametrize("form", ["pcapng", "nsecpcap"])
def test_reads_what_wireshark_writes(form, tmp_path):
    original = needs.shared("captures/mstp/mstp_20090227094623.pcap")
    subprocess.run([needs.program("editcap"), "-F", form, original, tmp_path / "out"], check=True)
    expected, _ = read(original.read_bytes())
    heard, complaint = read((tmp_path / "out").read_bytes())
    assert (complaint, len(heard)) == (None, 666)
    assert [frame for _, frame in heard] == [frame for _, frame in expected]
    assert [time for time, _ in heard] == pytest.approx([time for time, _ in expected], abs=1e-6)


@pytest.mark.parametrize("build", [pcap, pcapng, b"".join])
def test_a_cut_anywhere_gives_the_good_frames_and_the_place(build):
    whole = build(FRAMES)
    ends = [len(build(FRAMES[:count])) for count in range(len(FRAMES) + 1)]
    for size in range(ends[1], len(whole)):
        heard, complaint = read(whole[:size])
        good = [frame.octets for _, frame in heard if isinstance(frame, Frame)]
        count = sum(end <= size for end in ends) - 1
        assert good == FRAMES[:count]
        if size in ends:
            assert complaint is None
        elif whole[ends[count] : size] != b"\x55":  # which is only noise
            assert complaint.startswith(f"truncated at offset {size}, ")
            assert complaint.endswith(f"starts at offset {ends[count]}")


def test_cut_gzip_gives_its_good_frames():
    packed = gzip.compress(pcap(FRAMES * 50), compresslevel=0)
    heard, complaint = read(packed[: len(packed) // 2])
    assert 140 < len(heard) <= 150
    assert complaint == f"truncated at offset {len(packed) // 2}, inside gzip data"


@pytest.mark.parametrize(
    ("octets", "fault"),
    [
        (pcap([TOKEN]) + struct.pack("<4I", 0, 0, 2**31, 0), "has an impossible length"),
        (pcapng([TOKEN]) + struct.pack("<3I", 6, 4, 4), "has an impossible length"),
        (pcapng([TOKEN]) + struct.pack("<3I", 6, 12, 16), "has two lengths that disagree"),
        (pcapng([TOKEN]) + block("<", 6, bytes(4)), "is too short for its fields"),
        (pcapng([TOKEN]) + block("<", 6, struct.pack("<5I", 1, 0, 0, 9, 9)), "for its packet"),
        (pcapng([TOKEN]) + block("<", 6, struct.pack("<5I", 2, 0, 0, 0, 0)), "unknown interface"),
    ],
)
def test_damage_is_named(octets, fault):
    heard, complaint = read(octets)
    assert len(heard) == 1
    assert complaint.startswith("damaged: the record at offset ")
    assert complaint.endswith(fault)


def test_each_bad_packet_is_one_bad_frame():
    bad_header, bad_data = b"\x55\xff\x07" + FRAMES[3][3:] + TOKEN, FRAMES[3][:-1] + b"?"
    heard, _ = read(pcap([bad_header, bad_data, FRAMES[3][:20], b"", TOKEN + b"\xff"]))
    assert [getattr(frame, "reason", None) for _, frame in heard] == [
        "mstp_bad_header_crc",
        "mstp_bad_data_crc",
        "mstp_frame_timeout",
        "mstp_no_preamble",
        None,
    ]


def test_cimetrics_frames_lose_their_ethernet_padding():
    packets = [(CIMETRICS + frame[2:]).ljust(60, b"\0") for frame in FRAMES]
    assert read_octets(pcap(packets, link_type=1)) == FRAMES


ZEP = b"EX\x02\x01" + bytes(28)
IPV4 = struct.pack("!B8xB10x4xH2x", 0x45, 17, 8 + len(ZEP)) + ZEP


@pytest.mark.parametrize(
    ("link_type", "packet"),
    [
        (1, bytes(12) + b"\x08\x00" + IPV4 + b"trailer"),
        (1, bytes(12) + b"\x81\x00\x00\x05\x86\xdd" + udp_packet(ZEP)),
        (0, b"\x02\0\0\0" + IPV4),
        (101, udp_packet(ZEP)),
        (113, bytes(14) + b"\x08\x00" + IPV4),
        (276, b"\x08\x00" + bytes(18) + IPV4),
    ],
)
def test_zep_is_found_on_any_port_and_link(link_type, packet):
    reader = CaptureReader(io.BytesIO(pcap([packet, packet.replace(b"EX", b"no")], link_type)))
    assert [frame for _, frame in reader] == [RadioFrame(ZEP, "zep")]
    assert reader.other_packets == 1


def test_a_raw_dump_may_hold_noise_and_pads():
    reader = CaptureReader(io.BytesIO(b"\xff\xfe\0junk" + b"\xff".join(FRAMES)))
    assert [frame.octets for _, frame in reader] == FRAMES
    assert reader.noise == 7


@pytest.mark.parametrize("following", [FRAMES, [TOKEN]])
def test_a_cut_off_frame_does_not_swallow_those_after_it(following):
    cut_off = FRAMES[4][:20]
    heard, complaint = read(TOKEN + cut_off + b"".join(following))
    assert [frame.octets for _, frame in heard] == [TOKEN, cut_off, *following]
    assert isinstance(heard[1][1], InvalidFrame)
    assert complaint is None


@given(st.integers(1, 50), st.sampled_from([pcap, pcapng, b"".join]), st.booleans())
def test_a_pipe_may_deliver_any_pieces(size, build, packed):
    octets = gzip.compress(build(FRAMES)) if packed else build(FRAMES)
    assert [frame.octets for _, frame in CaptureReader(Dribble(octets, size))] == FRAMES


@pytest.mark.parametrize("build", [pcap, b"".join, lambda frames: b"".join(frames).hex().encode()])
def test_memory_does_not_grow_with_the_file(build):
    def peak(count):
        file = io.BytesIO(build([max(FRAMES, key=len)] * count))
        tracemalloc.start()
        try:
            assert sum(1 for _ in CaptureReader(file)) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2400) < peak(1200) + 100_000


def in_zip(octets):
    return zipped({"site/": "", "site/trunk": octets, "__MACOSX/site/._trunk": "junk"})


def in_tar(octets):
    member = tarfile.TarInfo("trunk")
    member.size = len(octets)
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(octets))
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "pack"), [("bzip2", bz2.compress), ("xz", lzma.compress), ("zip", in_zip)]
)
def test_what_python_can_unpack_is_read_or_its_damage_named(name, pack):
    for content in pcap(FRAMES), STREAM.hex().encode(), gzip.compress(STREAM):
        assert read_octets(pack(content)) == FRAMES
    packed = pack(pcap(FRAMES))
    middle = len(packed) // 3
    for broken in packed[:middle], packed[:middle] + bytes(9) + packed[middle + 9 :]:
        assert name in read(broken)[1]


@pytest.mark.parametrize(
    ("octets", "complaint"),
    [
        (b"\x28\xb5\x2f\xfd\x04\x58" + STREAM, "zstd; unpack it first: zstd -d FILE"),
        (b"\x04\x22\x4d\x18\x64\x40" + STREAM, "lz4; unpack it first: lz4 -d FILE"),
        (in_tar(pcap(FRAMES)), "tar; unpack it first: tar xf FILE"),
        (zipped({"a": STREAM, "b": STREAM}), "zip and holds 2 files; unpack it first: unzip FILE"),
        (gzip.compress(in_zip(STREAM)), "zip; unpack it first: unzip FILE"),
    ],
    ids=["zstd", "lz4", "tar", "two in a zip", "zip in a stream"],
)
def test_other_packing_is_named_and_gives_no_frames(octets, complaint, monkeypatch):
    monkeypatch.setitem(sys.modules, "compression.zstd", None)  # as before Python 3.14
    assert read(octets) == ([], f"it is packed with {complaint}")


# editcap 4.0 cannot read back what it writes in these. The others are in test_formats.py.
@pytest.mark.parametrize("form", ["observer", "commview-ncfx"])
def test_another_tools_capture_is_named_and_gives_no_frames(form, tmp_path):
    command = needs.program("editcap"), "-F", form, "-", tmp_path / "theirs"
    original = pcap([CIMETRICS + frame[2:] for frame in FRAMES], 1)
    subprocess.run(command, input=original, check=True)
    heard, complaint = read((tmp_path / "theirs").read_bytes())
    assert (heard, "convert it first: editcap" in complaint) == ([], True)


@pytest.mark.parametrize("size", [1, 5, 1000])
def test_a_dump_in_telnet_mode_is_undone(size):
    reader = CaptureReader(Dribble(telnet(STREAM) * 2, size))
    assert [frame.octets for _, frame in reader] == FRAMES * 2
    assert (reader.is_telnet, reader.noise) == (True, 0)


def test_frame_type_255_is_not_telnet():
    frames = [wire(255, 255, 1, b"\xff\xff\xfb\x01"), TOKEN]
    assert read_octets(b"".join(frames)) == frames


@pytest.mark.parametrize(("link_type", "prefix"), [(165, b"\x55\xff"), (1, CIMETRICS)])
def test_no_snap_length_is_taken_for_damage(link_type, prefix):
    packets = [prefix + frame[2:] for frame in FRAMES]
    for snap in range(1, 70):
        reader = CaptureReader(io.BytesIO(pcap(packets, link_type, snap=snap)))
        assert {getattr(frame, "reason", SNAPPED) for _, frame in reader} <= {SNAPPED}
        assert (reader.snapped, reader.snap_length) == (sum(len(p) > snap for p in packets), snap)


RADIO = bytes.fromhex("418801cdab020001007e33f09c419c42e47374657374a8dd")
BODY = RADIO[:-2]


def tap(fcs_type):
    channel = struct.pack("<HHHBx", 3, 3, 26, 0)
    return struct.pack("<BxH", 0, 20) + channel + struct.pack("<HHB3x", 0, 1, fcs_type)


@pytest.mark.parametrize(
    ("link_type", "packet", "snap", "expected"),
    [
        (195, RADIO, 23, (BODY, "no-fcs")),
        (195, RADIO, 21, (RADIO[:21], "snapped")),
        (230, BODY, 21, (RADIO[:21], "snapped")),
        (215, bytes.fromhex("00000000 a7 18") + RADIO, None, (RADIO, "fcs")),
        (283, tap(0) + BODY, None, (BODY, "no-fcs")),
        (283, b"\0\0\4\0" + BODY, None, (BODY, "no-fcs")),
        (283, tap(2) + BODY + zlib.crc32(BODY).to_bytes(4, "little"), None, (BODY, "no-fcs")),
        (101, udp_packet(ZEP), 60, (ZEP[:12], "snapped")),
    ],
)
def test_radio_frames_in_each_wrapping(link_type, packet, snap, expected):
    assert read(pcap([packet], link_type, snap=snap)) == ([(START, expected)], None)
