from contextlib import suppress
from ipaddress import IPv6Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.wire import nd, options
from aiolobac.ipv6.wire.extension import FragmentHeader, HeaderChain, upper_layer
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage, IcmpMessage
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage


def bits(count):
    return st.integers(0, (1 << count) - 1)


def octets(count):
    return st.binary(min_size=count, max_size=count)


address, flag, data = octets(16), st.booleans(), st.binary(max_size=100)
minutes = bits(16).map(lambda count: 60 * count)
network = st.tuples(address, st.integers(0, 128)).map(lambda n: IPv6Network(n, strict=False))
option = st.one_of(
    st.builds(options.SourceLinkAddress, octets(6) | octets(14)),
    st.builds(options.TargetLinkAddress, octets(6)),
    st.builds(options.PrefixInformation, network, bits(32), bits(32), flag, flag),
    st.builds(options.Mtu, bits(32)),
    st.builds(options.AddressRegistration, octets(8), minutes, bits(8)),
    st.builds(options.AddressRegistration, octets(32), minutes, bits(8), bits(8), flag),
    st.builds(options.ContextInformation, bits(4), network, flag, minutes),
    st.builds(options.BorderRouter, address, bits(32), minutes),
    st.builds(options.Capabilities, flag),
    st.builds(options.OpaqueOption, st.integers(37, 255), octets(6)),
)
some = st.lists(option, max_size=3).map(tuple)
nd_message = st.one_of(
    st.builds(nd.RouterSolicitation, options=some),
    st.builds(nd.RouterAdvertisement, bits(16), bits(8), bits(8), bits(32), bits(32), options=some),
    st.builds(nd.NeighborSolicitation, address, options=some),
    st.builds(nd.NeighborAdvertisement, address, flag, flag, flag, options=some),
    st.builds(nd.Redirect, address, address, options=some),
)


@given(st.builds(Packet, address, address, bits(8), data, bits(8), bits(8), bits(20)), data)
def test_packet_round_trips_and_loses_its_trailer(packet, trailer):
    assert Packet.parse(packet.encode() + trailer) == packet


@given(st.builds(UdpMessage, bits(16), bits(16), data), address, address)
def test_udp_round_trips(message, source, destination):
    assert UdpMessage.parse(message.encode(source, destination), source, destination) == message


@given(
    st.builds(Echo, bits(16), bits(16), data, flag)
    | st.builds(ErrorMessage, bits(7), bits(8), bits(32), data),
    address,
)
def test_icmp_round_trips(message, end):
    assert message.parse(IcmpMessage.parse(message.to_icmp().encode(end, end), end, end)) == message


@given(nd_message)
def test_nd_round_trips(message):
    assert nd.parse_nd(message.to_icmp()) == message


@given(st.builds(FragmentHeader, bits(8), bits(13).map(lambda n: 8 * n), flag, bits(32)))
def test_fragment_header_round_trips(header):
    assert FragmentHeader.parse(header.encode()) == header


@given(st.sampled_from([0, 17, 43, 44, 58, 60]), st.sampled_from(sorted(nd.ND_MESSAGES)), data)
def test_arbitrary_input_raises_only_dropped(next_header, icmp_type, junk):
    packet = Packet(bytes(16), bytes(16), next_header, junk)
    upper_layer(packet)
    for parse in (
        lambda: Packet.parse(junk),
        lambda: [list(header.options()) for header in HeaderChain.parse(packet).headers],
        lambda: UdpMessage.parse(junk, bytes(16), bytes(16)),
        lambda: Echo.parse(IcmpMessage.parse_start(junk)),
        lambda: nd.parse_nd(IcmpMessage(icmp_type, 0, junk)),
    ):
        with suppress(Dropped):
            parse()


def test_a_udp_checksum_of_zero_is_sent_as_ones():
    ends = bytes(16), bytes(16)
    filler = UdpMessage(1, 2, bytes(2)).encode(*ends)[6:8]
    encoded = UdpMessage(1, 2, filler).encode(*ends)
    assert encoded[6:8] == b"\xff\xff"
    assert UdpMessage.parse(encoded, *ends).data == filler
    with pytest.raises(Dropped, match="udp_checksum"):
        UdpMessage.parse(encoded[:6] + bytes(2) + filler, *ends)


@pytest.mark.parametrize(
    "encoded",
    [
        "0303 40c0" + "00" * 20,  # a prefix option that is too short
        "0304 81c0" + "00" * 28,  # a prefix of 129 bits
        "0502" + "00" * 14,
        "2101" + "00" * 6,
        "2103" + "00" * 22,  # a long owner without the T flag
        "2202 4110 0000 0001" + "00" * 8,  # 65 bits in eight octets
        "2204" + "00" * 30,
        "2302" + "00" * 14,
    ],
)
def test_a_malformed_option_does_not_hide_the_next(encoded):
    bad, good = options.parse_options(bytes.fromhex(encoded + "0501 0000 0000 0500"))
    assert bad.malformed
    assert good == options.Mtu(1280)
