import io
import random
import subprocess
from contextlib import suppress
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.capture.paste import reader as paste_reader
from aiolobac.capture.reader import CaptureReader, RadioFrame
from aiolobac.capture.records import CaptureError
from aiolobac.mstp.frames import Frame
from tests.capture.samples import FRAMES, STREAM, TOKEN, Dribble, pcap, read, read_octets, wire
from tests.capture.styles import STYLES
from tests.support import needs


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
    "command",
    [
        *("od -Ax -tx1z", "od -tx1", "od -An -v -tx1", "od -Ax -tx1z -w8", "od -Ax -tx1 -w32"),
        *("od", "od -b", "od -x", "od -tx4z", "od -Ad -tu1", "od -td1", "od -v -tx1 -c"),
    ],
)
def test_what_od_prints(command):
    frames = [*FRAMES, *[TOKEN] * 20]  # both hold repeated lines, which od shows as `*`
    needs.program("od")
    text = subprocess.run(command.split(), input=b"".join(frames), capture_output=True).stdout
    assert read_octets(text) == frames


def test_wiresharks_list_of_fields_beside_its_dump_adds_no_frame():
    command = needs.program("tshark"), "-r", "-", "-V", "-x"
    text = subprocess.run(command, input=pcap(FRAMES), capture_output=True).stdout
    assert b"Preamble 55: 0x55" in text
    assert read_octets(text) == FRAMES


@pytest.mark.parametrize("width", [79, 80, 100, 132])
@pytest.mark.parametrize("separator", " :-")
def test_a_terminal_may_wrap_a_line_anywhere(separator, width):
    for lines in [STREAM], FRAMES:
        texts = [octets.hex(separator) for octets in lines]
        rows = [text[at : at + width] for text in texts for at in range(0, len(text), width)]
        assert read_octets("\n".join(rows).encode()) == FRAMES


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
    little = f"00000000: 0200ff55 73000001 0200ff55     0001  {'.' * 14}\n0000000e: 7300"
    assert read_octets(little.encode()) == [TOKEN] * 2
    words = "0000000 ff55 0200 0001 7300 ff55 0200 0001 7300\n*\n0000030\n"
    assert read_octets(words.encode()) == [TOKEN] * 6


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


@pytest.mark.parametrize(
    "style", ["continuous", "spaces", "C on one line", "Python", "Java", "base64"]
)
def test_a_line_may_be_of_any_length(style):
    assert read_octets(STYLES[style](STREAM * 70).encode()) == FRAMES * 70


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("55 ff 00 O2 01 00 00 73", "line 2: 'O2' is not hexadecimal"),
        ("55ff00O201000073", "line 2: '55ff00O201000073' is not hexadecimal"),
        ("0000  55 ff 00 02  0g 00 00 73", "line 2: '0g' is not hexadecimal"),
        ("55ff00020100007", "line 2: an odd number of hex digits; is it truncated?"),
        ("55 ff 00 02", "truncated at line 2, inside the frame that starts at line 2"),
        ("*", "line 2: cannot tell how many lines '*' stands for; make the dump with -v"),
    ],
)
def test_a_mistake_is_named_after_the_good_frames(line, complaint):
    heard, actual = read(f"{TOKEN.hex()}\n{line}\n".encode())
    assert heard[0][1].octets == TOKEN
    assert actual == complaint


def reader_of(text, **options):
    reader = CaptureReader(io.BytesIO(text.encode()), **options)
    return reader, [frame for _, frame in reader]


def good_frames(text):
    return [frame.octets for _, frame in read(text.encode())[0] if isinstance(frame, Frame)]


def test_styles_may_be_mixed_and_what_is_passed_over_is_counted():
    names = "xxd", "Python", "hexdump", "sigrok", "Java", "spaces"
    parts = [f"Then I tried 2 more, at 38400:\n{STYLES[name](STREAM)}" for name in names]
    reader, frames = reader_of("\n".join(parts))
    assert [frame.octets for frame in frames] == FRAMES * len(names)
    assert reader.paste.skipped == len(names)


