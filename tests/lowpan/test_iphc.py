import itertools
from contextlib import suppress
from ipaddress import IPv6Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.base.drops import Dropped
from aiolobac.ieee802154.frames import Frame, encode_frame
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.iphc import MAX_NESTED_HEADERS
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from tests.fuzz import fuzz_decompressor
from tests.lowpan import strategies, tshark
from tests.lowpan.support import echo, extension, ipv6, packed, table, udp, udp_message

ROUTER_ALERT = b"\5\2\0\0\1\0"
HOME_ADDRESS = b"\2\1" + bytes(4) + packed("2001:db8::9")


def encode(packet, contexts=None, **options):
    msdu = encode_msdu(packet, 1, 2, contexts or {}, **options)
    assert decode_msdu(msdu, 1, 2, contexts or {}) == packet
    return msdu


def decode(text, contexts=None, **options):
    return decode_msdu(bytes.fromhex(text), 1, 2, contexts or {}, **options)


def reason(text, contexts=None, **options):
    with pytest.raises(Dropped) as caught:
        decode(text, contexts, **options)
    return caught.value.reason


def bare(source="fe80::ff:fe00:1", destination="fe80::ff:fe00:2", **fields):
    return ipv6(59, b"", source, destination, **fields)


@pytest.mark.parametrize(
    ("prefix", "source", "expected"),
    [
        ("2001:db8::/32", "2001:db8::ff:fe00:1", "7a73 3b"),
        ("2001:db8::/32", "2001:db8:0:1::1", "7a03 3b 20010db8000000010000000000000001"),
        ("2001:db8:8000::/33", "2001:db8:8000::ff:fe00:9", "7a63 3b 0009"),
        ("2001:db8::a:b:0:0/96", "2001:db8::a:b:fe00:1", "7a73 3b"),
        ("2001:db8::a:b:0:0/96", "2001:db8::a:b:0:1", "7a53 3b 000a000b00000001"),
        ("2001:db8::a:b:c:0/112", "2001:db8::a:b:c:d", "7a63 3b 000d"),
        ("2001:db8::a:b:c:d/128", "2001:db8::a:b:c:d", "7a73 3b"),
        ("2001:db8::d/128", "2001:db8::e", "7a03 3b 20010db800000000000000000000000e"),
    ],
)
def test_n1_a_context_of_any_length_is_used_only_if_the_address_comes_back(
    prefix, source, expected
):
    assert encode(bare(source), table(prefix)) == bytes.fromhex(expected)


def test_n1_the_context_overrides_in_line_bits_and_the_gap_is_zero():
    inline = "7a53 3b ffffffffffffffff"
    assert decode(inline, table("2001::/16")) == bare("2001::ffff:ffff:ffff:ffff")
    assert decode(inline, table("2001::/84")) == bare("2001::fff:ffff:ffff")


def test_n2_a_context_without_the_c_flag_only_decompresses():
    contexts = {0: Context(IPv6Network("2001:db8::/64"), compress=False)}
    packet = bare("2001:db8::ff:fe00:1", "ff3e:40:2001:db8::7")
    assert decode("7a7c 3b 3e0000000007", contexts) == packet
    assert encode(packet, contexts) == encode(packet)


@pytest.mark.parametrize(
    ("group", "expected"),
    [
        ("ff02::ff", "7a3b 3b ff"),
        ("ff02::100", "7a3a 3b 02 000100"),
        ("ff05::1", "7a3a 3b 05 000001"),
        ("ff12::ff:ffff", "7a3a 3b 12 ffffff"),
        ("ff02::100:0", "7a39 3b 02 0001000000"),
        ("ff02::1:ff12:3456", "7a39 3b 02 01ff123456"),
        ("ff02::ff:ffff:ffff", "7a39 3b 02 ffffffffff"),
        ("ff02::100:0:0", "7a38 3b ff020000000000000000010000000000"),
        ("ff02:100::1", "7a38 3b ff020100000000000000000000000001"),
        ("ff7e:130:2001:db8:1::7", "7a3c 3b 7e01 00000007"),
        ("ff3e:40:2001:db8:1::7", "7a38 3b ff3e004020010db80001000000000007"),
    ],
)
def test_n3_the_edges_of_each_multicast_form(group, expected):
    assert encode(bare(destination=group), table("2001:db8:1::/48")) == bytes.fromhex(expected)


@pytest.mark.parametrize(
    ("traffic", "flow", "expected"),
    [
        (0b101110_01, 0xABCDE, "6233 6e0abcde 3b"),
        (0b000000_10, 0xABCDE, "6a33 8abcde 3b"),
        (0b101110_01, 0, "7233 6e 3b"),
        (0, 0, "7a33 3b"),
    ],
)
def test_n4_ecn_comes_first(traffic, flow, expected):
    assert encode(bare(traffic=traffic, flow=flow)) == bytes.fromhex(expected)


