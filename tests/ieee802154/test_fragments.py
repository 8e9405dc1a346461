from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.ieee802154.frames import decode_frame
from aiolobac.lowpan.dispatch import parse_stack
from aiolobac.lowpan.reassembly import MAX_REASSEMBLIES
from tests.fuzz import fuzz_ieee802154
from tests.ieee802154.support import device, frame, receive, send, short
from tests.lowpan import strategies
from tests.lowpan.support import extension, ipv6, table, udp, udp_message

COMPRESSIONS = ["iphc", "hc1", "none"]
PACKET = udp(Random(0).randbytes(300))


@given(strategies.packets(), st.sampled_from(COMPRESSIONS), st.booleans(), st.integers(0, 99))
def test_any_packet_arrives_from_its_fragments_in_any_order(packet, compression, ghc, seed):
    if len(packet) <= 1280:
        frames = send(device(1, is_short=seed % 2, compression=compression), packet, use_ghc=ghc)
        Random(seed).shuffle(frames)
        assert receive(device(2), frames) == [packet]


@given(st.sampled_from(fuzz_ieee802154.seeds()), st.lists(st.tuples(st.integers(0), st.integers())))
def test_damaged_runs_of_frames_are_survived(seed, damage):
    data = bytearray(seed)
    for position, value in damage:
        data[position % len(data)] = value % 256
    fuzz_ieee802154.check(bytes(data))


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_sizes_around_each_boundary(compression):
    sender, receiver = device(1, compression=compression), device(2)
    for size in [*range(50, 330), 1232]:
        frames = send(sender, udp(bytes(size)))
        assert receive(receiver, frames) == [udp(bytes(size))]
        assert all(len(octets) > 127 - 8 for octets in frames[:-1])


def test_a_packet_that_just_fits_goes_whole():
    assert [len(octets) for octets in send(device(1), udp(bytes(107)))] == [127]


def test_offsets_count_uncompressed_octets_and_tags_count_up():
    sender = device(1)
    headers = [
        parse_stack(decode_frame(octets).payload).fragment
        for octets in send(sender, PACKET) + send(sender, PACKET)
    ]
    assert [(header.datagram_size, header.offset) for header in headers[:3]] == [
        (348, 0),
        (348, 144),
        (348, 248),
    ]
    assert [header.tag - headers[0].tag for header in headers] == [0, 0, 0, 1, 1, 1]


def test_a_header_that_does_not_fit_in_the_first_fragment_is_not_compressed():
    packet = ipv6(60, extension(17, b"\x1e\x84" + bytes(132)) + udp_message(b"data"))
    frames = send(device(1), packet)
    assert parse_stack(decode_frame(frames[0]).payload).body[:3] == b"\x7a\x33\x3c"
    assert receive(device(2), frames) == [packet]


def test_ghc_and_contexts_are_used_only_when_allowed():
    sender = device(1, contexts=table("2001:db8::/64"))
    packet = udp(bytes(1000), "2001:db8::ff:fe00:1")
    assert len(send(sender, packet)) == 10
    (with_context,) = send(sender, packet, use_ghc=True)
    (without,) = send(sender, packet, use_ghc=True, use_contexts=False)
    assert len(without) - len(with_context) == 16


def test_ghc_in_a_first_fragment_ends_with_it():
    packet = udp(bytes(16) + b"literal", ports=(0xF0B1, 0xF0B2))
    first = frame("c0470001 7e33 d312" + packet[46:48].hex() + "8e")
    assert receive(device(2), [first, frame(b"\xe0\x47\0\1\x08literal")]) == [packet]


def test_duplicates_are_ignored():
    first, second, third = send(device(1), PACKET)
    node = device(2)
    assert receive(node, [second, first, second, first, third]) == [PACKET]
    assert node.drops == {"lowpan_fragment_duplicate": 2}


@pytest.mark.parametrize("change", ["offset", "size", "content"])
def test_an_overlap_discards_what_was_gathered(change):
    first, second, third = send(device(1), PACKET)
    payload = decode_frame(second).payload
    intruder = {
        "offset": payload[:4] + bytes([payload[4] + 1]) + payload[5:-8],
        "size": payload[:-8],
        "content": payload[:-1] + b"?",
    }[change]
    node = device(2)
    assert receive(node, [first, second, frame(intruder), third]) == []
    assert node.drops == {"lowpan_fragment_overlap": 1}
    assert receive(node, [second, first, third]) == [PACKET]


@pytest.mark.parametrize(("delay", "expected"), [(59.9, [PACKET]), (60, [])], ids=["in", "late"])
def test_reassembly_ends_a_minute_after_the_first_arrival(delay, expected):
    first, second, third = send(device(1), PACKET)
    node = device(2)
    receive(node, [first], now=100)
    receive(node, [second], now=150)
    assert receive(node, [third], now=100 + delay) == expected
    assert node.drops["lowpan_reassembly_timeout"] == 1 - len(expected)


def test_senders_with_the_same_tag_do_not_mix():
    other = udp(bytes(300), "fe80::ff:fe00:3")
    ours = send(device(1), PACKET)
    theirs = [
        frame(decode_frame(octets).payload, source=short(3))
        for octets in send(device(1), other[:8] + PACKET[8:24] + other[24:])
    ]
    mixed = [octets for pair in zip(ours, theirs, strict=True) for octets in pair]
    assert receive(device(2), mixed) == [PACKET, other]


def test_a_flood_of_first_fragments_crowds_out_only_its_sender():
    node, flooder = device(2), device(3)
    first, *rest = send(device(1), PACKET)
    flood = [send(flooder, PACKET)[0] for _ in range(200)]
    assert receive(node, [first, *flood, *rest]) == [PACKET]
    assert node.drops == {"lowpan_reassembly_evicted": 201 - MAX_REASSEMBLIES}


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        ("c5010001 7a333b", "lowpan_too_long"),
        ("c0270001 7a333b", "lowpan_fragment_bad_offset"),
        ("e0500001 0a 00", "lowpan_fragment_bad_offset"),
        ("e0500001 00 00", "lowpan_fragment_bad_offset"),
        ("e0500001 05", "lowpan_truncated"),
    ],
)
def test_impossible_fragments(payload, reason):
    node = device(2)
    assert receive(node, [frame(payload)]) == []
    assert node.drops == {reason: 1}