@pytest.mark.parametrize(
    "line",
    [
        "{} token",
        "{} 1 -> 2",
        "{} add a face",
        "17 {}",
        "| 12 | {} | Token |",
        "I sent {} and got nothing.",
        "\x1b[32m{}\x1b[0m",
        "接收到的数据如下所示，请大家帮忙看一下是什么问题，非常感谢各位的帮助：{}",  # noqa: RUF001
        "\0{}",
        '{{"n": 12, "data": "00112233445566778899aabb", "octets": "{}"}}',
    ],
)
def test_what_stands_beside_a_frame_does_not_matter(line):
    _, frames = reader_of("\n".join(line.format(frame.hex(" ")) for frame in FRAMES))
    assert [frame.octets for frame in frames] == FRAMES


def test_several_frames_in_a_line_or_a_field_in_each():
    assert good_frames(" and then ".join(frame.hex(" ") for frame in FRAMES)) == FRAMES
    fields = ("55 FF", "Preamble"), ("00", "Type"), ("02", "To"), ("01", "From")
    fields += ("00 00", "Length"), ("73", "CRC")
    for form in "{0} {1}\n", "{1}: {0}\n", "{1}={0}, ":
        assert good_frames("".join(form.format(*field) for field in fields)) == [TOKEN]


@pytest.mark.parametrize("style", ["spaces", "Wireshark", "hexdump", "Python", "sigrok", "Saleae"])
def test_damage_is_shown_as_it_is_in_a_raw_dump(style):
    damaged = TOKEN + TOKEN[:-1] + b"?" + FRAMES[3][:-1] + b"?" + FRAMES[4][:20] + TOKEN
    for octets in damaged, FRAMES[3][:-2] + b"??":
        assert read(STYLES[style](octets).encode())[0][-1][1] == read(octets)[0][-1][1]
        assert read_octets(STYLES[style](octets).encode()) == read_octets(octets)


@pytest.mark.parametrize(
    "text",
    [
        "55 ff 00 02 01 00 00\n73 frames were lost",
        "55 ff 00 02 01 00 00\nSee page 73",
        "55 ff 00 02 01 00 00 and after 73 ms, nothing",
        "55 ff 00 02 01 00 00 xx 73",
        "54\nff 00 02 01 00 00 73 01 02",
        "00 00 00 00 00\n" * 9,
        "85 255 0 2 1 0 0 371",
    ],
)
def test_no_frame_is_made_up(text):
    assert [f for _, f in read(text.encode())[0] if isinstance(f, Frame | RadioFrame)] == []


def test_talk_of_the_preamble_is_no_frame():
    assert read(b"Each frame starts with 55 FF and a type, such as 55 ff 00 for a token.") == (
        [],
        None,
    )


@pytest.mark.parametrize("style", ["spaces", "xxd", "sigrok", "Python"])
def test_a_changed_digit_never_gives_a_frame_that_was_not_there(style):
    rng, text = random.Random(0), STYLES[style](b"".join(FRAMES[:3]))
    for at in rng.sample(range(len(text)), 60):
        changed = text[:at] + rng.choice(["", "0", "f", " ", "\n", "x"]) + text[at + 1 :]
        assert set(good_frames(changed)) <= set(FRAMES)


def test_random_hex_holds_no_frame():
    octets = random.Random(0).randbytes(10_000).replace(b"\x55\xff", b"..")
    reader, frames = reader_of(STYLES["spaces"](octets.replace(b"\xff\x55", b"..")))
    assert (frames, reader.noise) == ([], 10_000)


