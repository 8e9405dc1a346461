import struct
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.base.drops import Dropped
from aiolobac.mstp import frames
from aiolobac.mstp.frames import Frame, cobs_decode, cobs_encode, data_sizes, encode_frame
from aiolobac.mstp.receiver import InvalidFrame, Receiver
from tests.support import needs

TOKEN = bytes.fromhex("55ff00100500008c")


def header(frame_type, destination, source, length):
    fields = struct.pack(">BBBH", frame_type, destination, source, length)
    return b"\x55\xff" + fields + bytes([frames.header_crc(fields)])


def receive(octets, **options):
    """Feed whole, octet by octet and in random pieces, and insist that all three agree."""
    rng = Random(len(octets))
    results = []
    for size in (lambda: len(octets), lambda: 1, lambda: rng.randint(1, 40)):
        receiver, found, position = Receiver(**options), [], 0
        while position < len(octets):
            piece = octets[position : position + size()]
            found += receiver.feed(piece)
            position += len(piece)
        results.append((found, receiver.partial, receiver.noise, receiver.pads))
    assert results[0] == results[1] == results[2]
    return results[0][0]


def reasons(found):
    return [frame.reason if isinstance(frame, InvalidFrame) else "valid" for frame in found]


@st.composite
def any_frame(draw):
    frame_type = draw(st.sampled_from([*range(8), 32, 33, 34]) | st.integers(0, 255))
    sizes = data_sizes(frame_type)
    size = draw(st.sampled_from([sizes[0], sizes[-1]]) | st.integers(sizes[0], sizes[-1]))
    data = (draw(st.binary(min_size=1, max_size=300)) * size)[:size]
    return Frame(frame_type, draw(st.integers(0, 255)), draw(st.integers(0, 254)), data)


def test_crcs_give_the_published_check_values():
    assert frames.header_crc(b"123456789") == 0x89
    assert frames.data_crc(b"123456789") == 0x906E
    assert frames.crc32k(b"123456789") == 0x2D3DD0AE
    assert encode_frame(Frame(6, 1, 2, bytes.fromhex("012230")))[8:].hex() == "01223010bd"


@pytest.mark.parametrize("case", needs.vectors("mstp_frames.json"))
def test_vectors_decode_and_encode_exactly(case):
    frame = Frame(case["frame_type"], case["dst_mac"], case["src_mac"], bytes.fromhex(case["data"]))
    assert case["expect"] == "valid"
    assert receive(bytes.fromhex(case["frame"])) == [frame]
    assert encode_frame(frame).hex() == case["frame"]


def test_every_frame_of_a_real_trunk_decodes_however_it_is_fed():
    capture = needs.shared("captures/mstp/mstp_20090227094623.pcap").read_bytes()
    records, position = [], 24
    while position < len(capture):
        (size,) = struct.unpack_from("<I", capture, position + 8)
        records.append(capture[position + 16 : position + 16 + size])
        position += 16 + size
    found = receive(b"".join(records))
    assert reasons(found) == ["valid"] * 666
    assert [encode_frame(frame) for frame in found] == records


@given(st.lists(st.tuples(any_frame(), st.booleans()), max_size=3))
def test_frames_round_trip_with_or_without_a_pad(sent):
    octets = b"".join(encode_frame(frame) + b"\xff" * pad for frame, pad in sent)
    assert receive(octets) == [frame for frame, _ in sent]


@given(st.lists(st.sampled_from([b"\x55", b"\xff", b"\x55\xff", TOKEN]) | st.binary(max_size=9)))
def test_arbitrary_input_is_accounted_for_octet_by_octet(pieces):
    octets = b"".join(pieces)
    receiver = Receiver()
    found = receiver.feed(octets)
    assert found == receive(octets)
    in_frames = sum(len(frame.octets) for frame in found)
    assert in_frames + len(receiver.partial) + receiver.noise + receiver.pads == len(octets)


