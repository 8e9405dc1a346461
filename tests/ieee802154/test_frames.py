from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.base.drops import Dropped
from aiolobac.ieee802154.frames import Frame, FrameType, decode_frame, encode_frame
from aiolobac.ieee802154.profile import WpanProfile
from tests.ieee802154.support import device, extended, frame, receive, short
from tests.lowpan.support import ipv6, packed

BARE = "7a333b"

ends = st.just((None, b"")) | st.tuples(
    st.sampled_from([0, 0x23, 0xFFFF]), st.sampled_from([short(1), short(0xFFFF), extended(1)])
)


@given(st.sampled_from(FrameType), ends, ends, st.binary(max_size=102), st.booleans())
def test_round_trip(frame_type, destination, source, payload, ack_request):
    original = Frame(frame_type=frame_type, sequence=200, payload=payload, ack_request=ack_request)
    original = replace(original, destination_pan=destination[0], destination=destination[1])
    original = replace(original, source_pan=source[0], source=source[1])
    octets = encode_frame(original)
    assert decode_frame(octets) == decode_frame(octets[:-2], has_fcs=False) == original


def test_only_a_payload_too_long_for_2003_is_marked_2006():
    assert [frame(bytes(size))[1] >> 4 & 3 for size in (102, 103)] == [0, 1]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("4188 01 2300 0200", "wpan_truncated"),
        ("41a8 01 2300 0200 0100", "wpan_unsupported_version"),
        ("4184 01 2300 0200 0100", "wpan_reserved_value"),
        ("4488 01 2300 0200 0100", "wpan_reserved_value"),
        ("4108 01 2300 0200", "wpan_missing_address"),
        ("4188 01 2300 0200 0100" + "00" * 117, "wpan_too_long"),
    ],
    ids=lambda value: value[:24],
)
def test_malformed_frames(text, reason):
    with pytest.raises(Dropped, match=reason):
        decode_frame(bytes.fromhex(text), has_fcs=False)


@pytest.mark.parametrize(
    ("octets", "reason"),
    [
        (frame(BARE)[:-1] + b"?", "wpan_bad_fcs"),
        (frame(BARE, pan=0x24), "wpan_other_pan"),
        (frame(BARE, secured=True), "wpan_secured"),
        (frame(BARE, source=b""), "wpan_missing_address"),
        (frame(BARE, destination=b""), "wpan_missing_address"),
        (frame(BARE, source=short(2)), "wpan_own_address"),
        (frame(BARE, source=short(0xFFFF)), "wpan_multicast_source"),
        (frame(""), "lowpan_truncated"),
        (frame("7e33 f7 12"), "nhc_checksum_elided"),
        (frame("7e33 df" + "8f" * 73), "lowpan_too_long"),
        (frame("42 fd 00 40"), "hc1_unknown_hc2"),
        (frame("42 0c 40 0000"), "hc1_truncated"),
        (frame("c0500001 b5 0001 0002" + BARE), "lowpan_header_order"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_device_counts_what_it_drops(octets, reason):
    node = device(2)
    assert receive(node, [octets]) == []
    assert node.drops == {reason: 1}


def test_the_whole_dispatch_table():
    outcomes = {}
    for dispatch in range(256):
        node = device(2)
        receive(node, [frame(bytes([dispatch]))])
        (reason,) = node.drops
        outcomes.setdefault(reason, set()).add(dispatch)
    assert outcomes == {
        "lowpan_not_lowpan": {*range(0x40)},
        "lowpan_escape_dispatch": {0x40},
        "lowpan_bad_ipv6_header": {0x41},
        "hc1_truncated": {0x42},
        "iphc_truncated": {*range(0x60, 0x80)},
        "lowpan_truncated": {0x50, *range(0x80, 0xC8), *range(0xE0, 0xE8)},
        "lowpan_reserved_dispatch": {*range(0x43, 0x60), *range(0xC8, 0xE0), *range(0xE8, 0x100)}
        - {0x50},
    }


def test_a_device_takes_both_its_addresses_and_broadcasts_and_ignores_the_rest():
    node = device(2)
    ours = [frame(BARE, destination=to) for to in (short(2), extended(2), short(0xFFFF))]
    others = [frame(BARE, destination=short(3)), frame(BARE, frame_type=FrameType.COMMAND)]
    destinations = ["fe80::ff:fe00:2", "fe80::12:3400:0:2", "fe80::ff:fe00:ffff", "fe80::ff:fe00:2"]
    assert receive(node, [*others, *ours, frame(BARE, pan=0xFFFF), device(1).announcement()]) == [
        ipv6(59, b"", destination=destination) for destination in destinations
    ]
    assert not node.drops


def test_only_unicast_frames_that_ask_are_acknowledged():
    node = device(2)
    ack = node.receive(frame(BARE, ack_request=True), 0).ack
    assert decode_frame(ack) == Frame(frame_type=FrameType.ACK, sequence=9)
    assert node.receive(frame(BARE), 0).ack is None
    assert node.receive(frame(BARE, destination=short(0xFFFF), ack_request=True), 0).ack is None


def test_a_resent_frame_is_acknowledged_again_but_not_delivered():
    node, octets = device(2), frame(BARE, ack_request=True)
    first, again = node.receive(octets, 0), node.receive(octets, 0.1)
    assert first.delivery
    assert (again.ack, again.delivery, node.drops) == (first.ack, None, {"wpan_duplicate": 1})


@pytest.mark.parametrize(
    ("address", "iid", "option"),
    [
        ("1234", "000000fffe001234", "1234 00000000"),
        ("00124b00060d97f5", "02124b00060d97f5", "00124b00060d97f5 000000000000"),
    ],
)
def test_identifiers_and_options(address, iid, option):
    address, iid, option = map(bytes.fromhex, (address, iid, option))
    profile = WpanProfile(extended(1))
    assert (profile.iid(address), profile.address_of(iid)) == (iid, address)
    assert (profile.encode_option(address), profile.decode_option(option)) == (option, address)


def test_multicast_addresses_name_no_neighbour():
    profile = WpanProfile(extended(1))
    for address in short(0xFFFF), short(0x8001):
        assert profile.address_of(profile.iid(address)) is None
        assert profile.decode_option(profile.encode_option(address)) is None
    assert profile.decode_option(bytes(22)) is None


def test_groups_are_mapped_only_in_a_mesh():
    group = packed("ff02::1:ff00:f2c4")
    assert WpanProfile(extended(1)).multicast(group) == short(0xFFFF)
    assert WpanProfile(extended(1), mesh=True).multicast(group) == short(0x92C4)