@pytest.mark.parametrize("style", ["Wireshark", "hexdump", "sigrok", "socat", "Python"])
@pytest.mark.parametrize("size", [37, 700])
def test_a_pipe_may_deliver_any_pieces(style, size, monkeypatch):
    monkeypatch.setattr(paste_reader, "_LOOK_BACK", 100)
    octets = STREAM + b"noise" + FRAMES[3][:-1] + b"?" + STREAM
    reader = CaptureReader(Dribble(STYLES[style](octets).encode(), size))
    assert [frame.octets for _, frame in reader] == read_octets(octets)


def test_a_frame_is_listed_before_the_next_is_typed():
    pipe = Dribble((TOKEN.hex(" ") + "\n").encode() * 5, 24)
    assert [pipe.tell() for _ in CaptureReader(pipe)] == [24, 48, 72, 96, 120]


def test_the_longest_frame_at_one_octet_a_line():
    frame = wire(40, 1, 2, bytes(2032))
    assert read_octets(STYLES["Saleae 2"](TOKEN + frame + TOKEN).encode()) == [TOKEN, frame, TOKEN]


LOCAL = datetime(2026, 3, 1, 12, 0, 1).timestamp()


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("[12:00:01.250] RX: {}", 43201.25),
        ("01.03.2026 12:00:01:250 [RX] - {}", 43201.25),
        ("1:00:01 PM {}", 46801),
        ("2026-03-01 12:00:01,250 DEBUG {}", LOCAL + 0.25),
        ("2026-03-01T12:00:01Z {}", 1772366401),
        ("2026-03-01T13:00:01.5+01:00 {}", 1772366401.5),
        ("> 2026/03/01 12:00:01.250000  length=8 from=0 to=7\n {}", LOCAL + 0.25),
        ("[   12.345678] rx: {}", 12.345678),
        ("12.5 ms {}", 0.0125),
        ("Id;Time [ms];Data\n1;12,5;{}", 0.0125),
        ("data,start_time\n{},1.25E-02", 0.0125),
        ("=~=~= PuTTY log 2026.12.21 18:00:00 =~=~=\n{}", None),
        ("v1.234 {}", None),
        ("{} at 12:00:01.250", None),
    ],
)
def test_times(text, time):
    ((when, frame),), _ = read(text.format(TOKEN.hex(" ")).encode())
    assert (when, frame.octets) == (time and pytest.approx(time, abs=1e-6), TOKEN)


def test_a_log_goes_on_past_midnight():
    heard, _ = read(f"23:59:59.5 {TOKEN.hex()}\n00:00:00.5 {TOKEN.hex()}".encode())
    assert [time for time, _ in heard] == [86399.5, 86400.5]


RADIO = bytes.fromhex("418801cdab020001007e33f09c419c42e47374657374a8dd")


@pytest.mark.parametrize("style", ["continuous", "0x", "Wireshark", "serial monitor", "xxd"])
def test_radio_frames_are_found_by_their_fcs(style):
    _, frames = reader_of(f"From the sniffer:\n{STYLES[style](RADIO)}\n" * 2)
    assert frames == [RadioFrame(RADIO, "fcs")] * 2
    assert reader_of(STYLES[style](RADIO[:-1] + b"?"))[1] == []


@pytest.mark.parametrize(
    "unit",
    ["55 ff ", "55", "\\'", "1 a-", "55\n", "12:00:01.5 ", wire(6, 1, 2, bytes(501))[:8].hex()],
)
def test_each_character_is_read_only_a_few_times_whatever_the_text(unit, monkeypatch):
    sizes, take_round = [], paste_reader.PasteReader._read_batch

    def counted(self, **options):
        sizes.append(sum(len(line.text) for line in self._lines))
        return take_round(self, **options)

    monkeypatch.setattr(paste_reader.PasteReader, "_read_batch", counted)
    text = unit * (24_000 // len(unit))
    with suppress(CaptureError):
        assert not any(isinstance(f, Frame) for _, f in CaptureReader(Dribble(text.encode(), 3000)))
    assert sum(sizes) < 6 * len(text)