def test_n4_reserved_bits_are_ignored():
    assert decode("6233 6efabcde 3b") == bare(traffic=0b101110_01, flow=0xABCDE)
    assert decode("6a33 babcde 3b") == bare(traffic=0b10, flow=0xABCDE)


@pytest.mark.parametrize(
    ("ports", "expected"),
    [
        ((0x1234, 0x5678), "f0 1234 5678"),
        ((0x1234, 0xF078), "f1 1234 78"),
        ((0xF034, 0x5678), "f2 34 5678"),
        ((0xF0B1, 0xF0BE), "f3 1e"),
    ],
)
def test_n5_each_port_mode(ports, expected):
    packet = udp(b"data", ports=ports)
    assert encode(packet) == bytes.fromhex("7e33" + expected) + packet[46:]


def test_an_elided_checksum_is_restored_from_the_innermost_header():
    assert decode("7e33 f4 9c409c41" + b"odd".hex()) == udp(b"odd")
    inner = udp(b"", "fe80::ff:fe00:7", "fe80::ff:fe00:2")
    assert decode("7e33 ee 7e23 0007 f4 9c409c41") == ipv6(41, inner)


def test_a_restored_checksum_of_zero_is_sent_as_ones():
    data = udp(bytes(2))[46:48]
    assert decode("7e33 f4 9c409c41" + data.hex())[46:48] == b"\xff\xff"


