import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.capture.samples import FRAMES, STREAM, TOKEN, read, read_octets, wire
from tests.support import needs


def rows(octets, width=16):
    return [(at, octets[at : at + width]) for at in range(0, len(octets), width)]


def column(octets):
    return "".join(chr(octet) if 32 <= octet < 127 else "." for octet in octets)


def dump(row_format, width=16):
    def render(octets):
        return "\n".join(row_format(at, row) for at, row in rows(octets, width))

    return render


def listed(each, separator):
    return dump(lambda _, row: separator.join(each.format(octet) for octet in row))


STYLES = {
    "continuous": bytes.hex,
    "wrapped": dump(lambda _, row: row.hex(), 30),
    "spaces": lambda octets: octets.hex(" "),
    "upper case": listed("{:02X}", " "),
    "colons": lambda octets: octets.hex(":"),
    "dashes": listed("{:02X}", "-"),
    "commas": listed("{:02x}", ","),
    "tabs": listed("{:02x}", "\t"),
    "no-break spaces": listed("{:02x}", "\xa0"),
    "0x": listed("{:#04x}", ", "),
    "0X unpadded": listed("{:#X}", " "),
    "one 0x": lambda octets: "0x" + octets.hex(),
    "escapes": listed("\\x{:02x}", ""),
    "brackets": listed("[{:02X}]", ""),
    "h suffix": listed("{:02X}h", " "),
    "words": dump(lambda _, row: row.hex(" ", -2)),
    "serial monitor": dump(lambda _, row: f"[12:00:01.250] RX: {row.hex(' ')}", 5),
    "C array": lambda octets: (
        "static const unsigned char pkt1[] = {\n"
        + dump(lambda _, r: "".join(f"{o:#04x}, " for o in r) + f"/* {column(r)} */", 8)(octets)
        + "\n};\n"
    ),
    "C on one line": lambda octets: f"uint8_t f[] = {{{', '.join(map(hex, octets))}}};",
    "RFC": dump(lambda _, row: f"   {row.hex(' '):47}   {column(row)}"),
    "Wireshark": dump(lambda at, row: f"{at:04x}   {row.hex(' '):47}   {column(row)}"),
    "Wireshark's pane": dump(
        lambda at, r: (
            f"{at:04x}  {r[:8].hex(' '):23}  {r[8:].hex(' '):23}   {column(r[:8])} {column(r[8:])}"
        )
    ),
    "from the middle": dump(lambda at, row: f"{at + 0xFE0:04x}  {row.hex(' ')}"),
    "tcpdump": dump(lambda at, row: f"\t{at:#06x}:  {row.hex(' ', -2):39}  {column(row)}"),
    "HxD": lambda octets: (
        f"Offset(h) {bytes(range(16)).hex(' ').upper()}\n\n"
        + dump(lambda at, r: f"{at:08X}  {r.hex(' ').upper():47}  {latin(r)}")(octets)
    ),
    "PowerShell": lambda octets: (
        f"\n           Path: C:\\dump.bin\n\n           {bytes(range(16)).hex(' ').upper()}\n\n"
        + dump(lambda at, r: f"{at:08X}   {r.hex(' ').upper():47}  {latin(r)}")(octets)
    ),
}


def latin(octets):
    return "".join(c if c.isprintable() else "." for c in octets.decode("latin-1"))


@pytest.mark.parametrize("style", STYLES)
def test_styles(style):
    assert read_octets(STYLES[style](STREAM).encode()) == FRAMES


@pytest.mark.parametrize("style", STYLES)
def test_styles_with_one_dump_for_each_frame(style):
    assert read_octets("\n\n".join(map(STYLES[style], FRAMES)).encode()) == FRAMES


TRICKY = st.text("0123456789abcdefABx .:|#/*-,\0\xff", max_size=60).map(lambda t: t.encode("latin"))


@given(st.sampled_from(sorted(STYLES)), st.one_of(TRICKY, st.binary(max_size=60)))
def test_any_data_in_any_style(style, data):
    frames = [wire(6, 1, 2, data), TOKEN, wire(6, 1, 2, data)]
    assert read_octets(STYLES[style](b"".join(frames)).encode()) == frames


@pytest.mark.parametrize(
    "command", ["od -Ax -tx1z", "od -tx1", "od -An -v -tx1", "od -Ax -tx1z -w8", "od -Ax -tx1 -w32"]
)
def test_what_od_prints(command):
    frames = [*FRAMES, *[TOKEN] * 20]  # both hold repeated lines, which od shows as `*`
    needs.program("od")
    text = subprocess.run(command.split(), input=b"".join(frames), capture_output=True).stdout
    assert read_octets(text) == frames


def test_hexdump_and_xxd():
    canonical = """
00000000  55 ff 00 02 01 00 00 73  55 ff 00 02 01 00 00 73  |U......sU......s|
*
00000030  55 ff 00 02 01 00 00 73                           |U......s|
00000038
"""
    assert read_octets(canonical.encode()) == [TOKEN] * 7
    xxd = "00000000: 55ff 0002 0100 0073 55ff 0002 0100 0073  U......sU......s\n"
    assert read_octets(xxd.encode()) == [TOKEN] * 2


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(encoding, ending):
    text = STYLES["HxD"](STREAM).replace("\n", ending)
    assert read_octets(text.encode(encoding)) == FRAMES


@pytest.mark.parametrize(
    "line",
    [
        "{}  # a token",
        "{} // a token",
        "{}   token from 1 to 2",
        "RX: {}",
        "12:00:01.123 {}",
        "[2026-03-01 12:00:01] Rx(8) <- {}",
        "# 55 ff is the preamble\n{}",
        "A bad cable, 10 m\n$ xxd dump.bin\nFrame 12 (8 bytes):\n```\n{}\n```",
        "> {}",
        '"{}",',
    ],
)
def test_labels_remarks_and_titles(line):
    assert read_octets(f"{line}\n{line}".format(*[TOKEN.hex(" ")] * 2).encode()) == [TOKEN] * 2


def test_an_edited_octet_need_not_match_the_ascii_column():
    heard, complaint = read(b"0000   55 ff 00 02 41 00 00 73   U......s")
    assert (heard[0][1].reason, complaint) == ("mstp_bad_header_crc", None)


@pytest.mark.parametrize("style", ["continuous", "spaces", "one 0x", "C on one line"])
def test_a_line_may_be_of_any_length(style):
    assert read_octets(STYLES[style](STREAM * 400).encode()) == FRAMES * 400


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("55 ff 00 O2 01 00 00 73", "line 2: 'O2' is not hexadecimal"),
        ("55ff00O201000073", "line 2: '55ff00O201000073' is not hexadecimal"),
        ("0000  55 ff 00 02  0g 00 00 73", "line 2: '0g' is not hexadecimal"),
        ("55ff00020100007", "line 2: an odd number of hex digits; is it truncated?"),
        ("55 ff 00 02", "truncated at line 2, inside the frame that starts at offset 8"),
        ("*", "line 2: '*' needs offsets to say how many lines it stands for"),
    ],
)
def test_a_mistake_is_named_after_the_good_frames(line, complaint):
    heard, actual = read(f"{TOKEN.hex()}\n{line}\n".encode())
    assert heard[0][1].octets == TOKEN
    assert actual == complaint
