"""Wherever Wireshark finds a frame, we read it too, or name the command that converts the file."""

import struct
import subprocess

import pytest

from aiolobac.capture.reader import RadioFrame
from aiolobac.ieee802154.frames import decode_frame
from tests.capture.samples import FRAMES, TOKEN, pcap, read, read_octets, udp_packet
from tests.support import needs

PLAIN_FRAMES = [TOKEN, *FRAMES[2:]]
RADIO = bytes.fromhex("41882acdabffff01004142") + b"hi"
SNAP = bytes.fromhex("aaaa03 001090 0001 000000")


def with_fcs(frame):
    crc = 0
    for bit in (octet >> n & 1 for octet in frame for n in range(8)):
        crc = crc >> 1 ^ (0x8408 if (crc ^ bit) & 1 else 0)
    return frame + crc.to_bytes(2, "little")


def ethernet(payload, ethertype=None):
    return (
        bytes.fromhex("020000000001 020000000002")
        + (ethertype or len(payload)).to_bytes(2)
        + payload
    )


def cimetrics(frame):
    return ethernet(SNAP + frame[2:])


def udp(port, payload):
    return ethernet(udp_packet(payload, ports=(port, port)), 0x86DD)


def zep(frame):
    return b"EX\x02\x01\x0b\x00\x01\x01\xff" + bytes(22) + bytes([len(frame)]) + frame


def exported(dissector, frame):
    return struct.pack(">HH", 12, 12) + dissector.ljust(12, b"\0") + bytes(4) + frame


def editcap(*arguments, **options):
    subprocess.run([needs.program("editcap"), *arguments], check=True, **options)


@pytest.mark.parametrize(
    "form",
    "5views commview-ncf eyesdn k12text lanalyzer modpcap netmon1 netmon2 nettl "  # noqa: SIM905
    "ngsniffer ngwsniffer_2_0 nokiapcap rh6_1pcap snoop suse6_3pcap visual".split(),
)
def test_the_command_that_we_name_converts_the_file(form, tmp_path):
    if form == "eyesdn":
        options, plain = ("-T", "bacnet-ms-tp-with-direction"), pcap(PLAIN_FRAMES)
    else:
        options, plain = (), pcap(map(cimetrics, PLAIN_FRAMES), link_type=1)
    editcap("-F", form, *options, "-", tmp_path / "FILE", input=plain)
    heard, complaint = read((tmp_path / "FILE").read_bytes())
    assert heard == []
    _, *arguments = complaint.partition("convert it first: ")[2].split()
    editcap(*arguments, cwd=tmp_path)
    assert read_octets((tmp_path / arguments[-1]).read_bytes()) == PLAIN_FRAMES


def test_a_real_commview_file_is_named():
    path = needs.shared("captures/field/Tower333_Lighting_5min_MSTP.ncf")
    heard, complaint = read(path.read_bytes())
    assert (heard, "CommView; convert it first: editcap" in complaint) == ([], True)


def test_a_format_without_a_magic_is_known_by_its_packets():
    heard, complaint = read(b"".join(b"\x01\x02\x03\x04" + cimetrics(each) for each in FRAMES))
    assert (heard, "another program; convert it first" in complaint) == ([], True)


VXLAN, TZSP = bytes.fromhex("08000000 00000100"), bytes.fromhex("01000001 01")
WRAPPINGS = {  # by link type: the packets, each with the protocol that tshark finds
    1: [
        (ethernet(with_fcs(RADIO), 0x809A), "wpan"),
        (udp(17755, b"\x01\x01" + (len(RADIO) + 5).to_bytes(2) + b"\x01" + RADIO), "wpan"),
        (udp(4789, VXLAN + udp(17754, zep(with_fcs(RADIO)))), "wpan"),
        (udp(4789, VXLAN + cimetrics(TOKEN)), "mstp"),
        (udp(37008, TZSP + cimetrics(TOKEN)), "mstp"),
    ],
    113: [
        (struct.pack(">HHH8xH", 0, 804, 0, 0x00F6) + with_fcs(RADIO), "wpan"),
        (struct.pack(">HHH8xH", 0, 1, 6, 0x0004) + SNAP + TOKEN[2:], "mstp"),
    ],
    252: [
        (exported(b"mstp", TOKEN), "mstp"),
        (exported(b"wpan", with_fcs(RADIO)), "wpan"),
        (exported(b"wpan_nofcs", RADIO), "wpan"),
    ],
}


@pytest.mark.parametrize("link_type", WRAPPINGS)
def test_each_encapsulation_that_tshark_reads(link_type):
    packets, protocols = zip(*WRAPPINGS[link_type], strict=True)
    file = pcap(packets, link_type)
    command = needs.program("tshark"), "-r", "-", "-T", "fields", "-e", "frame.protocols"
    lines = subprocess.run(command, input=file, capture_output=True, text=False).stdout.split()
    heard, complaint = read(file)
    assert complaint is None
    for protocol, line, (_, frame) in zip(protocols, lines, heard, strict=True):
        assert {protocol, "cimetrics"} & set(line.decode().split(":"))
        if protocol == "mstp":
            assert frame.octets == TOKEN
        elif frame.wrapping == "zep":
            assert frame == RadioFrame(zep(with_fcs(RADIO)), "zep")
        else:
            assert decode_frame(frame.octets, has_fcs=frame.wrapping == "fcs").payload == b"ABhi"