@pytest.mark.parametrize("reserved", ["00", "06"])
def test_a_fragment_header_is_read_with_or_without_a_length(reserved):
    assert decode(f"7e33 e4 3b {reserved} 0008 01020304") == ipv6(44, b"\x3b\0\0\x08\1\2\3\4")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "lobac_empty"),
        ("41" + bare().hex(), "lobac_unknown_dispatch"),
        ("42fc40", "lobac_unknown_dispatch"),
        ("c0500001 7a333b", "lobac_unknown_dispatch"),
        ("7a", "iphc_truncated"),
        ("7e33 f0 1234", "iphc_truncated"),
        ("7a73 3b", "iphc_unknown_context"),
        ("7a34 3b", "iphc_reserved_mode"),
        ("7e33 ee 4100", "iphc_bad_dispatch"),
        ("7e33 b8", "nhc_unknown"),
        ("7e33 e2 3b 03 000000", "nhc_bad_extension_length"),
        ("7e33 e5 00 0001 01020304 f7 00", "nhc_checksum_elided"),
        ("7e33 e3 16" + HOME_ADDRESS.hex() + "f7 00", "nhc_checksum_elided"),
        ("7e33" + "ee7e33" * MAX_NESTED_HEADERS + "f700", "nhc_nested_too_deep"),
        ("7a33 3b" + "00" * 1461, "lowpan_too_long"),
        ("7e33 df" + "8f" * 86, "lowpan_too_long"),
        ("7e33 df 60", "ghc_bad_code"),
        ("7e33 df 91", "ghc_bad_code"),
        ("7e33 df 90 00", "ghc_bad_code"),
        ("7e33 df a5 c7", "ghc_bad_reference"),
        ("7e33 b0 3b 84", "iphc_truncated"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_is_dropped_with_its_reason(text, expected):
    assert reason(text) == expected


def test_the_draft_also_takes_uncompressed_packets():
    assert decode("41" + udp().hex(), draft=True) == udp()
    assert decode("7a333b", draft=True) == bare()
    assert reason("41" + udp().hex()[:78], draft=True) == "lowpan_bad_ipv6_header"
    assert reason("41" + udp(bytes(1453)).hex(), draft=True) == "lowpan_too_long"
    assert reason("42fc40", draft=True) == "lobac_unknown_dispatch"


def test_headers_beyond_the_nesting_limit_go_in_line():
    packet = udp()
    for _ in range(MAX_NESTED_HEADERS + 2):
        packet = ipv6(41, packet)
    assert encode(packet).endswith(ipv6(41, udp()))


@pytest.mark.parametrize("packet", [b"", bare()[:39], bare() + b"x", b"\x40" + bare()[1:]])
def test_what_is_not_a_packet_is_refused(packet):
    with pytest.raises(ValueError, match="not an IPv6 packet"):
        encode_msdu(packet, 1, 2, {})


def test_ghc_is_used_for_udp_icmpv6_and_extension_headers():
    datagram = udp(bytes(17), ports=(0xF0B1, 0xF0B2))
    assert encode(datagram, ghc=True) == b"\x7e\x33\xd3\x12" + datagram[46:48] + b"\x8f"
    assert encode(ipv6(58, b"\x81" + bytes(7)), ghc=True) == bytes.fromhex("7e33 df 0181 85")
    options = ipv6(60, extension(59, b"\x1e\x0c" + bytes(12)))
    assert encode(options, ghc=True) == bytes.fromhex("7e33 b6 3b 021e0c 8a 90")
    assert encode(udp(b"no gain"), ghc=True) == encode(udp(b"no gain"))


@given(strategies.packets(), strategies.contexts)
def test_any_packet_comes_back_and_never_grows(packet, contexts):
    if len(packet) <= 1500:
        plain, generic = encode(packet, contexts), encode(packet, contexts, ghc=True)
        assert len(generic) < len(plain) or generic == plain
        assert len(plain) <= len(packet)


def address_forms(address):
    """Whatever any mode could carry in line for this address."""
    tails = [address[size:] for size in (16, 15, 14, 8, 0)]
    return [*tails, *(address[1:end] + address[at:] for end, at in [(2, 13), (2, 11), (3, 12)])]


@given(strategies.addresses, strategies.contexts, st.booleans())
def test_no_encoding_of_an_address_is_shorter_than_ours(address, contexts, is_source):
    packet = bare(source=address) if is_source else bare(destination=address)
    usable = {number: context for number, context in contexts.items() if context.compress}
    if is_source:
        modes = [mode << 4 | 3 for mode in range(8)]
    else:
        modes = [0x30 | mode for mode in range(16) if (mode >= 8) == (address[0] == 0xFF)]
    sizes = []
    for mode, number, inline in itertools.product(modes, {0, *usable}, address_forms(address)):
        base = (0x7A, mode | 0x80, number * 0x11) if number else (0x7A, mode)
        msdu = bytes([*base, 59]) + inline
        long_prefix = number in usable and usable[number].prefix.prefixlen > 64
        with suppress(Dropped):
            if not (mode == 0x3C and long_prefix) and decode_msdu(msdu, 1, 2, usable) == packet:
                sizes.append(len(msdu))
    assert len(encode(packet, contexts)) == min(sizes)


@given(st.sampled_from(fuzz_decompressor.seeds()), st.integers(0, 12), st.binary(max_size=40))
def test_arbitrary_input_is_decoded_or_dropped(seed, keep, noise):
    fuzz_decompressor.check(seed[:keep] + noise)


def test_tshark_restores_exactly_what_we_compress(tmp_path):
    contexts = table("2001:db8::/64", "2001:db8:1::/48", "2001:db8:2::a:b:c:0/112")
    unicasts = [
        f"{prefix}{iid}"
        for prefix in ("fe80::", "2001:db8::", "2001:db8:1::", "2001:db8:2::")
        for iid in ("ff:fe00:1", "ff:fe00:2", "a:b:c:d")
    ]
    groups = ["ff02::1", "ff05::2", "ff02::1:ff00:2", "ff3e:30:2001:db8:1::7", "ff0e:1::1"]
    sent = [echo(b"", *ends) for ends in itertools.product(["::", *unicasts], unicasts + groups)]
    for ports in itertools.product([40000, 0xF012, 0xF0B3, 0xF0BC], repeat=2):
        sent.append(udp(ports=ports))
    for hops, traffic, flow in itertools.product([0, 1, 64, 255], [0, 2, 0xB9], [0, 0xABCDE]):
        sent.append(udp(hops=hops, traffic=traffic, flow=flow))
    message = udp_message(b"data")
    sent += [
        ipv6(0, extension(17, ROUTER_ALERT) + message),
        ipv6(0, extension(60, ROUTER_ALERT) + extension(17, b"\x1e\3abc\0") + message),
        ipv6(43, extension(59, HOME_ADDRESS)),
        ipv6(135, extension(59, bytes(6))),
        ipv6(44, b"\x11\0\0\1abcd" + udp_message(bytes(100))[:48]),
        ipv6(41, udp(b"", "fe80::a:b:c:d", "2001:db8::7"), "2001:db8::a:b:c:d", "fe80::7"),
    ]
    link = {"destination_pan": tshark.PAN, "source_pan": tshark.PAN}
    link |= {"source": b"\0\1", "destination": b"\0\2", "sequence": 0}
    frames = [encode_frame(Frame(payload=encode(packet, contexts), **link)) for packet in sent]
    assert tshark.packets(tshark.write_capture(tmp_path / "iphc.pcapng", frames), contexts) == sent
