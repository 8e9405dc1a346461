"""The IEEE 802.15.4 layer against vectors, captures and tshark."""

import itertools
from ipaddress import IPv6Address
from random import Random

import pytest

from aiolobac.base.drops import Dropped
from aiolobac.capture.reader import CaptureReader
from aiolobac.ieee802154.decoder import Decoder
from aiolobac.ieee802154.profile import iid_of
from aiolobac.lowpan.iphc import compress, decompress
from aiolobac_transports.zep_codec import unwrap
from tests.ieee802154.support import device, extended, frame, link_local, send, short
from tests.lowpan import tshark
from tests.lowpan.support import case_contexts, echo, table, udp
from tests.support.needs import shared, vectors


@pytest.mark.parametrize("case", vectors("iphc_ieee802154.json"))
def test_iphc_vectors(case):
    iids = [iid_of(bytes.fromhex(case[end])) for end in ("src_ll", "dst_ll")]
    link, theirs = (*iids, case_contexts(case)), bytes.fromhex(case["compressed"])
    if case["direction"] == "must-reject":
        with pytest.raises(Dropped):
            decompress(theirs, *link)
        return
    packet = bytes.fromhex(case["uncompressed"])
    assert decompress(theirs, *link) == packet
    ours = compress(packet, *link)
    assert len(ours) <= len(theirs)
    assert decompress(ours, *link) == packet


@pytest.mark.parametrize(
    "name",
    [
        "TD_6LOWPAN_ND_01",
        "TD_6LOWPAN_ND_02",
        "TD_6LOWPAN_ND_04",
        "echo_req_and_reply_and_other_packets_with_openmote_sniffer",
        "single_zep_and_sixlo_frame",
        "wpan_802_15_4_LLT_195_6lowpan",
    ],
)
def test_we_find_the_packets_that_tshark_finds(name):
    path, contexts = shared(f"captures/ieee802154/{name}.pcap"), table("fdaa:bb:cc:dd::/64")
    names = ["ipv6.src", "ipv6.dst", "ipv6.plen", "ipv6.hlim"]
    where = 'frame.protocols contains "6lowpan:ipv6"'
    theirs = [
        (IPv6Address(source).packed + IPv6Address(destination).packed, int(length), int(hops))
        for source, destination, length, hops in tshark.fields(path, names, contexts, where)
    ]
    ours, decoder = [], Decoder(contexts)
    with path.open("rb") as file:
        for time, (octets, wrapping) in CaptureReader(file):
            octets = unwrap(octets).frame if wrapping == "zep" else octets
            if packet := decoder.decode(octets, time, has_fcs=wrapping != "no-fcs").packet:
                ours.append((packet[8:40], int.from_bytes(packet[4:6]), packet[7]))
    assert ours == theirs != []


def test_the_decoder_restores_checksums_and_counts_what_stays_incomplete():
    decoder, packet = Decoder({}), udp(b"12345678", ports=(0xF0B1, 0xF0B2))
    assert decoder.decode(frame("c0380001 7e33 f712"), 0).stack.fragment.datagram_size == 56
    assert decoder.decode(frame(b"\xe0\x38\0\1\x0612345678"), 0).packet == packet
    assert decoder.decode(frame("7a333b", secured=True), 0).drop == "wpan_secured"
    assert decoder.decode(frame("c0380002 7e33 f712"), 0).packet is None
    decoder.finish()
    assert decoder.drops == {"wpan_secured": 1, "lowpan_reassembly_timeout": 1}


@pytest.mark.parametrize("compression", ["iphc", "hc1", "none"])
def test_tshark_reassembles_and_verifies_what_we_send(compression, tmp_path):
    frames, expected = [], []
    routes = ["direct", "mesh", "deep", "flood"]
    for number, (is_short, route) in enumerate(itertools.product([True, False], routes), 10):
        peer = device(2, is_short=is_short)
        next_hops = None if route == "direct" else {short(2): short(3), extended(2): extended(3)}
        config = {"next_hops": next_hops, "mesh_hops": 99 if route == "deep" else 14}
        sender = device(number, is_short=is_short, compression=compression, **config)
        near, far, next_hop = link_local(sender), link_local(peer), peer.profile.address
        if route == "flood":
            far = IPv6Address("ff02::1")
            next_hop = sender.profile.multicast(far.packed)
        for data in b"", Random(0).randbytes(200), Random(0).randbytes(1232):
            for packet in (
                echo(data, near, far),
                echo(data, "2001:db8::1", far, traffic=0xB9, flow=0xABCDE, hops=3),
                udp(data, near, far),
                udp(data, near, far, ports=(0xF0B1, 0xF0BE)),
                udp(data, "fe80::1", far, ports=(40000, 0xF0BE)),
                udp(data, near, far, ports=(0xF0B1, 40000), traffic=0xB9, flow=0xABCDE),
            ):
                frames += send(sender, packet, next_hop)
                expected.append(packet)

    path = tshark.write_capture(tmp_path / "sent.pcapng", frames)
    names = ["wpan.fcs_ok", "ipv6.src", "ipv6.dst", "ipv6.plen", "ipv6.hlim", "ipv6.tclass"]
    names += ["ipv6.flow", "udp.checksum.status", "icmpv6.checksum.status"]
    assert tshark.fields(path, names, where="ipv6") == [
        (
            "1",
            str(IPv6Address(packet[8:24])),
            str(IPv6Address(packet[24:40])),
            str(len(packet) - 40),
            str(packet[7]),
            f"{int.from_bytes(packet[:2]) >> 4 & 0xFF:#010x}",
            f"{int.from_bytes(packet[:4]) & 0xFFFFF:#08x}",
            *(("1", "") if packet[6] == 17 else ("", "1")),
        )
        for packet in expected
    ]