@given(st.binary(max_size=1500))
def test_cobs_round_trips_and_hides_the_preamble(data):
    encoded = cobs_encode(data)
    assert 0x55 not in encoded
    assert cobs_decode(encoded) == data


@pytest.mark.parametrize(
    ("data", "size"), [(b"a" * 253, 254), (b"a" * 254, 255), (b"a" * 255, 257), (b"a\0", 3)]
)
def test_cobs_block_edges(data, size):
    assert len(cobs_encode(data)) == size


@pytest.mark.parametrize("unmasked", [b"\x00", b"\x02a\x00b", b"\x05ab"])
def test_cobs_rejects_a_zero_code_and_an_overrun(unmasked):
    encoded = bytes(octet ^ 0x55 for octet in unmasked)
    with pytest.raises(Dropped):
        cobs_decode(encoded)


def ipv6_frame(encoded):
    crc = cobs_encode(frames.crc32k(encoded).to_bytes(4, "little"))
    return header(34, 1, 2, len(encoded) + 3) + encoded + crc


def test_a_zero_code_is_rejected_even_under_a_good_crc():
    assert reasons(receive(ipv6_frame(b"\x57a\x55"))) == ["mstp_bad_cobs"]


def test_type_34_is_sent_up_to_length_1509_and_accepted_up_to_1510():
    assert encode_frame(Frame(34, 1, 2, b"a" * 1500))[5:7] == (1509).to_bytes(2)
    with pytest.raises(ValueError, match="1 to 1500 octets"):
        encode_frame(Frame(34, 1, 2, b"a" * 1501))
    octets = b"".join(ipv6_frame(cobs_encode(b"a" * size)) for size in (1501, 1502))
    assert reasons(receive(octets + TOKEN)) == ["valid", "mstp_frame_too_long", "valid"]


@pytest.mark.parametrize(
    ("octets", "reason"),
    [
        (TOKEN[:7] + b"\0", "mstp_bad_header_crc"),
        (TOKEN[:5], "mstp_bad_header_crc"),
        (header(0, 1, 255, 0), "mstp_bad_source"),
        (header(6, 1, 2, 502), "mstp_bad_length"),
        (header(34, 1, 2, 0), "mstp_bad_length"),
        (header(34, 1, 2, 4), "mstp_bad_length"),
        (header(33, 1, 2, 2044), "mstp_bad_length"),
        (header(6, 1, 2, 1) + b"abc", "mstp_bad_data_crc"),
    ],
)
def test_a_bad_frame_is_named_and_the_next_one_decodes(octets, reason):
    assert reasons(receive(octets + TOKEN)) == [reason, "valid"]


@pytest.mark.parametrize("frame_type", [6, 34])
def test_no_single_bit_error_passes(frame_type):
    octets = encode_frame(Frame(frame_type, 1, 2, b"some\0data"))
    for bit in range(8 * len(octets)):
        damaged = (int.from_bytes(octets) ^ 1 << bit).to_bytes(len(octets))
        assert "valid" not in reasons(Receiver().feed(damaged))


def test_abort_reports_a_cut_off_frame():
    receiver = Receiver()
    assert receiver.feed(header(6, 1, 2, 100) + b"abc") == []
    assert receiver.abort().reason == "mstp_frame_timeout"
    assert reasons(receiver.feed(TOKEN)) == ["valid"]


def test_the_draft_frame_has_one_cobs_field_over_data_and_crc():
    data = bytes.fromhex("7a333a80")
    crc = frames.crc32k(data).to_bytes(4, "little")
    assert 0 not in data + crc
    body = bytes(octet ^ 0x55 for octet in b"\x09" + data + crc)
    assert encode_frame(Frame(10, 1, 2, data), draft=True) == header(10, 1, 2, 7) + body


@given(st.binary(min_size=1, max_size=1501))
def test_the_draft_frame_round_trips_and_is_never_guessed(data):
    frame = Frame(10, 1, 2, data)
    octets = encode_frame(frame, draft=True)
    assert receive(octets, draft=True) == [frame]
    assert frame not in receive(octets)
